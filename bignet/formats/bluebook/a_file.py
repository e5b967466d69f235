"""The A file: the constraints and the options of an adjustment."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from bignet.formats.bluebook.cards import Card
from bignet.geodesy.ellipsoid import GRS80, Ellipsoid

_HELD_SIGMA_M = 1e-4  # of a constraint that states none
_FOR_ADJUST_ALONE = ("**", "II", "NL", "PP", "QQ")  # comments, iterations and what to print
_BYPASSED = {3: "directions", 4: "angles", 5: "zenith distances", 6: "distances", 7: "azimuths", 8: "vectors"}
_REFUSED = {
    "CA": "a constrained azimuth",
    "CP": "a constrained difference of positions",
    "CZ": "a constrained zenith distance",
    "HC": "a choice of the height to adjust at one station",
    "HD": "the adjustment of geoid heights",
    "RR": "rotation parameters (see --estimate)",
    "SS": "scale or refraction parameters (see --estimate)",
    "VV": "a variance factor for a type and a period (see --variance-components)",
}


class Constraint(NamedTuple):
    """An observation. The sigma of a latitude or longitude is still in metres."""

    line: int
    type: str
    at: int
    to: int | None
    value: float
    sigma: float


@dataclass
class Options:
    source: str = ""
    constraints: list[Constraint] = field(default_factory=list)
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)  # horizontal and up, for each project
    bypassed: set[str] = field(default_factory=set)
    ellipsoid: Ellipsoid = GRS80
    dimensions: int = 3
    height: float = math.nan  # orthometric, where the B file has none
    geoid: float = math.nan
    estimates_factors: bool = False

    def add(self, card: Card) -> None:
        self.source, code = card.source, card.whole[:2]
        if code == "CC":
            self._coordinates(card)
        elif code in ("CD", "CH"):
            kind = "slope_distance" if code == "CD" else "level"
            value, sigma = card.required("the value", 11, 22, 4), _sigma(card, 23, 27, 4, 1.0)
            self.constraints.append(Constraint(card.line, kind, card.serial(3), card.serial(7), value, sigma))
        elif code == "VS":
            factors = card.required("the horizontal factor", 3, 10, 3), card.required("the up factor", 11, 18, 3)
            if min(factors) <= 0:
                card.fault("the factors of a VS record must be positive")
            self.scales.setdefault(card.text(20, 32), factors)
        elif card.whole.startswith("VVHU"):
            self.estimates_factors = True
        elif code == "BB":
            self.bypassed |= {name for column, name in _BYPASSED.items() if card.text(column)}
        elif code == "AA":
            self._ellipsoid(card)
        elif code == "DD":
            self._dimensions(card)
        elif code == "EE":
            self.height = card.number("the height", 3, 9, 3)
        elif code == "GG":
            self.geoid = card.number("the geoid height", 3, 9, 3)
        elif code == "MM":
            self._mode(card)
        elif code in _REFUSED and card.whole[:3] != "HDE":  # which is the default
            card.fault(f"the record {code}, {_REFUSED[code]}, is not read")
        elif code.strip() and code not in (*_FOR_ADJUST_ALONE, "HD"):
            card.fault(f"{code!r} is not a record of an A file", "record")

    def _coordinates(self, card: Card) -> None:
        latitude, longitude = card.position(blank_is_west=True)
        height = "ellipsoid_height" if card.text(77).upper() == "E" else "height"
        for kind, value, first in (
            ("latitude", latitude, 15),
            ("longitude", longitude, 21),
            (height, card.number("the height", 70, 76, 3, padded=True), 27),
        ):
            if not math.isnan(value):
                sigma = _sigma(card, first, first + 5, 2, 0.01)
                self.constraints.append(Constraint(card.line, kind, card.serial(11), None, value, sigma))
        if not card.text(45, 76):
            card.fault("a CC record needs a latitude, a longitude or a height in columns 45 to 76")

    def _ellipsoid(self, card: Card) -> None:
        axis, squared = card.number("the semi-major axis", 3, 12, 3), card.number("the eccentricity", 13, 30, 18)
        axis = GRS80.semi_major_m if math.isnan(axis) else axis
        squared = GRS80.eccentricity_squared if math.isnan(squared) else squared
        if not (6.3e6 < axis < 6.4e6 and 0.006 < squared < 0.007):
            card.fault(f"an axis of {axis:.3f} m and a squared eccentricity of {squared:g} are not the Earth's")
        elif not GRS80.is_like(own := Ellipsoid(axis, 1 - math.sqrt(1 - squared))):
            self.ellipsoid = own

    def _dimensions(self, card: Card) -> None:
        if card.text(3) not in ("1", "2", "3") or (card.text(3), card.text(5)) == ("2", "5"):
            card.fault("the record DD must ask for 1, 2 or 3 dimensions; dual heights (2.5) are not read")
            return
        self.dimensions = int(card.text(3))
        self.bypassed |= {1: {"directions", "angles", "azimuths"}, 2: {"zenith distances"}, 3: set()}[self.dimensions]

    def _mode(self, card: Card) -> None:
        if card.text(3) == "0":
            text = "The MM record asks for a simulation, but the observed values are adjusted."
        elif card.text(4) == "Y":
            text = "The MM record asks for sigmas scaled a posteriori. That is done only with --a-posteriori."
        else:
            return
        card.faults.warn("ignored_setting", text, source=card.source, row=card.line)


def _sigma(card: Card, first: int, last: int, decimals: int, unit: float) -> float:
    return card.number("the sigma", first, last, decimals) * unit if card.text(first, last) else _HELD_SIGMA_M
