"""Where to look in a network that is too large to judge at once."""

from functools import cached_property

import numpy as np
from scipy.special import chdtri

from bignet._jit import Flags, Floats, Ints
from bignet.linalg.indexing import group_by, spans
from bignet.network.tables import Observations
from bignet.solving.fit import RowTests

_HUB_LINES = 24  # a station with more neighbours is not on the way to anything near
_STATIONS = 20  # in a neighbourhood, once it has the first ring


class Graph:
    """The observations at each station."""

    def __init__(self, observations: Observations, enabled: Flags, stations: int) -> None:
        self.ends, self.size, self._enabled, self._stations = observations.ends, observations.size, enabled, stations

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


def severity(tests: RowTests, significance: float, variance: float) -> Floats:
    """Each observation's test as a multiple of its critical value."""
    return tests.q / (variance * np.r_[1.0, chdtri([1, 2, 3], significance)][tests.dof])


def typical_variance(tests: RowTests) -> float:
    """The variance factor that the median test suggests, which blunders hardly change."""
    sample = slice(None, None, 1 + len(tests.q) // 200_000)
    q, dof = tests.q[sample], tests.dof[sample]
    return float(np.median(q[dof > 0] / chdtri([1, 2, 3], 0.5)[dof[dof > 0] - 1])) if dof.any() else 1.0
