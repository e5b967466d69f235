"""What the user says about the names and the units of the tables, and what reading finds out about the units."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bignet.network.faults import Faults
from bignet.network.parsing.units import FOOT, UNITS, US_FOOT, is_foot

GRID_COLUMNS = ("easting", "northing")
FEET = {"usft": US_FOOT, "ift": FOOT}
UNIT_OPTIONS = {"length_unit": ("m", *FEET), "angle_unit": ("deg", "gon", "dd.mmss")}  # a folder may state them too


def foot_named(size: float) -> str | None:
    return next((name for name, own in FEET.items() if abs(size - own) < 1e-12), None)


@dataclass(frozen=True)
class Conventions:
    """The reading options for tables."""

    columns: Mapping[str, str] = field(default_factory=dict)  # bignet's name for each of the user's
    types: Mapping[str, str] = field(default_factory=dict)
    length_unit: str | None = None  # of numbers that state none
    angle_unit: str | None = None
    earlier_unit: str | None = None  # of the lengths of the network that these tables are a campaign for


class Usage:
    """The units of one input: those that apply where a number states none, and those that were met."""

    def __init__(self, conventions: Conventions | None = None, grid_unit: float = 0.0, is_local: bool = False) -> None:
        """`grid_unit` is that of the projected system, in metres, or zero if there is none."""
        self.is_users = conventions is not None  # and not made by the reader of another format
        self.conventions = conventions = conventions or Conventions()
        self.grid_unit, self.is_local = grid_unit, is_local
        self.length = UNITS[conventions.length_unit][1] if conventions.length_unit else 1.0
        earlier = UNITS[conventions.earlier_unit][1] if conventions.earlier_unit else 1.0
        self.foot = next((size for size in (self.length, self.grid_unit, earlier) if is_foot(size)), np.nan)
        self.lengths: Counter[Any] = Counter()  # the numbers read in each unit
        self.angles: Counter[str] = Counter()
        self.bare: dict[str, dict[str, None]] = {}  # for each file, the columns with lengths that state no unit

    def preferred(self) -> dict[str, Any]:
        """The entry `units` of a network's reference: those of most values, unless they are the tables' own."""
        length = next((size for size, _ in self.lengths.most_common(1)), 1.0)
        units = {
            "length": foot_named(length),
            "angle": next((name for name, _ in self.angles.most_common(1) if name != "deg"), None),
        }
        return {"units": stated} if (stated := {key: name for key, name in units.items() if name}) else {}

    def has_bare(self, name: str) -> bool:
        return any(name in names for names in self.bare.values())

    def bare_columns(self) -> str:
        """Those whose unit the projection does not give."""
        but = GRID_COLUMNS if self.grid_unit else ()
        own = {label: [name for name in names if name not in but] for label, names in self.bare.items()}
        return "; ".join(f"{', '.join(names)} of {label}" for label, names in own.items() if names)

    def warn_of_mixed_units(self, faults: Faults, height_unit: float) -> None:
        """Whoever works in feet may well mean them where nothing is said. `height_unit` is a compound system's."""
        in_feet = np.isfinite(self.foot) or any(map(is_foot, self.lengths))
        columns = "" if self.conventions.length_unit else self.bare_columns()
        if columns and (earlier := self.conventions.earlier_unit):  # a side shot would not show the wrong unit
            cause = f"the earlier adjustment was given in feet, but these lengths state no unit: {columns}"
            faults.add("campaign", None, f"{cause}; give --length-unit {earlier} or m")
        elif columns and (in_feet or is_foot(height_unit)):
            faults.warn(
                "assumed_unit",
                f"The job uses feet, but these lengths state no unit and are read as metres: {columns}. "
                "Say which they are with --length-unit usft, ift or m.",
            )
        if in_feet and self.grid_unit == 1 and self.has_bare(GRID_COLUMNS[0]):
            faults.warn(
                "assumed_unit",
                "The job uses feet, but its eastings and northings state no unit and are read as metres, the unit of "
                "their projection. If they are not, name the columns 'easting (usft)' and 'northing (usft)'.",
            )
