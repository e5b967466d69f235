"""bignet's comments in DynAdjust's files: a JSON object for each observation, with what the format has no room for."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from bignet._jit import Ints

NOTE = "bignet "
_SCHEMA = pa.schema(
    dict.fromkeys(("id", "group", "set", "observed"), pa.string())
    | dict.fromkeys(("value", "sigma", "hi", "ht", "refraction"), pa.float64())
)


def _parsed(texts: pa.Array) -> pa.Table | None:
    lines = pa.LargeListArray.from_arrays([0, len(texts)], texts.cast(pa.large_string()))
    content = pc.binary_join(lines, pa.scalar("\n", pa.large_string()))[0].as_buffer()
    options = pyarrow.json.ParseOptions(explicit_schema=_SCHEMA, unexpected_field_behavior="error")
    try:
        table = pyarrow.json.read_json(pa.BufferReader(content), parse_options=options)
        table.validate(full=True)
    except pa.ArrowException:
        return None
    return table if len(table) == len(texts) else None


def read_notes(texts: pa.Array, rows: Ints, count: int) -> dict[str, pa.Array] | int:
    """Columns of `count` rows with each note in its row, or else the first note that is damaged."""
    if (table := _parsed(texts)) is None:
        good, bad = 0, len(texts)
        while bad - good > 1:
            middle = (good + bad) // 2
            good, bad = (good, middle) if _parsed(texts[good:middle]) is None else (middle, bad)
        return good
    place = np.full(count, -1)
    place[rows] = np.arange(len(rows))
    filled = (name for name in table.column_names if table[name].null_count < len(table))
    return {name: table[name].combine_chunks().take(pa.array(place, mask=place < 0)) for name in filled}
