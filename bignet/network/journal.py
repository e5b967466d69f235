"""A network as stored: the tables first adjusted, then the rows that each update replaced or appended."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from bignet._bundles import Arrays, Bundle
from bignet._jit import Flags, Ints
from bignet.network.kinds import CODE
from bignet.network.tables import Columns, Covariances, Observations, Stations, Tables, is_blank

Journal = dict[str, tuple[Bundle, ...]]

_Table = TypeVar("_Table", bound=Columns)
TABLE_TYPES: dict[str, Any] = {"stations": Stations, "observations": Observations, "covariances": Covariances}
_MOST_ENTRIES = 200
_NO_ROWS = np.zeros(0, np.int64)


def new_journal(tables: Tables) -> Journal:
    return {name: (entry(getattr(tables, name), _NO_ROWS),) for name in TABLE_TYPES}


def appended(entries: tuple[Bundle, ...], table: Columns, edited: Flags) -> tuple[Bundle, ...]:
    """The entries, and one for the `edited` rows of `table` and those after them."""
    replaced = np.flatnonzero(edited)
    if not len(replaced) and len(table) == len(edited):
        return entries
    if len(entries) > _MOST_ENTRIES or len(replaced) > len(table) / 2:
        return (entry(table, _NO_ROWS),)
    return (*entries, entry(table.take(np.r_[replaced, len(edited) : len(table)]), replaced))


def entry(rows: Columns, replaced: Ints) -> Bundle:
    """The first rows take the places in `replaced`, and the others are appended."""
    return Bundle(lambda: {**stored_columns(rows), "replaced": replaced})


def stored_columns(rows: Columns) -> Arrays:
    """A column that is all NaN is left empty. Types go by name, so that they can be added in any order."""
    found = {field.name: getattr(rows, field.name) for field in dataclasses.fields(rows)}
    for name, column in found.items():
        if isinstance(column, np.ndarray) and column.dtype == float and _is_all_nan(column):
            found[name] = column[:0]
    return {**found, "kinds": pa.array(list(CODE))}


def _is_all_nan(column: Any) -> bool:
    return is_blank(column) or bool(np.isnan(column[:1]).all() and np.isnan(column).all())


def restored_table(table_type: type[_Table], stored: Arrays, span: slice = slice(None)) -> _Table:
    arrays = {field.name: stored[field.name][span] for field in dataclasses.fields(table_type) if field.name in stored}
    count, optional = len(arrays["row"]), {field.name for field in dataclasses.fields(table_type) if field.metadata}
    for name, column in arrays.items():
        if len(column) < count:  # the table makes its own empty optional columns, which take no memory
            arrays[name] = None if name in optional else np.full((count, *column.shape[1:]), np.nan)
    if "kind" in arrays:
        codes = [CODE[name] for name in stored["kinds"].to_pylist()]
        if codes != list(range(len(codes))):
            arrays["kind"] = np.array(codes, np.int8)[arrays["kind"]]
    return table_type(**arrays)


def replay(table_type: type[_Table], entries: tuple[Bundle, ...]) -> _Table:
    stored = [bundle.arrays() for bundle in entries]
    table = table_type.concatenate([restored_table(table_type, arrays) for arrays in stored], shares=True)
    if not (replacing := sum(len(arrays["replaced"]) for arrays in stored)):
        return table
    latest, count, first = np.empty(len(table) - replacing, np.int64), 0, 0
    for arrays in stored:
        replaced, rows = arrays["replaced"], len(arrays["row"])
        latest[np.r_[replaced, count : count + rows - len(replaced)]] = np.arange(first, first + rows)
        count, first = count + rows - len(replaced), first + rows
    return table.take(latest)
