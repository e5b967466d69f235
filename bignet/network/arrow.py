"""Checked tables to and from Arrow tables in the form of the input."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Floats
from bignet.geodesy.space import Plane
from bignet.network.build import BATCH_ROWS
from bignet.network.faults import Faults
from bignet.network.kinds import AXES, CODE, COVARIANCE_COLUMNS, END_COLUMNS, KINDS, SIGHT_COLUMNS, VELOCITY_COLUMNS
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.covariances import SIDES
from bignet.network.parsing.headers import Naming
from bignet.network.parsing.stations import GEODETIC_COLUMNS, GEOID_COLUMNS, ORTHOMETRIC
from bignet.network.tables import Stations, Tables, nullable

TABLE_NAMES = ("stations", "observations", "covariances")
_FIX = pa.array(["", "e", "n", "en", "u", "eu", "nu", "enu"])


def batches_of(name: str, table: Any, faults: Faults, naming: Naming | None = None) -> Iterator[Batch]:
    """Batches of anything that Arrow can make a table of: a data frame, or a dict of columns."""
    if table is None:
        return
    try:
        converted = pa.table({key: _column(own) for key, own in table.items()} if isinstance(table, dict) else table)
    except (pa.ArrowException, TypeError, ValueError) as error:
        faults.add(name, None, f"cannot be read as a table: {error}")
        faults.unread.add(name)
        return
    if naming:
        converted = converted.rename_columns(naming.reported(converted.column_names, name, name, faults))
    done = 0
    for records in converted.to_batches(BATCH_ROWS):
        yield Batch(name, np.arange(done, done + len(records)) + 1, records, faults)
        done += len(records)


def _column(values: Any) -> Any:
    """A list of text may have NaN for its empty cells, as `DataFrame.to_dict` gives it."""
    has_text = isinstance(values, list) and any(isinstance(value, str | bool) for value in values)
    return pa.array(values, from_pandas=True) if has_text else values


def component_letters(mask: Any) -> pa.StringArray:
    """'enu', 'u' and so on, from three columns of flags."""
    return _FIX.take(mask @ np.array([1, 2, 4]))


def station_names(stations: Stations, rows: Any) -> pa.StringArray:
    """Ids, with null for -1."""
    absent = rows < 0
    if absent.all():
        return pa.nulls(len(rows), pa.string())
    return stations.ids.take(pa.array(rows, mask=absent if absent.any() else None))


def _numbers(names: tuple[str, ...], values: Floats) -> dict[str, pa.Array]:
    return {name: nullable(column) for name, column in zip(names, values.T, strict=False)}


def _coordinates(tables: Tables) -> dict[str, pa.Array]:
    geodetic, xyz = tables.stations.geodetic, tables.stations.xyz
    if isinstance(tables.space, Plane):
        return _numbers(AXES, tables.space.to_cartesian(geodetic))
    given, waiting = np.where(np.isnan(xyz), geodetic, np.nan), tables.stations.orthometric
    height = np.where(waiting, given[:, 2], np.nan)
    given[waiting, 2] = np.nan
    return _numbers((*GEODETIC_COLUMNS, ORTHOMETRIC, *AXES), np.column_stack([given, height, xyz]))


def to_arrow(tables: Tables) -> dict[str, pa.Table]:
    """The tables that would be read as these. Columns that are all null are left out."""
    stations, observations, covariances = tables.stations, tables.observations, tables.covariances
    values: dict[str, pa.Array] = {}
    for names in dict.fromkeys(kind.value_columns for kind in KINDS):
        used = np.array([kind.value_columns == names for kind in KINDS])[observations.kind]
        if used.any():
            values |= {
                name: nullable(np.where(used, observations.values[:, k], np.nan)) for k, name in enumerate(names)
            }
    pairs = {}
    for side, which, component in zip(SIDES, covariances.observations.T, covariances.components.T, strict=True):
        pairs[side] = observations.ids.take(which)
        pairs[f"{side}_component"] = pc.if_else(observations.size[which] == 3, pa.array(AXES).take(component), None)
    columns = {
        "stations": {
            "id": stations.ids,
            **_coordinates(tables),
            "fix": component_letters(stations.held),
            **({"datum": component_letters(stations.datum)} if stations.datum.any() else {}),
            **_numbers(GEOID_COLUMNS, stations.geoid),
            **_numbers(VELOCITY_COLUMNS, stations.velocity),
            "frame": stations.frame,
            "epoch": nullable(stations.epoch),
            "description": stations.description,
        },
        "observations": {
            "id": observations.ids,
            "type": pa.array(list(CODE)).take(observations.kind),
            **{
                name: station_names(stations, rows) for name, rows in zip(END_COLUMNS, observations.ends.T, strict=True)
            },
            **values,
            "sigma": nullable(observations.sigma),
            **_numbers(COVARIANCE_COLUMNS, observations.covariance),
            **_numbers(SIGHT_COLUMNS, observations.sight),
            "length": nullable(observations.length),
            "set": observations.set,
            "session": observations.session,
            "group": observations.group,
            "enabled": pa.array(observations.enabled),
            "frame": observations.frame,
            "epoch": nullable(observations.epoch),
            "frame_epoch": nullable(observations.frame_epoch),
        },
        "covariances": {**pairs, "covariance": pa.array(covariances.values)},
    }
    converted = {
        name: pa.table({key: column for key, column in table.items() if not 0 < len(column) == column.null_count})
        for name, table in columns.items()
    }
    converted["stations"] = converted["stations"].filter(stations.listed)
    return converted
