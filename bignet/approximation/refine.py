"""A robust adjustment on the map of some placed stations, which keeps errors from building up."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from bignet._jit import Floats, Ints
from bignet.approximation.chart import Points
from bignet.approximation.growth import SCALED, State
from bignet.approximation.mesh import Mesh
from bignet.approximation.votes import wrapped
from bignet.linalg.indexing import spans

_ITERATIONS = 8
_BLUNDER = 30.0  # sigmas at which an observation has half its weight
_DAMPING = 1e-12  # enough for a local frame, which nothing holds


class Pull(NamedTuple):
    """Where some of the stations should be, and the sigma of that."""

    stations: Ints
    targets: Points
    sigma: float


def legs_of(start: Ints, rows: Ints) -> Ints:
    return spans(start[rows], start[rows + 1] - start[rows])


def refine(mesh: Mesh, state: State, stations: Ints, pull: Pull | None = None) -> None:
    """Move these stations and turn the bundles that see them. All other stations are held."""
    if not len(stations):
        return
    problem = _Problem(mesh, state, np.sort(stations), pull or Pull(stations[:0], np.empty(0, complex), 1.0))
    misclosure = problem.misclosures()
    for _ in range(_ITERATIONS):
        root = 1 / np.sqrt(1 + (misclosure / _BLUNDER) ** 2)
        design = problem.design(root)
        normal = (design.T @ design).tocsc()
        normal += scipy.sparse.diags_array(_DAMPING * normal.diagonal() + 1e-20)
        try:
            factor = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return
        step, before = factor.solve(design.T @ (-root * misclosure)), misclosure
        if not np.isfinite(step).all():
            return
        problem.move(step)
        for _ in range(10):
            if _cost(misclosure := problem.misclosures()) <= _cost(before):
                break
            step /= 2
            problem.move(-step)
        else:
            return problem.move(-step)
        if abs(misclosure - before).max(initial=0) < 1:
            return


def _cost(misclosure: Floats) -> float:
    return float(np.log1p((misclosure / _BLUNDER) ** 2).sum())


class _Problem:
    def __init__(self, mesh: Mesh, state: State, stations: Ints, pull: Pull) -> None:
        self.mesh, self.state, self.stations, self.pull = mesh, state, stations, pull
        out = self._usable(legs_of(mesh.start, stations))
        legs = np.union1d(out, mesh.twin[out])
        self.lengths = legs[(legs < mesh.twin[legs]) & np.isfinite(mesh.length[legs]) & bool(state.tally[SCALED])]
        bundles = np.unique(mesh.bundle[legs])
        bundles = bundles[np.isfinite(state.orientation[bundles])]
        self.rays = self._usable(legs_of(mesh.bundle_start, bundles))
        self.bundles = bundles[np.isnan(state.north[bundles])]

    def _arms(self, legs: Ints) -> Points:
        return self.state.position[self.mesh.to[legs]] - self.state.position[self.mesh.to[self.mesh.twin[legs]]]

    def _usable(self, legs: Ints) -> Ints:
        return legs[abs(self._arms(legs)) > 0]

    def misclosures(self) -> Floats:
        """In sigmas."""
        mesh, lengths, rays = self.mesh, self.lengths, self.rays
        turned = np.angle(self._arms(rays)) - self.state.orientation[mesh.bundle[rays]] - mesh.reading[rays]
        pulled = (self.state.position[self.pull.stations] - self.pull.targets) / self.pull.sigma
        stretched = (abs(self._arms(lengths)) - mesh.length[lengths]) / mesh.length_sigma[lengths]
        return np.r_[stretched, wrapped(turned) / mesh.reading_sigma[rays], pulled.real, pulled.imag]

    def design(self, scale: Floats) -> scipy.sparse.csr_array:
        """The columns are north and east of each station, then the orientations."""
        mesh, lengths, rays, pull = self.mesh, self.lengths, self.rays, self.pull
        along, across, legs = self._arms(lengths), self._arms(rays), np.r_[lengths, rays]
        gradient = np.r_[
            along / (abs(along) * mesh.length_sigma[lengths]), 1j / (across.conj() * mesh.reading_sigma[rays])
        ]
        row, count = np.arange(len(scale)), 2 * len(self.stations)
        entries = []
        for rows, ends, own in (
            (row[: len(legs)], mesh.to[legs], gradient),
            (row[: len(legs)], mesh.to[mesh.twin[legs]], -gradient),
            (row[len(legs) :], np.tile(pull.stations, 2), np.repeat([1, 1j], len(pull.stations)) / pull.sigma),
        ):
            free, column = _among(self.stations, ends)
            entries += [(rows[free], 2 * column, own.real[free]), (rows[free], 2 * column + 1, own.imag[free])]
        free, column = _among(self.bundles, mesh.bundle[rays])
        entries.append((len(lengths) + free, count + column, -1 / mesh.reading_sigma[rays[free]]))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array((values * scale[rows], (rows, columns)), (len(row), count + len(self.bundles)))

    def move(self, step: Floats) -> None:
        count = 2 * len(self.stations)
        self.state.position[self.stations] += step[:count:2] + 1j * step[1:count:2]
        self.state.orientation[self.bundles] += step[count:]


def _among(ordered: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Which of the wanted are there, and where."""
    place = np.searchsorted(ordered, wanted)
    found = np.flatnonzero(np.append(ordered, -1)[place] == wanted)
    return found, place[found]
