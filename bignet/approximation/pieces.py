"""Pieces of a network that no known station starts: each is built in a frame of its own, and then fitted to the map.

That solves traverses without orientation, chains of free stations, Hansen's problem and free networks.
"""

from typing import NamedTuple

import numpy as np

from bignet._jit import Flags, Ints
from bignet.approximation.chart import Points
from bignet.approximation.frame import Frame
from bignet.approximation.growth import MISFITS
from bignet.approximation.mesh import RELATIVE_SIGMA, Mesh
from bignet.approximation.refine import Pull, legs_of, refine
from bignet.approximation.votes import wrapped
from bignet.linalg.graphs.connection import spread
from bignet.linalg.indexing import owners

_UNSCALED_M = 1000.0  # the length of the first line of a piece without distances
_LARGE, _MOST_FAILURES = 100, 3  # a station that was in vain in 3 pieces of 100 legs joins no more
_PAIRS_TRIED = 24


class _Piece(NamedTuple):
    stations: Ints
    points: Points  # on the map if it is fitted
    fitted: bool
    misfit: float  # relative to its size
    faults: int


def locate_all(mesh: Mesh, known: Points, part: Ints, loose: Flags) -> Frame:
    """The map with all stations that can be placed. `loose` says which parts may be shifted and turned at will."""
    given = np.flatnonzero(np.isfinite(known))
    chart = Frame(mesh)
    chart.place_all(given, known[given])
    chart.held = len(given)
    chart.grow()
    if len(chart.placed) < len(known):
        pieces = _Pieces(chart, part, loose)
        while pieces.sweep():
            pass
    if chart.tally[MISFITS]:
        chart.refine_latest()
    return chart


class _Pieces:
    def __init__(self, chart: Frame, part: Ints, loose: Flags) -> None:
        self.chart, self.mesh, self.part, self.loose = chart, chart.mesh, part, loose.copy()
        self.local = Frame(chart.mesh, chart.position)
        self.at = owners(self.mesh.start)

    def _seeds(self) -> Ints:
        """Legs to start from: those with a distance and readings first, and outwards from what is placed."""
        mesh, missing = self.mesh, np.isnan(self.chart.position)
        legs = np.flatnonzero((self.at < mesh.to) & (missing[self.at] | missing[mesh.to]))
        hops, pairs = np.where(missing, np.nan, 0.0)[:, None], np.column_stack([self.at[legs], mesh.to[legs]])
        spread(hops, pairs, np.zeros((len(legs), 1)))
        sighting = np.diff(mesh.bundle_start)[mesh.bundle] > 1
        readings = sighting[legs].astype(int) + sighting[mesh.twin[legs]]
        hopeful = np.isfinite(hops[self.at[legs], 0]) | self.loose[self.part[self.at[legs]]]
        hopeful &= np.isfinite(mesh.length[legs]) | (readings > 0)
        order = np.lexsort((missing[pairs].sum(1), -readings, np.isnan(mesh.length[legs])))
        return legs[order[hopeful[order]]]

    def sweep(self) -> bool:
        """Try every seed once, and say whether anything was placed."""
        chart, barred, before = self.chart, self.local.state.barred, len(self.chart.placed)
        failed_in, failures = np.full((2, len(barred)), -1), np.zeros(len(barred), np.int64)
        largest: dict[int, _Piece] = {}
        barred[:] = False
        for leg in self._seeds().tolist():
            a, b = self.at[leg], self.mesh.to[leg]
            tried = failed_in[int(np.isnan(self.mesh.length[leg]))]
            if (
                tried[a] == tried[b] >= 0
                or barred[a]
                or barred[b]
                or np.isfinite(chart.position[a] + chart.position[b])
            ):
                continue
            piece = self._build(leg)
            if piece.fitted:
                self._adopt(piece)
                continue
            tried[piece.stations] = leg
            if (self.mesh.start[piece.stations + 1] - self.mesh.start[piece.stations]).sum() > _LARGE:
                failures[piece.stations] += 1
                barred[piece.stations] = failures[piece.stations] >= _MOST_FAILURES
            part = int(self.part[a])
            if self.loose[part] and (part not in largest or len(piece.stations) > len(largest[part].stations)):
                largest[part] = piece
        if len(chart.placed) == before:
            started = np.bincount(self.part[chart.placed], minlength=len(self.loose))
            for part, piece in largest.items():
                if started[part] == np.isfinite(chart.position[piece.stations]).sum() < 2:
                    self._adopt(piece)
        return len(chart.placed) > before

    def _adopt(self, piece: _Piece) -> None:
        new = np.isnan(self.chart.position[piece.stations])
        self.chart.place_all(piece.stations[new], piece.points[new])
        self.chart.tally[MISFITS] += piece.faults
        self.chart.grow()

    def _start(self, leg: int) -> None:
        local, length = self.local, self.mesh.length[leg]
        local.clear(scaled=bool(np.isfinite(length)))
        local.place(int(self.at[leg]), 0j)
        local.place(int(self.mesh.to[leg]), complex(length if np.isfinite(length) else _UNSCALED_M))
        local.grow()
        if np.isfinite(self.chart.position[local.placed]).sum() == 1:
            # Its distance from the one known station may now place a second, which was out of reach before.
            seen = np.unique(self.mesh.to[legs_of(self.mesh.start, local.placed)])
            for station in seen[np.isfinite(self.chart.position[seen]) & np.isnan(local.position[seen])].tolist():
                local.decide(station)
            local.grow()

    def _build(self, leg: int) -> _Piece:
        local = self.local
        self._start(leg)
        if len(local.placed) > 2 or not local.undecided:
            return self._fit(leg)
        # Distances alone leave the first triangle's side open. Build both mirror images, and see which fits.
        station = max(local.undecided, key=lambda key: self._strength(local.undecided[key]))
        images = []
        for point in local.undecided[station]:
            self._start(leg)
            local.place(station, point)
            local.grow()
            images.append(self._fit(leg))
        best, other = sorted(images, key=lambda piece: (not piece.fitted, piece.misfit, piece.faults))
        clear = other.misfit > 10 * max(best.misfit, RELATIVE_SIGMA) or other.faults > 2 * best.faults + 2
        return best._replace(fitted=best.fitted and clear)

    @staticmethod
    def _strength(images: tuple[complex, complex]) -> float:
        return abs(images[0] - images[1]) / (abs(images[0]) + 1)

    def _fit(self, leg: int) -> _Piece:
        """Bring the local frame to the map, as far as known stations, azimuths and distances say how."""
        mesh, local = self.mesh, self.local
        stations, faults = local.placed.copy(), int(local.tally[MISFITS])
        anchors = stations[np.isfinite(self.chart.position[stations])]
        own, there = local.position[anchors], self.chart.position[anchors]
        legs = legs_of(mesh.start, stations)
        bundles = mesh.bundle[legs]
        arms = abs(local.position[mesh.to[legs]] - local.position[self.at[legs]])
        scales, turns = mesh.length[legs] / arms, mesh.north[bundles] - local.state.orientation[bundles]
        scales, turns = scales[np.isfinite(scales)], turns[np.isfinite(turns)]
        scale = np.median(scales) if len(scales) else 1.0
        turn = turns[0] + np.median(wrapped(turns - turns[0])) if len(turns) else 0.0
        factor, fitted = scale * np.exp(1j * turn), bool(len(anchors) and len(scales) and len(turns))
        if (by_anchors := _similarity(own, there)) is not None:
            factor, fitted = by_anchors * (scale / abs(by_anchors) if len(scales) else 1.0), True
        shift = _middle(there - factor * own) if len(anchors) else 0j
        local.position[stations] = factor * local.position[stations] + shift
        local.state.orientation[np.unique(bundles)] += np.angle(factor)
        misfit, gaps = 0.0, abs(local.position[anchors] - there)
        if by_anchors is not None:
            misfit = float(gaps.mean() / abs(there - there.mean()).max())
            sigma = RELATIVE_SIGMA * abs(factor) * np.nanmedian(arms)
            if gaps.max() > 10 * sigma:  # bend it to the known stations, or short lines to them would be far out
                refine(mesh, local.state, stations, Pull(anchors, there, float(max(sigma, np.median(gaps) / 300))))
                faults += 1
        return _Piece(stations, local.position[stations], fitted, misfit, faults)


def _middle(points: Points) -> complex:
    return complex(np.median(points.real), np.median(points.imag))


def _similarity(own: Points, there: Points) -> complex | None:
    """The turn and scale from one to the other. Of those that distant pairs give, the one that suits most points."""
    if len(own) < 2:
        return None
    first = np.arange(0, len(own), -(-len(own) // _PAIRS_TRIED))
    by_distance = np.argsort(-abs(own[first, None] - own), axis=1)[:, : min(2, len(own) - 1)]
    first, second = first.repeat(by_distance.shape[1]), by_distance.ravel()
    factors = (there[second] - there[first]) / (own[second] - own[first])
    gaps = abs(factors[:, None] * (own - own[first, None]) - (there - there[first, None]))
    cost = np.where(abs(factors) > 0, np.sqrt(gaps).sum(1), np.nan)
    return complex(factors[np.nanargmin(cost)]) if np.isfinite(cost).any() else None
