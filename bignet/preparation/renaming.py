"""Giving stations other names. Those that end with the same name are one station."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._notices import warn
from bignet.network.faults import Faults
from bignet.network.kinds import CODE
from bignet.network.tables import Tables, flags
from bignet.preparation.editing import look_up_each, merged, renamed, taken
from bignet.preparation.rule_file import NAME_WIDTH, RuleFile

_OLD = ("old", "old_name", "old_id", "alias", "from")
_NEW = ("new", "new_name", "new_id", "preferred", "to", "name", "id", "station")


def read_renaming(paths: Sequence[Path], encoding: str | None) -> dict[str, str]:
    """The new name for each old one."""
    names: dict[str, str] = {}
    for path in paths:
        file = RuleFile(path, encoding)
        for row, old, new in _of_dna(file) if file.is_dna("REN") or not file.delimiter else _of_csv(file):
            if names.setdefault(old, new) != new:
                raise file.error(row, f"{old!r} is to become both {names[old]!r} and {new!r}")
    return {old: new for old, new in names.items() if old != new}


def _of_dna(file: RuleFile) -> list[tuple[int, str, str]]:
    """The name to keep, and then its aliases, 20 columns each."""
    found = []
    for row, line in file.lines:
        new, *aliases = file.fixed([NAME_WIDTH] * (len(line) // NAME_WIDTH + 1), [(row, line)])[0][1]
        if not new or (not any(aliases) and (" " in new or file.dna_kind is None)):
            raise file.error(row, "needs the name to keep in columns 1 to 20, and each old name in the next 20")
        found += [(row, old, new) for old in aliases if old]
    return found


def _of_csv(file: RuleFile) -> list[tuple[int, str, str]]:
    if file.columns({"old": _OLD, "new": _NEW}) is None:
        text = f"{file.path.name} has no header old,new, so its first column is taken as the old name."
        warn("assumed_columns", text, source=file.path)
    return list(file.pairs(_OLD, _NEW))


def rename(parts: Sequence[Tables], names: Mapping[str, str], faults: Faults) -> tuple[list[Tables], dict[str, str]]:
    """The inputs under the new names, and the names that they had use for. Each station is renamed once."""
    old, new = pa.array(list(names), pa.string()), pa.array(list(names.values()), pa.string())
    rules = look_up_each([part.stations.ids for part in parts], old)
    used = np.setdiff1d(np.concatenate(rules), [-1])
    parts = [
        _renamed(part, taken(new, rule), faults) if (rule >= 0).any() else part
        for part, rule in zip(parts, rules, strict=True)
    ]
    return parts, dict(zip(old.take(used).to_pylist(), new.take(used).to_pylist(), strict=True))


def _renamed(part: Tables, names: pa.StringArray, faults: Faults) -> Tables:
    own, ids = part.observations, part.stations.ids
    # A set is known by its label and its station, so those of two stations that merge would share an orientation.
    moved = (own.kind == CODE["direction"]) & flags(names.is_valid())[own.ends[:, 0]]
    moved &= ~flags(pc.match_substring_regex(own.set, "@[0-9a-f]{8}$"))  # a reader made this label unique
    labels = pc.binary_join_element_wise(own.set.fill_null(""), ids.take(own.ends[:, 0]), "@")
    own = replace(own, set=pc.if_else(moved, labels, own.set))
    return merged(replace(part, stations=renamed(part.stations, names), observations=own), faults)


def joins_itself(tables: Tables) -> np.ndarray:
    """The observations that name one station twice."""
    start, end, back = tables.observations.ends.T
    twice: np.ndarray = (start == end) | (start == back) | ((end == back) & (end >= 0))
    return twice
