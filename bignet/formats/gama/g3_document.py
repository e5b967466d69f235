"""What a gama-g3 file says, checked against the format."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bignet._errors import bad_input
from bignet.formats.gama.ellipsoids import named_ellipsoid
from bignet.formats.gama.schema import ARCSECONDS_PER_CC, DEGREES_PER_GON, METRES_PER_MM, NUMBER, SEXAGESIMAL
from bignet.formats.xml import read_elements
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.network.faults import Faults

STATES = ("unused", "fixed", "free", "constr")
_WGS84 = Ellipsoid(6378137.0, 1 / 298.257223563)
_LARGEST = 1e100
_SIGHT = ("from-dh", "to-dh")
_WEIGHT = ("stdev", "variance")


class _Measure(NamedTuple):
    kind: str
    ends: tuple[str, ...]  # the elements that name its from, to and back
    values: tuple[str, ...] = ("val",)
    optional: tuple[str, ...] = (*_WEIGHT, *_SIGHT)
    angular: bool = False


MEASURES = {
    "vector": _Measure("gnss", ("from", "to"), ("dx", "dy", "dz"), _SIGHT),
    "xyz": _Measure("position", ("id",), ("x", "y", "z"), ()),
    "distance": _Measure("slope_distance", ("from", "to")),
    "zenith": _Measure("zenith", ("from", "to"), angular=True),
    "azimuth": _Measure("geodetic_azimuth", ("from", "to"), angular=True),
    "angle": _Measure("angle", ("from", "right", "left"), ("val",), (*_WEIGHT, "from-dh", "left-dh", "right-dh"), True),
    "hdiff": _Measure("level", ("from", "to"), optional=_WEIGHT),
    "height": _Measure("height", ("id",), optional=_WEIGHT),
}
_POINT_GROUPS = ("x", "y", "z"), ("b", "l", "h"), ("height",), ("geoid",), ("db", "dl")
_CONSTANTS = (
    "apriori-standard-deviation", "confidence-level", "tol-abs", "angular-units-degrees", "angular-units-gons",
    "reference-variance-aposteriori", "reference-variance-apriori", "reference-variance-apriory", "ellipsoid",
)  # fmt: skip


class _Node(NamedTuple):
    tag: str
    text: str
    line: int
    children: list["_Node"]


@dataclass
class Point:
    line: int
    states: dict[str, str]  # of n, e and u
    values: dict[str, float] = field(default_factory=dict)  # by element, in metres, degrees and arcseconds


class Observed(NamedTuple):
    line: int
    tag: str
    names: list[str]
    values: list[float]  # metres or degrees
    unit: float  # of its sigma, in metres or arcseconds
    heights: tuple[float, float]
    cluster: int  # the line of its <obs>


class Block(NamedTuple):
    """The upper band of the covariance of the next `dim` observed numbers, row by row."""

    dim: int
    band: int
    values: list[float]


class G3Document:
    def __init__(self, path: Path, faults: Faults, encoding: str | None) -> None:
        self.source, self.faults = str(path), faults
        self.ellipsoid, self.a_posteriori = _WGS84, True
        self.points: dict[str, Point] = {}
        self.observed: list[Observed] = []
        self.blocks: list[Block] = []
        self._states = dict.fromkeys("neu", "unused")
        models = 0
        for node in self._top(path, encoding):
            if node.tag == "g3-adjustment-results":
                raise bad_input(path, "is a result of gama-g3; only its input is read")
            if node.tag == "g3-model":
                models += 1
                self._model(node)
            elif node.tag != "text":
                self._fault(node, "is not known within <gnu-gama-data>", "tag")
        if models != 1:
            raise bad_input(path, f"must hold one <g3-model>, but has {models}")

    def _top(self, path: Path, encoding: str | None) -> Iterator[_Node]:
        """The children of the root, as trees."""
        for run in read_elements(path, encoding):
            opened = [_Node("", "", 0, [])]
            for tag, attributes, text, line, depth in zip(*run, strict=True):
                if depth:
                    del opened[depth:]
                    opened.append(node := _Node(tag, text, line, []))
                    opened[-2].children.append(node)
                    if attributes:
                        self._fault(node, "has attributes, which no element of gama-g3 takes", "attribute")
            yield from opened[0].children

    def _fault(self, node: _Node, cause: str, kind: str = "") -> None:
        self.faults.add(self.source, node.line, f"<{node.tag}> {cause}", kind)

    def _children(self, node: _Node, known: tuple[str, ...]) -> list[_Node]:
        if node.text:
            self._fault(node, f"holds the text {node.text[:40]!r}", "text")
        for child in node.children:
            if child.tag not in known:
                self._fault(child, f"is not known within <{node.tag}>, which has {', '.join(known)}", "tag")
        return [child for child in node.children if child.tag in known]

    def _parts(self, node: _Node, needed: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, _Node] | None:
        """Each child by its tag, or None if one that is needed is lacking."""
        parts: dict[str, _Node] = {}
        for child in self._children(node, needed + optional):
            if parts.setdefault(child.tag, child) is not child and child.tag not in STATES:
                self._fault(child, f"appears twice within <{node.tag}>", "twice")
        if lacking := [tag for tag in needed if tag not in parts]:
            self._fault(node, f"needs <{lacking[0]}>")
        return None if lacking else parts

    def _number(self, node: _Node) -> float:
        if NUMBER.fullmatch(node.text) and not node.children and abs(value := float(node.text)) < _LARGEST:
            return value
        self._fault(node, f"holds {node.text[:40]!r}, which is not a finite number", "number")
        return math.nan

    def _angle(self, node: _Node, may_be_gons: bool = True) -> tuple[float, float]:
        """Degrees, and the unit of its sigma."""
        if found := SEXAGESIMAL.fullmatch(node.text):
            degrees, minutes, seconds = map(float, found.groups()[1:])
            if minutes < 60 and seconds <= 60:
                return (-1 if found[1] == "-" else 1) * (degrees + minutes / 60 + seconds / 3600), 1.0
        elif may_be_gons:
            return self._number(node) * DEGREES_PER_GON, ARCSECONDS_PER_CC
        self._fault(node, f"holds {node.text[:40]!r}, which is not an angle such as 50-49-19.4", "sexagesimal")
        return math.nan, 1.0

    def _name(self, node: _Node) -> str:
        if len(node.text.split()) != 1 or node.children:
            self._fault(node, f"holds {node.text[:40]!r}, but an id is one word", "id")
        return node.text

    def _model(self, model: _Node) -> None:
        for node in self._children(model, ("constants", *STATES, "point", "obs")):
            if node.tag == "obs":
                self._cluster(node)
            elif node.tag == "point":
                self._point(node)
            elif node.tag == "constants":
                self._constants(node)
            else:  # for the points that follow
                self._states |= self._state(node)

    def _state(self, node: _Node) -> dict[str, str]:
        return {child.tag: node.tag for child in self._children(node, ("n", "e", "u"))}

    def _constants(self, constants: _Node) -> None:
        for node in self._children(constants, _CONSTANTS):
            if node.tag.startswith("reference-variance"):
                self.a_posteriori = node.tag.endswith("aposteriori")
            elif node.tag == "ellipsoid":
                self._ellipsoid(node)
            elif not node.tag.startswith("angular"):  # which is the unit of Gama's output
                self._number(node)

    def _ellipsoid(self, node: _Node) -> None:
        parts, found = self._parts(node, (), ("id", "a", "b", "inv-f")) or {}, None
        if parts.keys() == {"id"}:
            found = named_ellipsoid(parts["id"].text)
        elif parts.keys() in ({"a", "b"}, {"a", "inv-f"}):
            axis, other = self._number(parts.pop("a")), self._number(next(iter(parts.values())))
            if 6.3e6 < axis < 6.4e6 and other > 0:
                found = Ellipsoid(axis, 1 - other / axis if "b" in parts else 1 / other)
        if found and 0 <= found.flattening < 0.01:
            self.ellipsoid = found
        else:
            self._fault(node, "needs an <id> that is known, or the Earth's <a> with its <b> or <inv-f>")

    def _point(self, node: _Node) -> None:
        parts = self._parts(node, ("id",), (*(tag for group in _POINT_GROUPS for tag in group), *STATES))
        if parts is None:
            return
        point = self.points.setdefault(self._name(parts["id"]), Point(node.line, {}))  # a later entry adds to it
        point.states = dict(self._states)
        for child in node.children:
            point.states |= self._state(child) if child.tag in STATES else {}
        if point.states["n"] != point.states["e"]:
            self._fault(node, "must have one state for <n> and <e>")
        for group in _POINT_GROUPS:
            if 0 < sum(tag in parts for tag in group) < len(group):
                self._fault(node, f"needs all of {', '.join(group)}, or none")
            elif group[0] in parts:
                if len(group) == 3:  # the later position holds
                    point.values = {
                        tag: value for tag, value in point.values.items() if tag not in ["x", "y", "z", "b", "l", "h"]
                    }
                for tag in group:
                    point.values[tag] = self._angle(parts[tag], False)[0] if tag in "bl" else self._number(parts[tag])

    def _cluster(self, cluster: _Node) -> None:
        first, blocks, faulty = len(self.observed), len(self.blocks), bool(self.faults)
        for node in self._children(cluster, (*MEASURES, "cov-mat")):
            if node.tag == "cov-mat":
                self._covariance(node)
            else:
                self._observation(node, cluster.line)
        count = sum(len(each.values) for each in self.observed[first:])
        weighted = sum(block.dim for block in self.blocks[blocks:])
        if count != weighted and (faulty or not self.faults):
            self._fault(cluster, f"has {count} observed values, but variances for {weighted}", "dim")

    def _observation(self, node: _Node, cluster: int) -> None:
        measure = MEASURES[node.tag]
        if (parts := self._parts(node, measure.ends + measure.values, measure.optional)) is None:
            return
        if measure.angular:
            degrees, unit = self._angle(parts["val"])
            values = [degrees]
        else:
            values, unit = [self._number(parts[tag]) for tag in measure.values], METRES_PER_MM
        numbers = {tag: self._number(parts[tag]) for tag in measure.optional if tag in parts}
        for tag in numbers.keys() & _WEIGHT:
            if numbers[tag] <= 0:
                self._fault(parts[tag], "must be positive")
            self.blocks.append(Block(1, 0, [numbers[tag] ** 2 if tag == "stdev" else numbers[tag]]))
        heights = numbers.get("from-dh", math.nan), numbers.get("to-dh", numbers.get("right-dh", math.nan))
        names = [self._name(parts[tag]) for tag in measure.ends]
        self.observed.append(Observed(node.line, node.tag, names, values, unit, heights, cluster))

    def _covariance(self, node: _Node) -> None:
        children = self._children(node, ("dim", "band", "flt"))
        if [child.tag for child in children if child.tag != "flt"] != ["dim", "band"] or children[1].tag != "band":
            return self._fault(node, "must begin with one <dim> and one <band>")
        dim, band, *values = map(self._number, children)
        if not (0 <= band < dim and band.is_integer() and dim.is_integer()):
            return self._fault(node, f"has dim {dim:g} and band {band:g}; the band must be 0 to dim − 1", "band")
        if len(values) != (needed := dim * (band + 1) - band * (band + 1) / 2):
            return self._fault(node, f"has {len(values):,} numbers, but its dim and band need {needed:,.0f}", "count")
        self.blocks.append(Block(int(dim), int(band), values))
