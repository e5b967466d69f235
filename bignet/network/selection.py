"""Finding the few rows that a caller names among the many of a network."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input, some
from bignet._jit import Flags, Ints
from bignet.network.names import rows_of
from bignet.network.tables import Stations
from bignet.options.kinds import Components

_PART = re.compile(r"_\d{7}")


def find_rows(names: Sequence[str], ids: pa.StringArray, noun: str, argument: str) -> Ints:
    wanted = [names] if isinstance(names, str) else [str(name) for name in names]
    if not wanted:
        return np.zeros(0, np.int64)
    rows = rows_of(pa.array(wanted, pa.string()), ids)
    if missing := [repr(name) for name, row in zip(wanted, rows, strict=True) if row < 0]:
        raise bad_input(argument, f"unknown {noun} {some(missing)}{_parts_of(wanted[int(np.argmax(rows < 0))], ids)}")
    return rows


def _parts_of(name: str, ids: pa.StringArray) -> str:
    """A hint, if discontinuities have split the station of that name."""
    parts = [
        each for each in ids.filter(pc.starts_with(ids, name + "_")).to_pylist() if _PART.fullmatch(each, len(name))
    ]
    return f"; discontinuities split {name!r} into {some(parts)}" if parts else ""


def component_mask(chosen: Components, stations: Stations, argument: str) -> Flags:
    letters = (
        chosen if isinstance(chosen, Mapping) else dict.fromkeys([chosen] if isinstance(chosen, str) else chosen, "enu")
    )
    mask = np.zeros_like(stations.held)
    if bad := [name for name, own in letters.items() if not own or not set(own) <= set("enu")]:
        raise bad_input(argument, f"the components of {bad[0]!r} must be letters of 'enu'")
    if letters:
        rows = find_rows(list(letters), stations.ids, "station", argument)
        mask[rows] = [[letter in own for letter in "enu"] for own in letters.values()]
    return mask
