"""The options of an update."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bignet._errors import bad_input
from bignet.options.declaration import Record, option
from bignet.options.kinds import (
    COMPONENTS,
    NAMES,
    NUMBERS_BY_NAME,
    SWITCH,
    TEXT,
    WORDS_BY_NAME,
    Components,
    Names,
    Table,
)


class _Numbers(Names):
    """Kept as text, and checked against the result."""

    def suits_file(self, value: Any) -> bool:
        return all(type(each) is int for each in (value if isinstance(value, list) else [value]))

    def normalised(self, value: Any, name: str) -> list[Any]:
        return super().normalised(value if isinstance(value, Iterable) else [value], name)


class _IdsById(Table):
    def suits_file(self, value: Any) -> bool:
        return isinstance(value, dict) and all(isinstance(each, str) for each in value.values())

    def from_flag(self, value: list[str], flag: str) -> dict[str, str]:
        pairs = [text.split("=") for text in value]
        if bad := [text for text, pair in zip(value, pairs, strict=True) if len(pair) != 2 or not all(pair)]:
            raise bad_input(flag, f"{bad[0]!r} is not OLD=NEW")
        if len(found := dict(pairs)) < len(pairs):
            raise bad_input(flag, "one station is given twice")
        return found


_NUMBERS = _Numbers("a whole number, or a list of them", action="append")
_IDS_BY_ID = _IdsById('a table of ids in quotes, such as { OLD = "NEW" }', action="append")


@dataclass(frozen=True)
class Changes(Record):
    heading = "changes"

    remove: Sequence[str] = option((), NAMES, "switch an observation off", "OBSERVATION_ID")
    restore: Sequence[str] = option(
        (), NAMES, "switch an observation on again, or end its down-weighting", "OBSERVATION_ID"
    )
    remove_group: Sequence[str] = option((), NAMES, "switch off the observations of a group", "GROUP")
    remove_station: Sequence[str] = option((), NAMES, "delete a station and its observations", "ID")
    replace: bool = option(False, SWITCH, "the campaign's rows replace the old ones with the same ids")
    rename: Mapping[str, str] = option(None, _IDS_BY_ID, "give a station a new id, or merge it into another", "OLD=NEW")
    split: Mapping[str, Sequence[str]] = option(
        None, WORDS_BY_NAME, "move these observations, sessions or groups to a new station", "OLD:NEW=ID,..."
    )
    withdraw: Sequence[int | str] = option((), _NUMBERS, "take back an earlier update, as history numbers it", "STEP")
    withdraw_decision: Sequence[int | str] = option((), _NUMBERS, "take back a decision, likewise", "NUMBER")
    reason: str | None = option(None, TEXT, "why these changes are made, for the history", "TEXT")
    scale_sigma: Mapping[str, float] = option(None, NUMBERS_BY_NAME, "multiply the sigmas of a group", "GROUP=FACTOR")
    scale_observation: Mapping[str, float] = option(
        None, NUMBERS_BY_NAME, "multiply the sigmas of one observation", "ID=FACTOR"
    )
    set_sigma: Mapping[str, float] = option(
        None, NUMBERS_BY_NAME, "replace the sigma of a scalar observation", "ID=SIGMA"
    )
    fix: Components = option((), COMPONENTS, "hold a station at its input coordinates, or some of them", "ID[=ENU]")
    fix_adjusted: Components = option((), COMPONENTS, "hold a station where it was adjusted to", "ID[=ENU]")
    release: Components = option((), COMPONENTS, "stop holding a station", "ID[=ENU]")
    free: bool | None = option(None, SWITCH, "begin a free datum; false ends it")
    datum: Sequence[str] | None = option(None, NAMES, "the stations that a free datum counts; none means all", "ID")
    plan: bool = option(False, SWITCH, "the campaign is only planned, and needs no values")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.reason, str | None):
            raise bad_input("reason", "must be text")

    @property
    def withdrawals(self) -> int:
        return len(set(self.withdraw)) + len(set(self.withdraw_decision))


@dataclass(frozen=True)
class Extent(Record):
    heading = "changes"

    quick: bool = option(False, SWITCH, "all coordinates, but other figures only where the change touches")
