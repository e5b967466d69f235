"""Tables with a column for each type, as instruments and field books have them: a row is then several observations."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet.network.kinds import CODE, KINDS, SIGHT_COLUMNS
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.vocabulary import MEASURES

_READINGS = {kind + end: (kind, end[1:]) for kind in MEASURES for end in ("", "_1", "_2")}
FIELD_BOOK_COLUMNS = frozenset({*_READINGS, *(f"sigma_{kind}" for kind in MEASURES)})


def by_observation(batch: Batch) -> Iterator[Batch]:
    """The batch itself if it has a type on each row, and otherwise one batch for each column of readings."""
    readings = [name for name in _READINGS if batch.has(name)]
    if batch.has("type") or batch.has("value") or not readings:
        yield batch
        return
    kinds = {_READINGS[name][0] for name in readings}
    if len(kinds) > 1 and batch.has("sigma"):
        example = _READINGS[readings[0]][0]
        batch.faults.add(
            batch.name, None, f"one sigma cannot serve several types; give each its own, as sigma_{example}"
        )
    for name in readings:
        batch.stored(name)  # which reports a column that appears twice
    filled = {name: batch.given(name) for name in readings}
    if (empty := ~np.logical_or.reduce(list(filled.values()))).any():
        text = f"Rows of {batch.label} that have no reading are not read, such as row {batch.row[empty.argmax()]}."
        batch.faults.warn("ignored_lines", text, source=batch.name, row=batch.row[empty.argmax()], count=empty.sum())
    for name in readings:
        if filled[name].any():
            yield _reading(batch, name, np.flatnonzero(filled[name]), kinds)


def _reading(batch: Batch, name: str, rows: np.ndarray, kinds: set[str]) -> Batch:
    kind, face = _READINGS[name]
    own = KINDS[CODE[kind]]
    # These belong to the row's other readings.
    others = {*FIELD_BOOK_COLUMNS, "id"}
    if len(kinds) > 1:
        others |= set(SIGHT_COLUMNS) - set(own.sight_columns)
        others |= {"length"} if kind != "level" and "level" in kinds else set()
    others |= {"back"} if own.ends < 3 and "angle" in kinds else set()
    others |= {"face"} if face else set()
    renamed = {each: each for each in batch.names if each not in others} | {"value": name}
    if batch.has(f"sigma_{kind}"):
        renamed["sigma"] = f"sigma_{kind}"
    ids = batch.text("id")
    added = {"type": pa.repeat(kind, len(batch)), "id": pc.binary_join_element_wise(ids, name, ":")}
    if face:
        added["face"] = pa.repeat(face, len(batch))
    return batch.part(rows, renamed, added, name)
