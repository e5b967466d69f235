"""Where to look in a network that is too large to judge at once."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.special import chdtri

from bignet._jit import Flags, Floats, Ints, begun
from bignet.cleaning.series import series_labels
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import group_by, spans
from bignet.network.kinds import KINDS
from bignet.network.tables import Observations
from bignet.solving.fit import RowTests

_HUB_LINES = 24  # a station with more neighbours is not on the way to anything near
_STATIONS = 20  # in a neighbourhood, once it has the first ring
_OBSERVES = {axis: np.array(["enu"[axis] in kind.observes for kind in KINDS]) for axis in (1, 2)}


class Graph:
    """The observations at each station."""

    def __init__(self, observations: Observations, held: Flags) -> None:
        self.ends, self.size, self._enabled = observations.ends, observations.size, observations.enabled
        self._kind, self._held, self._stations = observations.kind, held, len(held)
        self._series: dict[int, Callable[[], tuple[Ints, Ints]]] = {}

    @cached_property
    def _lists(self) -> tuple[Ints, Ints]:
        row, end = np.nonzero((self.ends >= 0) & self._enabled[:, None])
        return group_by(self.ends[row, end], self._stations, row)

    def rows_at(self, stations: Ints) -> Ints:
        start, rows = self._lists
        return np.unique(rows[spans(start[stations], start[stations + 1] - start[stations])]).astype(np.int64)

    def stations_of(self, rows: Ints) -> Ints:
        ends = self.ends[rows]
        return np.unique(ends[ends >= 0])

    def without_hubs(self, stations: Ints) -> Ints:
        start = self._lists[0]
        busy = stations[start[stations + 1] - start[stations] > _HUB_LINES]
        hubs = [each for each in busy[:, None] if len(self.stations_of(self.rows_at(each))) > _HUB_LINES]
        return np.setdiff1d(stations, hubs) if hubs else stations

    def around(self, inner: Ints) -> Ints:
        """All observations of the `inner` stations, and those that close loops with them."""
        stations = self.stations_of(self.rows_at(inner))
        for _ in range(4):
            rows = self.rows_at(self.without_hubs(stations))
            ends = self.ends[rows]
            beyond, ties = np.unique(ends[(ends >= 0) & ~np.isin(ends, stations)], return_counts=True)
            if len(stations) >= _STATIONS or not len(beyond):
                break
            stations = np.union1d(stations, beyond[np.argsort(-ties, kind="stable")[: _STATIONS - len(stations)]])
        return rows[(np.isin(ends, stations) | (ends < 0)).all(1)]

    def in_series(self, rows: Ints) -> Ints:
        """The observations of the lines that are in series with theirs, in plan or in height."""
        found, chosen = [rows], np.zeros(len(self.ends), np.bool_)
        chosen[rows] = True
        for axis, observes in _OBSERVES.items():
            if observes[self._kind[rows]].any():
                owner, label = self._series_along(axis)()
                own = label[chosen[owner]]
                if own.any():
                    found.append(owner[np.isin(label, own[own != 0])])
        return np.unique(np.concatenate(found))

    def between(self, series: Ints) -> Ints:
        """The observations of the loops and spurs that hang between these lines, as opposed to the main network."""
        rest = self._enabled.copy()
        rest[series] = False
        part = connected(self._stations, self.ends.compress(rest, 0))[1]
        own = np.unique(part[self.stations_of(series)])
        smaller = own[np.argsort(np.bincount(part)[own])[:-1]]
        return self.rows_at(np.flatnonzero(np.isin(part, smaller)))

    def expect_series(self) -> None:
        """Begin to find the lines that are in series, which takes a pass over the whole network."""
        for axis in _OBSERVES:
            self._series_along(axis)

    def _series_along(self, axis: int) -> Callable[[], tuple[Ints, Ints]]:
        if axis not in self._series:
            in_use = self._enabled & _OBSERVES[axis][self._kind]
            self._series[axis] = begun(partial(_lines_in_series, self.ends, in_use, self._held[:, axis]), len(in_use))
        return self._series[axis]

    def peaks(self, rows: Ints, severity: Floats) -> Ints:
        """Those of the failing `rows` that are the worst within two lines, worst first. The others may be smear."""
        ends, own = self.ends[rows], severity[rows]
        worst = own
        for _ in range(2):
            at_station = np.zeros(self._stations + 1)
            np.maximum.at(at_station, ends, worst[:, None])
            at_station[-1] = 0.0
            worst = at_station[ends].max(1, initial=0.0)
        found = rows[own >= worst]
        return found[np.argsort(-severity[found], kind="stable")]


def _lines_in_series(ends: Ints, in_use: Flags, is_held: Flags) -> tuple[Ints, Ints]:
    """The observation and the label of each line. An angle has two."""
    rows = np.flatnonzero(in_use)
    angles = rows[ends[rows, 2] >= 0]
    return np.r_[rows, angles], series_labels(np.r_[ends[rows, :2], ends[angles, ::2]], is_held)


def severity(tests: RowTests, significance: float, variance: float) -> Floats:
    """Each observation's test as a multiple of its critical value."""
    return tests.q / (variance * np.r_[1.0, chdtri([1, 2, 3], significance)][tests.dof])


def typical_variance(tests: RowTests) -> float:
    """The variance factor that the median test suggests, which blunders hardly change."""
    sample = slice(None, None, 1 + len(tests.q) // 200_000)
    q, dof = tests.q[sample], tests.dof[sample]
    return float(np.median(q[dof > 0] / chdtri([1, 2, 3], 0.5)[dof[dof > 0] - 1])) if dof.any() else 1.0
