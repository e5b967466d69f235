"""Observations that are switched off stop nothing. Those that could never be used are left out, and named."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from bignet._errors import counted, some
from bignet._jit import Flags
from bignet.network.faults import Faults
from bignet.network.kinds import per_kind
from bignet.network.tables import MOST_NAMED, Tables, flags, lookup


def without_untransformed(tables: Tables, frame: str, faults: Faults) -> Tables:
    """After a transformation to `frame`, the rows that it could not serve still have their own."""
    own = tables.observations
    if own.frame.null_count == len(own) or own.enabled.all():
        return tables
    foreign = flags(pc.not_equal(own.frame, frame)) & per_kind("framed")[own.kind]
    return _without(tables, foreign & ~own.enabled, f"no way to {frame}", faults)


def without_unknown_stations(tables: Tables, base: Tables | None, faults: Faults) -> Tables:
    stations, own = tables.stations, tables.observations
    if stations.listed.all() or own.enabled.all() or not (stations.listed.any() or base):
        return tables
    known = stations.listed if base is None else stations.listed | (lookup(stations.ids, base.stations.ids) >= 0)
    unknown = np.append(~known, False)[own.ends].any(1)
    tables = _without(tables, unknown & ~own.enabled, "a station that is not listed", faults)
    kept, own = np.append(known, False), tables.observations
    kept[own.ends] = True
    row = np.append(np.cumsum(kept[:-1]) - 1, -1).astype(own.ends.dtype)
    stations = stations.take(np.flatnonzero(kept[:-1]))
    return replace(tables, stations=stations, observations=replace(own, ends=row[own.ends]))


def _without(tables: Tables, gone: Flags, cause: str, faults: Faults) -> Tables:
    if not gone.any():
        return tables
    own, pairs = tables.observations, tables.covariances
    ids, count = own.ids.filter(gone)[:MOST_NAMED].to_pylist(), int(gone.sum())
    text = f"Left out: {counted(count, 'switched-off observation')} with {cause}: {some(ids, 5)}."
    faults.warn("unusable_ignored", text, count=count, observations=ids)
    pairs = pairs.take(np.flatnonzero(~gone[pairs.observations].any(1)))
    row = (np.cumsum(~gone) - 1).astype(pairs.observations.dtype)
    pairs = replace(pairs, observations=row[pairs.observations])
    return replace(tables, observations=own.take(np.flatnonzero(~gone)), covariances=pairs)
