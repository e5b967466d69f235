"""The options of an update."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bignet.options.declaration import Record, option
from bignet.options.kinds import COMPONENTS, NAMES, NUMBERS_BY_NAME, SWITCH, Components


@dataclass(frozen=True)
class Changes(Record):
    heading = "changes"

    remove: Sequence[str] = option((), NAMES, "switch an observation off", "OBSERVATION_ID")
    restore: Sequence[str] = option((), NAMES, "switch an observation on again", "OBSERVATION_ID")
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


@dataclass(frozen=True)
class Extent(Record):
    heading = "changes"

    quick: bool = option(False, SWITCH, "all coordinates, but other figures only where the change touches")
