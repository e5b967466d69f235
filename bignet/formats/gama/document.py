"""What a gama-local file says, checked against the format and still in its own units."""

import difflib
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bignet._jit import Floats
from bignet.formats.gama.schema import (
    ARCSECONDS_PER_CC,
    ATTRIBUTES,
    CHILDREN,
    DEGREES_PER_GON,
    MEASURES,
    METRES_PER_MM,
    NUMBER,
    SEXAGESIMAL,
)
from bignet.formats.xml import read_elements
from bignet.geodesy.space import PLANE_AXES
from bignet.network.faults import Faults

_STATUS = re.compile(r"(xy|XY)?([zZ])?")
_LARGEST = 1e100  # its square is still a number

FIXED, FREE, CONSTRAINED = "fixed", "free", "constrained"


class Point(NamedTuple):
    line: int
    x: float = math.nan
    y: float = math.nan
    z: float = math.nan
    xy_status: str = ""  # empty if the point takes no part in that dimension
    z_status: str = ""


class Scalar(NamedTuple):
    """One observed number: a row of a covariance matrix. Values are in metres and degrees."""

    line: int
    tag: str  # that of its element, or x, y, z, dx, dy or dz
    at: str
    to: str | None
    back: str | None
    value: float
    stdev: float  # as the file gives it, or NaN
    unit: float  # of `stdev`, in metres or arcseconds
    hi: float
    ht: float
    section_km: float
    cluster: int
    extern: str


class Band(NamedTuple):
    """The upper band of the covariance of `dim` scalars from `first` on, row by row."""

    line: int
    first: int
    dim: int
    band: int
    values: Floats


class Document:
    def __init__(self, path: Path, faults: Faults, encoding: str | None) -> None:
        self.source, self.faults = str(path), faults
        self.axes, self.clockwise, self.sigma_apriori = "ne", True, 10.0
        self.a_posteriori, self.confidence = True, 0.95
        self.ellipsoid: str | None = None
        self.latitude: float | None = None
        self.points: dict[str, Point] = {}
        self.scalars: list[Scalar] = []
        self.bands: list[Band] = []
        self.redefined: dict[str, None] = {}
        self._defaults: dict[str, list[float]] = {}
        self._networks = self._cluster = self._first = 0
        self._group: dict[str, str] = {}  # the attributes of the cluster that is open
        self._group_height, self._closed = math.nan, False
        self._tag, self._line, self._attributes = "", 0, self._group
        self._walk(row for run in read_elements(path, encoding) for row in zip(*run, strict=True))

    def _walk(self, elements: Iterable[tuple[str, dict[str, str], str, int, int]]) -> None:
        parents = [""]
        for tag, attributes, text, line, depth in elements:
            if depth >= len(parents):  # within an element that was refused
                continue
            del parents[depth + 1 :]
            self._tag, self._line, self._attributes = tag, line, attributes
            if tag not in CHILDREN.get(parents[-1], ()):
                self._fault(f"is not known within <{parents[-1]}>{_hint(tag, CHILDREN.get(parents[-1], ()))}", "tag")
                continue
            if not attributes.keys() <= ATTRIBUTES[tag]:
                self._other_attributes()
            if text and tag not in ("description", "cov-mat"):
                self._fault(f"holds the text {text[:40]!r}", "text")
            self._element(tag, parents[-1], text)
            parents.append(tag)

    def _element(self, tag: str, parent: str, text: str) -> None:
        if self._closed and "cov-mat" in CHILDREN[parent]:
            self._fault("follows the <cov-mat> of its set, which must come last")
        elif tag in MEASURES:
            self._measure()
        elif tag == "point":
            self._point(observed=parent == "coordinates")
        elif tag == "vec":
            self._vector()
        elif tag == "cov-mat":
            self._covariance(text)
        elif parent == "points-observations":
            self._cluster, self._first, self._closed = self._cluster + 1, len(self.scalars), False
            self._group, self._group_height = self._attributes, self._number("from_dh")
            self._angle("orientation")  # only a starting value, which the directions give as well
        elif tag == "points-observations":
            self._default_sigmas()
        elif tag == "parameters":
            self._parameters()
        elif tag == "network":
            self._network()

    def _fault(self, cause: str, kind: str = "") -> None:
        self.faults.add(self.source, self._line, f"<{self._tag}> {cause}", kind)

    def _other_attributes(self) -> None:
        for name in self._attributes:
            if name in ATTRIBUTES[self._tag] or name.startswith(("xmlns", "xsi:")):
                continue
            self._fault(f"has the unknown attribute {name!r}{_hint(name, ATTRIBUTES[self._tag])}", "attribute")

    def _text(self, name: str, required: bool = False) -> str:
        text = self._attributes.get(name, "").strip()
        if required and not text:
            self._fault(f"needs the attribute {name!r}")
        return text

    def _name(self, name: str, otherwise: str = "") -> str:
        """An id is an XML token: runs of space within it count as one."""
        return " ".join((self._text(name, required=not otherwise.strip()) or otherwise).split())

    def _number(self, name: str, required: bool = False, otherwise: float = math.nan) -> float:
        if not (text := self._text(name, required)):
            return otherwise
        if NUMBER.fullmatch(text) and abs(value := float(text)) < _LARGEST:
            return value
        self._fault(f"has {name}={text[:40]!r}, which is not a finite number", "number")
        return math.nan

    def _positive(self, name: str, otherwise: float = math.nan) -> float:
        if (value := self._number(name, otherwise=otherwise)) <= 0:
            self._fault(f"has {name}={value:g}, which must be positive", "positive")
        return value

    def _angle(self, name: str, required: bool = False) -> tuple[float, float]:
        """Degrees, and the unit of its sigma: cc for gons, and seconds for degrees-minutes-seconds."""
        if not (found := SEXAGESIMAL.fullmatch(self._text(name))):
            return self._number(name, required) * DEGREES_PER_GON, ARCSECONDS_PER_CC
        degrees, minutes, seconds = map(float, found.groups()[1:])
        if minutes >= 60 or seconds > 60:  # rounding leaves 60.0 seconds in real files
            self._fault(f"has {name}={found[0][:40]!r}, with more than 60 minutes or seconds", "sexagesimal")
        return (-1 if found[1] == "-" else 1) * (degrees + minutes / 60 + seconds / 3600), 1.0

    def _choice(self, name: str, *allowed: str) -> str:
        """The first is the default."""
        if (text := self._text(name) or allowed[0]) in allowed:
            return text
        self._fault(f"has {name}={text[:40]!r}, which is none of {', '.join(dict.fromkeys(allowed))}")
        return allowed[0]

    def _network(self) -> None:
        self._networks += 1
        if self._networks > 1:
            self._fault("appears twice; a file holds one network")
        self.axes = self._choice("axes-xy", "ne", *PLANE_AXES)
        self.clockwise = self._choice("angles", "left-handed", "right-handed") == "left-handed"
        self._number("epoch")

    def _parameters(self) -> None:
        self.sigma_apriori = self._positive("sigma-apr", self.sigma_apriori)
        self.ellipsoid = self._text("ellipsoid") or self.ellipsoid
        if self._text("latitude"):
            self.latitude = self._angle("latitude")[0]
        for name in ("angular", "angles"):  # the unit of Gama's output only
            self._choice(name, "400", "360")
        self._positive("tol-abs")
        self.a_posteriori = self._choice("sigma-act", "aposteriori", "apriori") == "aposteriori"
        self.confidence = self._positive("conf-pr", 0.95)

    def _default_sigmas(self) -> None:
        self._defaults = {}
        for name in ATTRIBUTES[self._tag]:
            words, most = self._text(name).split(), 3 if name == "distance-stdev" else 1
            if len(words) > most or not all(NUMBER.fullmatch(word) and 0 <= float(word) < _LARGEST for word in words):
                wanted = "one to three numbers" if most > 1 else "a number"
                self._fault(f"has {name}={self._text(name)[:40]!r}, which must be {wanted}, not negative")
            elif words:
                self._defaults[name] = [*map(float, words), *(0.0, 1.0)[len(words) - 1 :]]

    def _point(self, observed: bool) -> None:
        name, given = self._name("id"), {axis: self._number(axis) for axis in "xyz" if self._text(axis)}
        if ("x" in given) != ("y" in given):
            self._fault("needs both x and y, or neither")
        changes: dict[str, str | float] = {}
        for attribute in ("adj", "fix"):  # fix prevails
            if not (found := _STATUS.fullmatch(text := self._text(attribute))):
                self._fault(f"has {attribute}={text[:40]!r}, which must be xy, z or xyz, or those in capitals", "fix")
                continue
            for field, letters in zip(("xy_status", "z_status"), found.groups(), strict=True):
                if letters:
                    changes[field] = FIXED if attribute == "fix" else CONSTRAINED if letters.isupper() else FREE
        old = self.points.get(name) or Point(self._line)
        if observed:
            if not given:
                self._fault("within <coordinates> needs x and y, or z")
            for axis, value in given.items():
                self._add(axis, name, None, value)
        else:
            changes |= given
        if name in self.points and any(_differs(getattr(old, field), new) for field, new in changes.items()):
            self.redefined[name] = None
        self.points[name] = old._replace(**changes)  # type: ignore[arg-type]

    def _add(
        self, tag: str, at: str, to: str | None, value: float, stdev: float = math.nan, unit: float = METRES_PER_MM
    ) -> None:
        hi, ht = self._number("from_dh", otherwise=self._group_height), self._number("to_dh")
        back, section = None, self._number("dist")
        if tag == "angle":  # bs and fs were once called to and rs
            back, ht = self._name("bs", self._text("to")), self._number("fs_dh")
            self._number("bs_dh")  # where verticals are parallel, no height changes a horizontal angle
        elif tag == "dh":
            hi = math.nan
            if section < 0:
                self._fault(f"has dist={section:g}, which must not be negative", "positive")
        extern = self._text("extern") or self._group.get("extern", "").strip()
        self.scalars.append(
            Scalar(self._line, tag, at, to, back, value, stdev, unit, hi, ht, section, self._cluster, extern)
        )

    def _measure(self) -> None:
        tag, measure = self._tag, MEASURES[self._tag]
        station = self._group.get("from", "")
        at = self._name("from", station)
        if tag == "direction" and station.split() not in ([], at.split()):
            self._fault(f"is from {at!r}, but its set is from {station!r}", "station")
        to = self._name("fs", self._text("rs")) if tag == "angle" else self._name("to")
        value, unit = self._angle("val", True) if measure.angular else (self._number("val", True), METRES_PER_MM)
        stdev = self._number("stdev")
        if math.isnan(stdev) and measure.default in self._defaults:
            stdev, per_km, power = self._defaults[measure.default]
            if per_km and value > 0:
                stdev += per_km * math.exp(min(power * (math.log(value) - math.log(1000)), 100))
        self._add(tag, at, to, value, stdev, unit)

    def _vector(self) -> None:
        at, to = self._name("from"), self._name("to")
        for name in ("dx", "dy", "dz"):
            self._add(name, at, to, self._number(name, required=True))

    def _covariance(self, text: str) -> None:
        self._closed = True
        dim, band, count = self._number("dim", True), self._number("band", True), len(self.scalars) - self._first
        if math.isnan(dim + band):
            return
        if dim != count:
            return self._fault(f"has dim={dim:g}, but its set has {count} observed values", "dim")
        if not (0 <= band < dim and band.is_integer()):
            return self._fault(f"has band={band:g}, which must be a whole number from 0 to dim − 1", "band")
        words, needed = text.split(), int(dim * (band + 1) - band * (band + 1) / 2)
        if len(words) != needed:
            return self._fault(f"has {len(words):,} numbers, but its dim and band need {needed:,}", "count")
        if not all(map(NUMBER.fullmatch, words)) or not (abs(values := np.array(words, float)) < _LARGEST).all():
            bad = next(word for word in words if not (NUMBER.fullmatch(word) and abs(float(word)) < _LARGEST))
            return self._fault(f"holds {bad[:40]!r}, which is not a finite number", "number")
        self.bands.append(Band(self._line, self._first, count, int(band), values))


def _differs(old: str | float, new: str | float) -> bool:
    return old != new and (bool(old) if isinstance(old, str) else not math.isnan(old))


def _hint(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word[:40].lower(), sorted(known), 1, 0.7)
    return f"; did you mean {close[0]!r}?" if close else ""
