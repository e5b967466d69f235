"""The options of the steps before an adjustment, and of the uncertainty that is published after it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bignet._errors import bad_input
from bignet.options.declaration import Record, option
from bignet.options.kinds import FILE, FILES, NAMES, NUMBER, SWITCH, Kind, PathLike

Amount = float | str | Sequence[float] | PathLike


def _numbers(value: Any) -> tuple[float, ...] | None:
    """From a number, a list of them, or text with commas between them. None for anything else."""
    items = value.split(",") if isinstance(value, str) else value if hasattr(value, "__iter__") else [value]
    try:
        return None if any(isinstance(item, bool) for item in items) else tuple(float(item) for item in items)
    except (TypeError, ValueError, OverflowError):
        return None


class Box(Kind):
    def normalised(self, value: Any, name: str) -> tuple[float, ...]:
        box = _numbers(value)
        if box is None or len(box) != 4 or not all(abs(side) < 1e9 for side in box) or box[0] > box[2]:
            raise bad_input(name, f"must be {self.wanted}, not {value!r}")
        return box


class Sigmas(Kind):
    """A list of files, and of at most one tuple of sigmas for the stations that no file has."""

    def __init__(self, wanted: str, *counts: int) -> None:
        super().__init__(wanted, str, float, int, list, action="append")
        self.counts = counts

    def normalised(self, value: Any, name: str) -> list[Any]:
        many = isinstance(value, list | tuple) and not all(isinstance(each, float | int) for each in value)
        found: list[Any] = []
        for item in value if many or (isinstance(value, list | tuple) and not value) else [value]:
            sigmas = None if isinstance(item, os.PathLike) else _numbers(item)
            if sigmas is None and isinstance(item, str | os.PathLike):
                found.append(Path(item))
            elif sigmas and len(sigmas) in self.counts and all(0 <= sigma < 1e6 for sigma in sigmas):
                found.append(sigmas)
            else:
                raise bad_input(name, f"must be {self.wanted}, not {item!r}")
        if sum(isinstance(item, tuple) for item in found) > 1:
            raise bad_input(name, "give one value for all stations, and files for those that differ")
        return found

    def from_file(self, value: Any, folder: Path) -> list[Any]:
        return [folder / item if isinstance(item, Path) else item for item in self.normalised(value, "sigmas")]

    def joined(self, in_file: Any, given: Any) -> Any:
        replaces = any(isinstance(item, tuple) for item in given)
        return [item for item in in_file if not (replaces and isinstance(item, tuple))] + given


_BOX = Box("the four numbers SOUTH,WEST,NORTH,EAST", str, list)
_TYPE_B = Sigmas("a file, or sigmas in metres: one for all components, or E,N,U", 1, 3)
_GEOID_SIGMA = Sigmas("a file, or one sigma in metres", 1)


@dataclass(frozen=True)
class Preparing(Record):
    heading = "before the adjustment"

    renaming: Sequence[Path] = option((), FILES, "new names for stations, in DynAdjust's form or CSV", "FILE")
    discontinuities: PathLike | None = option(
        None, FILE, "split stations by the date of each observation; in SINEX or CSV", "FILE"
    )
    as_baselines: Sequence[str] = option(
        (), NAMES, "turn the positions of these inputs, such as '*.SNX', into a cluster of baselines each", "PATTERN"
    )
    scalars: PathLike | None = option(None, FILE, "variance scales of baselines, in DynAdjust's form or CSV", "FILE")
    near: float | None = option(None, NUMBER, "list the pairs of stations that are this close horizontally", "METRES")
    known_near: Sequence[Path] = option((), FILES, "pairs of near stations that are known to be distinct", "FILE")
    search_similar: bool = option(False, SWITCH, "list the observations that repeat an earlier one")
    ignore_similar: bool = option(False, SWITCH, "list them, and switch them off")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.near is not None and not 0 < self.near < 1e6:
            raise bad_input("near", "must be a radius in metres, above zero and below 1,000 km")
        if self.known_near and self.near is None:
            raise bad_input("known_near", "it serves the search for near stations, so give its radius too (--near)")


@dataclass(frozen=True)
class Selecting(Record):
    heading = "before the adjustment"

    include_stations: Sequence[str] = option((), NAMES, "keep only the stations named", "ID")
    exclude_stations: Sequence[str] = option((), NAMES, "leave a station out, with its observations", "ID")
    include_box: str | Sequence[float] | None = option(None, _BOX, "keep only the stations in a box", "S,W,N,E")
    exclude_box: str | Sequence[float] | None = option(None, _BOX, "leave out the stations in a box", "S,W,N,E")
    include_neighbours: bool = option(False, SWITCH, "keep the observations that reach out of what is included")
    include_types: Sequence[str] = option((), NAMES, "keep only these types, such as gnss or GXY", "TYPE")
    exclude_types: Sequence[str] = option((), NAMES, "leave a type of observation out", "TYPE")
    include_groups: Sequence[str] = option((), NAMES, "keep only the groups named", "GROUP")
    exclude_groups: Sequence[str] = option((), NAMES, "leave a group out", "GROUP")
    include_dates: Sequence[str] = option((), NAMES, "keep only what was observed on these days", "FROM..TO")
    exclude_dates: Sequence[str] = option((), NAMES, "leave out what was observed on these days", "FROM..TO")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.include_neighbours and not self.include_stations and not self.include_box:
            raise bad_input("include_neighbours", "it widens include_stations or include_box, so give one of those")


@dataclass(frozen=True)
class Publishing(Record):
    """These hold for later updates too, until they are given anew."""

    heading = "uncertainty to publish"

    type_b: Amount | Sequence[Amount] = option(
        (), _TYPE_B, "sigmas to add to those of the adjustment, in metres or from a file", "E,N,U|FILE"
    )
    geoid_sigma: Amount | Sequence[Amount] = option(
        (), _GEOID_SIGMA, "of the geoid, for orthometric heights: in metres, or a grid or CSV file", "METRES|FILE"
    )
