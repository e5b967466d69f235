"""Changes to the rows of a network that keep its three tables consistent."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Ints
from bignet.network.combine import combine
from bignet.network.faults import Faults
from bignet.network.tables import Stations, Tables, lookup

_NO_ROWS = np.zeros(0, np.int32)


def only_stations(tables: Tables, stations: Stations) -> Tables:
    """A further input in the same frame, with nothing but these stations."""
    observations, covariances = tables.observations.take(_NO_ROWS), tables.covariances.take(_NO_ROWS)
    return replace(tables, stations=stations, observations=observations, covariances=covariances, inputs=(), notices=())


def merged(tables: Tables, faults: Faults) -> Tables:
    """With one station for each id, as if they came from different inputs."""
    return combine([tables, only_stations(tables, tables.stations.take(_NO_ROWS))], faults)


def renamed(stations: Stations, names: pa.StringArray) -> Stations:
    """Null keeps a name."""
    stated = pc.coalesce(stations.stated_id, pc.if_else(names.is_valid(), stations.ids, None))
    return replace(stations, ids=pc.coalesce(names, stations.ids), stated_id=stated)


def with_observations(tables: Tables, kept: Flags) -> Tables:
    """The covariance of the members that a cluster keeps is their part of the whole, so the other rows just go."""
    if kept.all():
        return tables
    pairs = tables.covariances.take(np.flatnonzero(kept[tables.covariances.observations].all(1)))
    pairs = replace(pairs, observations=(np.cumsum(kept, dtype=np.int32) - 1)[pairs.observations])
    return replace(tables, observations=tables.observations.take(np.flatnonzero(kept)), covariances=pairs)


def with_stations(tables: Tables, kept: Flags) -> Tables:
    """No observation may name one of the others."""
    if kept.all():
        return tables
    row = np.append(np.cumsum(kept, dtype=np.int32) - 1, np.int32(-1))
    observations = replace(tables.observations, ends=row[tables.observations.ends])
    return replace(tables, stations=tables.stations.take(np.flatnonzero(kept)), observations=observations)


def named_by(tables: Tables, chosen: Flags | slice = slice(None)) -> Flags:
    """The stations that the chosen observations name."""
    seen = np.zeros(len(tables.stations) + 1, np.bool_)
    seen[tables.observations.ends[chosen]] = True
    return seen[:-1]


def look_up_each(columns: Sequence[pa.StringArray], among: pa.StringArray) -> list[Ints]:
    """`lookup` for the ids of thousands of inputs, with one index."""
    found = lookup(pa.concat_arrays(list(columns)), among)
    return np.split(found, np.cumsum([len(column) for column in columns])[:-1])


def taken(names: pa.StringArray, rows: Ints) -> pa.StringArray:
    """Null for -1."""
    return names.take(pa.array(rows, mask=rows < 0))


def places(stations: Stations, base: Tables | None) -> Stations:
    """With the coordinates of the earlier adjustment's input where a campaign gives none."""
    if base is None:
        return stations
    known = lookup(stations.ids, base.stations.ids)
    lacking = (known >= 0) & np.isnan(stations.geodetic[:, 0])
    return replace(stations, geodetic=np.where(lacking[:, None], base.stations.geodetic[known], stations.geodetic))
