"""Growing coordinates in one frame: refining when errors show, and trying both sides of an ambiguity."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np

from bignet._jit import Ints
from bignet.approximation import growth
from bignet.approximation.chart import Points
from bignet.approximation.growth import ALLOWANCE, FIRST_ANCHOR, LAST_ANCHOR, MISFITS, PLACED, SCALED, WAITING, State
from bignet.approximation.loci import AMBIGUOUS, CONFLICTING, DECISIVE, NOWHERE, STRAINED, UNCHECKED, Loci
from bignet.approximation.mesh import Mesh
from bignet.approximation.refine import legs_of, refine

COMPILED_FROM = 5000  # legs. Fewer take less time in the interpreter than the compiler would need
_LEAST_PROGRESS = 20  # stations between two refinements
_DEPTHS = (1, 3, 7)  # of the search that decides an ambiguity
_WIDTH = 16


@cache
def _interpreted(compiled: Any) -> Callable[..., Any]:
    """A kernel and its helpers as plain Python."""
    plain = getattr(compiled, "py_func", compiled)
    scope = dict(plain.__globals__)
    scope |= {
        name: _interpreted(scope[name]) for name in plain.__code__.co_names if hasattr(scope.get(name), "py_func")
    }
    return FunctionType(plain.__code__, scope)


class Frame:
    """The map itself, or with `anchor` a local frame that is to be fitted to those positions."""

    def __init__(self, mesh: Mesh, anchor: Points | None = None) -> None:
        count, nowhere = len(mesh.start) - 1, complex(np.nan, np.nan)
        self.mesh, self.loci = mesh, Loci.empty()
        self._kernel = growth.act if len(mesh.to) >= COMPILED_FROM else _interpreted(growth.act)
        unoriented, ring = np.full(len(mesh.north), np.nan), np.arange(count + NOWHERE)
        self.state = State(
            position=np.full(count, nowhere),
            orientation=unoriented.copy(),
            north=mesh.north if anchor is None else unoriented,
            anchor=np.full(count, nowhere) if anchor is None else anchor,
            barred=np.zeros(count, np.bool_),
            order=np.zeros(count, np.int64),
            grade=np.full(count, NOWHERE),
            after=ring,
            before=ring.copy(),
            tally=np.zeros(WAITING + NOWHERE, np.int64),
        )
        self.position, self.tally = self.state.position, self.state.tally
        self.clear(scaled=True)

    @property
    def placed(self) -> Ints:
        return self.state.order[: self.tally[PLACED]]

    def clear(self, scaled: bool) -> None:
        """In time that follows the number placed. A frame that is not `scaled` uses no distances."""
        self.state.orientation[self.mesh.bundle[legs_of(self.mesh.start, self.placed)]] = np.nan
        self.position[self.placed] = complex(np.nan, np.nan)
        self.tally[:WAITING] = 0
        self.tally[[SCALED, FIRST_ANCHOR, LAST_ANCHOR]] = scaled, -1, -1
        self.held = self._refined = 0  # how many of the first placed are given, and how many have been refined
        self.undecided: dict[int, tuple[complex, complex]] = {}

    def _act(self, action: int, station: int = 0) -> int:
        return int(self._kernel(action, self.mesh, self.state, self.loci, station))

    def place(self, station: int, point: complex) -> None:
        self.loci.found[0] = point
        self._act(growth.PLACE, station)

    def place_all(self, stations: Ints, points: Points) -> None:
        for station, point in zip(stations.tolist(), points.tolist(), strict=True):
            self.place(station, point)

    def grow(self) -> None:
        """Place every station that can be. Those left with two positions are in `undecided`."""
        retried_at = self.tally[PLACED] if not self.undecided else -1
        while True:
            grade = self._act(growth.GROW)
            if grade == STRAINED:
                self.refine_latest()
            elif grade != NOWHERE:
                if grade == CONFLICTING and self.tally[PLACED] >= max(self._refined, self.held) + _LEAST_PROGRESS:
                    self.refine_latest()
                self.decide(int(self.state.after[len(self.position) + grade]))
            elif self.undecided and self.tally[PLACED] > retried_at:
                retried_at, waiting, self.undecided = self.tally[PLACED], self.undecided, {}
                for station in waiting:
                    if np.isnan(self.position[station]):
                        self.decide(station)
            else:
                self.undecided = {key: both for key, both in self.undecided.items() if np.isnan(self.position[key])}
                return

    def refine_latest(self) -> None:
        """Each refinement is followed by progress in proportion to its size, so that the time stays linear."""
        count, front = int(self.tally[PLACED]), int(self.tally[WAITING:].sum())
        progress = max(_LEAST_PROGRESS, front)
        size = max(2 * (count - self._refined), 8 * progress)
        refine(self.mesh, self.state, self.placed[max(self.held, count - size) :])
        self._refined, self.tally[ALLOWANCE] = count, progress

    def decide(self, station: int) -> None:
        """Place one station if it can be, trying both sides of an ambiguity."""
        grade, points = self._act(growth.LOCATE, station), self.loci.found.tolist()
        self._act(growth.SET_ASIDE, station)
        if grade < AMBIGUOUS:
            return self.place(station, points[0])
        if grade == NOWHERE:
            return
        for depth in _DEPTHS:
            outcomes = [self._try(station, point, depth, []) for point in points]
            for point, (cost, checked), (other, _) in zip(points, outcomes, outcomes[::-1], strict=True):
                if checked and cost + DECISIVE < other:
                    return self.place(station, point)
        if grade == CONFLICTING:  # no position fits, so take the best and leave the blunder to the adjustment's tests
            self.tally[MISFITS] += 1
            return self.place(station, points[0])
        self.undecided[station] = points[0], points[1]

    def _waiting_neighbours(self, station: int) -> list[int]:
        others = self.mesh.to[self.mesh.start[station] : self.mesh.start[station + 1]]
        return list(others[np.isnan(self.position[others]) & ~self.state.barred[others]].tolist())

    def _try(self, station: int, point: complex, depth: int, earlier: list[int]) -> tuple[float, bool]:
        """The least misfit that the stations beyond can have if this one is here, and whether any checked it."""
        mesh, state = self.mesh, self.state
        legs = np.arange(mesh.start[station], mesh.start[station + 1])
        bundles = mesh.bundle[np.r_[legs, mesh.twin[legs]]]
        saved = state.orientation[bundles], self.tally.copy()
        self.loci.found[0] = point
        self._act(growth.PUT, station)
        cost, checked, options = 0.0, False, []
        fresh = self._waiting_neighbours(station)[:_WIDTH]
        front = [other for other in dict.fromkeys(fresh + earlier) if other != station][:_WIDTH]
        for other in front if depth > 1 else fresh:
            grade = self._act(growth.LOCATE, other)
            if other in fresh:
                cost = max(cost, float(self.loci.score[0]))
                checked |= grade < UNCHECKED
            if grade <= AMBIGUOUS and depth > 1:
                points = self.loci.found[: 1 + (grade == AMBIGUOUS)].tolist()
                options.append((len(points), other not in fresh, self._gap(other), other, points))
        if options and cost < 2 * DECISIVE:
            *_, other, points = min(options)
            beyond, also = min(self._try(other, each, depth - 1, front) for each in points)
            cost, checked = max(cost, beyond), checked or also
        state.orientation[bundles], self.tally[:] = saved
        self.position[station] = complex(np.nan, np.nan)
        return cost, checked

    def _gap(self, station: int) -> int:
        """The fewest stations left around any placed neighbour. Closing such a ring is the nearest check."""
        others = self.mesh.to[self.mesh.start[station] : self.mesh.start[station + 1]]
        return min(len(self._waiting_neighbours(other)) for other in others[np.isfinite(self.position[others])][:4])
