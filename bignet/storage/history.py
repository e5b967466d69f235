"""A result's history on disk. Its first network shares the files of the present one wherever they are the same."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._bundles import Arrays, Bundle
from bignet._jit import Ints
from bignet._seals import Seal
from bignet.decisions.history import NO_ROWS, History, Step
from bignet.linalg.indexing import spans
from bignet.network.journal import TABLE_TYPES, restored_table, stored_columns
from bignet.network.tables import Tables

_MOST_FILES = 16  # of campaigns, as each is opened and checked with the result


def write_history(
    history: History, folder: Path, seals: dict[str, Seal], written: Mapping[Bundle, str]
) -> dict[str, Any]:
    """Its part of the manifest. The files that it needs beyond those `written` are added to `seals`."""
    by_seal = {seal: name for name, seal in seals.items()}

    def name_of(bundle: Bundle) -> str:
        if not (name := written.get(bundle) or (by_seal.get(bundle.stored[1]) if bundle.stored else None)):
            name = f"state/history-{len(seals)}.arrow"
            seals[name] = bundle.write(folder / name)
        return name

    runs = np.split(history.gone, np.flatnonzero(np.diff(history.gone) > 1) + 1)
    return {
        "origin": {table: [*map(name_of, own)] for table, own in history.origin.items()},
        "options": history.options,
        "steps": [step.as_json() for step in history.steps],
        "campaigns": [*map(name_of, history.campaigns)],
        "gone": [[int(run[0]), len(run)] for run in runs if len(run)],
    }


def read_history(stored: Mapping[str, Any], folder: Path, seals: Mapping[str, Seal]) -> History:
    def bundles(names: list[str]) -> tuple[Bundle, ...]:
        return tuple(Bundle.open(folder / name, seals[name]) for name in names)

    return History(
        {table: bundles(names) for table, names in stored["origin"].items()},
        stored["options"],
        tuple(map(Step.from_json, stored["steps"])),
        bundles(stored["campaigns"]),
        spans(*np.array(stored["gone"], np.int64).T.copy()) if stored["gone"] else NO_ROWS,
    )


def with_campaign(bundles: tuple[Bundle, ...], step: int, campaign: Tables) -> tuple[Bundle, ...]:
    own = Bundle(lambda: {f"{step} {name}": _packed(stored_columns(getattr(campaign, name))) for name in TABLE_TYPES})
    every = (*bundles, own)
    if len(every) <= _MOST_FILES:
        return every
    return (Bundle(lambda: {name: array for each in every for name, array in each.arrays().items()}),)


def campaigns_of(history: History) -> dict[int, Tables]:
    """By the number of their step."""
    packed = {name: array for each in history.campaigns for name, array in each.arrays().items()}

    def campaign(step: int) -> Tables:
        return Tables(
            **{name: restored_table(table, _unpacked(packed[f"{step} {name}"])) for name, table in TABLE_TYPES.items()}
        )

    return {step.number: campaign(step.number) for step in history.steps if step.first_serial is not None}


def _packed(arrays: Arrays) -> Ints:
    """As the bytes of one Arrow stream, so that a thousand campaigns are no burden until one is withdrawn."""
    columns, shapes = {}, {}
    for name, array in arrays.items():
        if isinstance(array, np.ndarray):
            shapes[name], array = " ".join(map(str, array.shape)), pa.array(np.ascontiguousarray(array).ravel())
        columns[name] = pa.LargeListArray.from_arrays(np.array([0, len(array)]), array)
    record, sink = pa.record_batch(columns, metadata=shapes), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, record.schema) as writer:
        writer.write_batch(record)
    return np.frombuffer(sink.getvalue(), np.int8)


def _unpacked(content: Ints) -> Arrays:
    record = pa.ipc.open_stream(content.tobytes()).read_next_batch()
    arrays = {name: record[name].values for name in record.schema.names}
    for name, shape in record.schema.metadata.items():
        arrays[name.decode()] = np.array(arrays[name.decode()]).reshape([*map(int, shape.split())])
    return arrays
