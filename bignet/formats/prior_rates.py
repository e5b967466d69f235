"""The velocities of a prior in Parquet, as further rows of 3 × 3 blocks. docs/motion.md describes them."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from bignet._errors import bad_input
from bignet._jit import Flags, Floats
from bignet.network.arrow import component_letters
from bignet.network.kinds import VELOCITY_COLUMNS
from bignet.network.priors import PriorRates
from bignet.network.tables import flags, lookup

_TERMS = [first + second for first in "enu" for second in "enu"]
_GRADIENT = ["be", "bn", "bu"]
_OWN_COLUMNS = ["part", "estimated", "held", "velocity_of"]


def rate_rows(rates: PriorRates, ids: pa.Array) -> list[pa.Table]:
    stations = {"part": pa.repeat("station", len(ids)), "first": ids, "velocity_of": ids.take(rates.leader)}
    stations |= {"estimated": component_letters(rates.estimated), "held": component_letters(rates.held)}
    stations |= dict(zip(VELOCITY_COLUMNS, rates.velocity.T, strict=True))
    stations |= dict(zip(_GRADIENT, rates.gradient.reshape(-1, 3).T, strict=True))
    return [pa.table(stations), _blocks("mixed", rates.mixed, ids), _blocks("velocity", rates.information, ids)]


def _blocks(part: str, matrix: Any, ids: pa.Array) -> pa.Table:
    blocks = scipy.sparse.bsr_array(matrix, blocksize=(3, 3))
    first = np.repeat(np.arange(len(ids)), np.diff(blocks.indptr))
    names = {"part": pa.repeat(part, len(first)), "first": ids.take(first), "second": ids.take(blocks.indices)}
    return pa.table(names | dict(zip(_TERMS, blocks.data.reshape(-1, 9).T, strict=True)))


def split_off_rates(name: str, table: pa.Table) -> tuple[pa.Table, PriorRates | None]:
    """The rows of the coordinates, and what the others say."""
    if "part" not in table.column_names:
        return table, None
    try:
        coordinates = table.filter(table["part"].is_null()).drop_columns(_OWN_COLUMNS)
        stations, mixed, velocity = (
            table.filter(pc.equal(table["part"], part)) for part in ("station", "mixed", "velocity")
        )
        ids = stations["first"].combine_chunks()
        listed = coordinates.filter(pc.equal(coordinates["first"], coordinates["second"]))["first"].combine_chunks()
        leader = lookup(stations["velocity_of"], ids)
        if not ids.equals(listed) or (leader < 0).any():
            raise ValueError("its stations are not those of the coordinates")
        return coordinates, PriorRates(
            velocity=_numbers(stations, VELOCITY_COLUMNS),
            estimated=_components(stations["estimated"]),
            held=_components(stations["held"]),
            leader=leader,
            mixed=_matrix(mixed, ids),
            information=_matrix(velocity, ids),
            gradient=_numbers(stations, _GRADIENT).ravel(),
        )
    except (KeyError, ValueError, TypeError, pa.ArrowException) as error:
        raise bad_input(name, f"its rows for velocities are malformed: {error}") from error


def _numbers(table: pa.Table, names: Any) -> Floats:
    values = np.column_stack([table[name].to_numpy() for name in names])
    if not np.isfinite(values).all():
        raise ValueError("a number is missing")
    return values


def _components(letters: Any) -> Flags:
    return np.column_stack([flags(pc.match_substring(letters, letter)) for letter in "enu"])


def _matrix(table: pa.Table, ids: pa.Array) -> Any:
    first, second = (3 * lookup(table[side], ids)[:, None, None] for side in ("first", "second"))
    row, column = np.broadcast_arrays(first + np.arange(3)[:, None], second + np.arange(3))
    entries = _numbers(table, _TERMS).ravel(), (row.ravel(), column.ravel())
    return scipy.sparse.csr_array(entries, shape=(3 * len(ids),) * 2)
