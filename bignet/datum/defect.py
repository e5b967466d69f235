"""The datum defect of each connected part: the shifts, rotations and scale that its observations do not notice.

On the ellipsoid few such motions go exactly unnoticed, as plumb lines converge. So they are sought in a flattened copy
of each part, where a motion is either noticed or not, and then applied to the real one.

With estimated velocities each motion has a twin: the same motion at a steady rate.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bignet._jit import Flags, Floats, Ints, in_parallel
from bignet.datum.witnesses import Witnesses, witnesses
from bignet.equations.problem import Problem
from bignet.equations.unknowns import OBSERVES, Unknowns
from bignet.geodesy.space import Plane
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import group_by
from bignet.models.geometry import Geometry
from bignet.models.rates import RATE_AXIS, rate_partials
from bignet.models.registry import MODELS
from bignet.network.kinds import CODE, KINDS

# The motions of a part joined in plan. After those of all such parts comes one rise for each part joined in height.
_MOTIONS = ("shift", "shift", "rotate", "change scale", "tilt", "tilt")
_STEADY = {"shift": "drift", "rotate": "spin", "change scale": "keep changing scale", "tilt": "keep tilting"}
_FLAT_KIND = {"longitude": "x", "latitude": "y"}
_NULL = 1e-12
_SAMPLE = 20_000
_RUN = 1 << 16


class PartDefect(NamedTuple):
    stations: Ints
    motions: Ints
    mixtures: Floats  # motions × defect
    words: str
    rates: int  # how many of the mixtures, the last ones, change velocities


class Defect:
    def __init__(self, problem: Problem, unknowns: Unknowns, geometry: Geometry) -> None:
        seen = witnesses(problem, unknowns)
        ends, kind = seen.ends, seen.kind
        self._with_rates = unknowns.velocities is not None
        count, self._observed = len(geometry.xyz), unknowns.observed
        self.parts, self.part = connected(count, ends)
        self._plans, self._plan = connected(count, ends[OBSERVES[kind, 0]])
        self._heights, self._height = connected(count, ends[OBSERVES[kind, 2]])
        spatial = ends[OBSERVES[kind].all(1), 0]
        self._tilts, self._rigid = (np.isin(part, part[spatial]) for part in (self._plan, self._height))

        self._origin = _means(self.part, geometry.xyz)
        offset = geometry.xyz - self._origin
        order = np.lexsort((np.linalg.norm(offset, axis=1), self.part))
        central = order[np.searchsorted(self.part[order], np.arange(self.parts))]
        self._frame = geometry.axes[central][self.part]
        flat = np.einsum("nij,nj->ni", self._frame, offset)
        self._centre = _means(self._plan, flat)
        self._radius = np.sqrt(_means(self._plan, (flat - self._centre) ** 2).sum(1, keepdims=True)) + 1e-3

        motions = self._as_matrix(self._flat_motions(flat))
        held = motions[(unknowns.observed & ~unknowns.free).ravel()]
        flattened, free = Geometry.at(Plane(), flat, np.zeros((count, 3))), motions[unknowns.free.ravel()]
        rated = free[:0]
        if unknowns.velocities:
            self._carried = _years_carried(unknowns, seen)
            held, free, rated = _with_rates(motions, unknowns, self._carried)
        # Only the observation of a single station notices a shift. So once a sample notices all else, it is enough.
        is_sampled = np.arange(len(kind)) % (1 + len(kind) // _SAMPLE) == 0
        sample = np.flatnonzero((ends[:, 1] < 0) | (RATE_AXIS[kind] >= 0) | is_sampled)
        for rows in (sample, slice(None)):
            self.found = self._null_spaces(held.T @ held + _noticed(flattened, seen.take(rows), motions), free, rated)
            self.only_shifts = all(each.words in ("can shift", "can drift and shift") for each in self.found)
            if self.only_shifts or len(sample) == len(kind):
                break
        self.size = sum(each.mixtures.shape[1] for each in self.found)

    def _flat_motions(self, flat: Floats) -> Floats:
        """Stations × components × (six motions and the rise)."""
        east, north, up = ((flat - self._centre) / self._radius).T
        motions, tilts = np.zeros((len(flat), 3, 7)), self._tilts
        motions[:, 0, 0] = motions[:, 1, 1] = motions[:, 2, 6] = 1.0
        motions[:, 0, 2], motions[:, 1, 2] = north, -east
        motions[:, 0, 3], motions[:, 1, 3], motions[:, 2, 3] = east, north, up * tilts
        motions[:, 1, 4], motions[:, 2, 4] = -up * tilts, north * tilts
        motions[:, 0, 5], motions[:, 2, 5] = up * tilts, -east * tilts
        return motions

    def _as_matrix(self, motions: Floats) -> Any:
        """Sparse, with three rows a station and a column for each motion of each part."""
        own = np.column_stack([6 * self._plan[:, None] + np.arange(6), 6 * self._plans + self._height])
        columns = np.broadcast_to(own[:, None].astype(np.int32), motions.shape)
        entries = (motions * self._observed[:, :, None]).ravel(), columns.ravel(), np.arange(0, motions.size + 1, 7)
        matrix = scipy.sparse.csr_array(entries, shape=(3 * len(motions), self._width))
        matrix.eliminate_zeros()
        return matrix

    @property
    def _width(self) -> int:
        return 6 * self._plans + self._heights

    def _null_spaces(self, noticed: Any, free_motions: Any, velocity_motions: Any) -> list[PartDefect]:
        rated = scipy.sparse.csr_array(velocity_motions.T @ velocity_motions)
        moving = scipy.sparse.csr_array(free_motions.T @ free_motions + rated)
        owner = np.zeros(self._width, np.int32)
        owner[6 * self._plan[:, None] + np.arange(6)] = self.part[:, None]
        owner[6 * self._plans + self._height] = self.part
        owner = np.resize(owner, moving.shape[0])
        is_real = moving.diagonal() + noticed.diagonal() > _NULL
        is_real[self._width :] &= rated.diagonal()[self._width :] > _NULL  # a part without velocities has no rates
        real = np.flatnonzero(is_real)
        (start, grouped), (first, stations) = group_by(owner[real], self.parts, real), group_by(self.part, self.parts)
        noticed, moving, rated = (
            scipy.sparse.csr_array(each)[grouped][:, grouped] for each in (noticed, moving, rated)
        )
        found = []
        for k in np.flatnonzero(np.diff(start)):
            own = slice(start[k], start[k + 1])
            block = noticed[own, own].toarray()
            scale = 1 / np.sqrt(np.where(np.diag(block) > _NULL**1.5, np.diag(block), 1.0))
            values, vectors = np.linalg.eigh(block * np.outer(scale, scale))
            unnoticed = np.linalg.qr(scale[:, None] * vectors[:, values < _NULL])[0]
            # In a part of very few stations some mixtures move nothing at all.
            sizes, vectors = np.linalg.eigh(unnoticed.T @ (moving[own, own] @ unnoticed))
            if (moves := sizes > 1e-9 * max(1.0, sizes.max(initial=0))).any():
                mixtures = unnoticed @ vectors[:, moves] / np.sqrt(sizes[moves])
                rates = 0
                if self._with_rates:  # set apart the mixtures that change no velocity
                    sizes, vectors = np.linalg.eigh(mixtures.T @ (rated[own, own] @ mixtures))
                    changes = sizes > 1e-11
                    mixtures, rates = mixtures @ vectors / np.sqrt(np.where(changes, sizes, 1.0)), int(changes.sum())
                words = self._words(grouped[own], mixtures)
                found.append(PartDefect(stations[first[k] : first[k + 1]], grouped[own], mixtures, words, rates))
        return found

    def _words(self, motions: Ints, mixtures: Floats) -> str:
        """A rotation about a held station is a rotation and a shift, so name only what adds to the rank."""
        steady, motions = np.divmod(motions, self._width)
        names = np.where(motions < 6 * self._plans, np.array(_MOTIONS)[motions % 6], "shift")
        words, seen, rank = [], np.zeros(len(names), np.bool_), 0
        for is_steady, word in itertools.product((1, 0), ("tilt", "rotate", "change scale", "shift")):
            seen |= (names == word) & (steady == is_steady)
            rank, before = np.linalg.matrix_rank(np.linalg.qr(mixtures)[0][seen], 1e-6) if seen.any() else 0, rank
            words += [_STEADY[word] if is_steady else word] * int(rank > before)
        return "can " + " and ".join(words)

    def motions(self, geometry: Geometry) -> Floats:
        """The unnoticed motions on each station's own axes: defect × stations × 3. Parts share the first index.

        With velocities the last axis has six, for each station's coordinates and then its velocity.
        """
        flat = np.einsum("nij,nj->ni", self._frame, geometry.xyz - self._origin)
        motions = geometry.axes @ self._frame.transpose(0, 2, 1) @ self._flat_motions(flat)
        motions[~self._rigid, :, 6] = 0.0, 0.0, 1.0  # levelling alone rises along each plumb line
        motions[~self._tilts, 2, :6] = 0.0
        matrix = self._as_matrix(motions)
        depth, width = max(each.mixtures.shape[1] for each in self.found), self._width
        mixtures = np.zeros((width * (1 + self._with_rates), depth))
        for each in self.found:
            mixtures[each.motions, : each.mixtures.shape[1]] = each.mixtures
        moved = np.ascontiguousarray((matrix @ mixtures[:width]).T).reshape(depth, -1, 3)
        if not self._with_rates:
            return moved
        rate = (matrix @ mixtures[width:]).T.reshape(depth, -1, 3)
        return np.concatenate([moved + self._carried * rate, rate], axis=2)

    def fields(self, geometry: Geometry) -> Floats:
        """As `motions`, to be the datum's constraints: one that changes velocities constrains those alone."""
        fields = self.motions(geometry)
        for each in self.found if self._with_rates else ():
            count = each.mixtures.shape[1]
            fields[count - each.rates : count, each.stations, :3] = fields[: count - each.rates, each.stations, 3:] = 0
        return fields


def _years_carried(unknowns: Unknowns, seen: Witnesses) -> Floats:
    """A station without a velocity of its own goes to where a steady motion had taken it when it was observed."""
    years = np.zeros((len(unknowns.free) + 1, 3))
    for axis in range(3):
        rows = OBSERVES[seen.kind, axis] & (RATE_AXIS[seen.kind] < 0)
        years[seen.ends[rows], axis] = seen.years[rows, None]
    return years[:-1] * (unknowns.velocity_extras() < 0)


def _with_rates(motions: Any, unknowns: Unknowns, carried: Floats) -> tuple[Any, Any, Any]:
    """The motions and their rates, on what is held, on the free coordinates, and on the estimated velocities."""
    assert unknowns.velocities

    def on(chosen: Flags, of_motion: float, of_rate: Any) -> Any:
        rows = motions[chosen.ravel()]
        rate = scipy.sparse.diags_array(np.broadcast_to(of_rate, chosen.shape)[chosen]) @ rows
        return scipy.sparse.hstack([of_motion * rows, rate], "csr")

    observed = unknowns.observed
    held = scipy.sparse.vstack([on(observed & ~unknowns.free, 1, 0.0), on(observed & unknowns.velocities.held, 0, 1.0)])
    return held, on(unknowns.free, 1, carried), on(unknowns.velocities.of >= 0, 0, 1.0)


def _means(part: Ints, values: Floats) -> Floats:
    """For each row, the mean of its part's rows."""
    return (np.column_stack([np.bincount(part, column) for column in values.T]) / np.bincount(part)[:, None])[part]


def _noticed(flat: Geometry, seen: Witnesses, motions: Any) -> Any:
    """(A G)ᵀ(A G) for the motions G and the design A, with rows of equal weight and orientations eliminated."""
    ends, kind, sets = seen.ends, seen.kind, seen.sets

    def product(piece: tuple[int, Ints]) -> Any:
        own, members = KINDS[piece[0]], piece[1]
        at = np.ascontiguousarray(ends[members, : own.ends])
        partials = MODELS[_FLAT_KIND.get(own.name, own.name)](Plane(), flat, at, np.zeros((len(at), 3)))[1]
        if RATE_AXIS[piece[0]] >= 0:
            partials = rate_partials(RATE_AXIS[piece[0]], at)
        columns = np.broadcast_to((3 * at[:, None, :, None] + np.arange(3, dtype=np.int32)), partials.shape)
        rows = np.nan_to_num(partials).reshape(-1, 3 * own.ends)
        entries = rows.ravel(), columns.ravel(), np.arange(0, rows.size + 1, rows.shape[1])
        change = scipy.sparse.csr_array(entries, shape=(len(rows), motions.shape[0])) @ motions
        if seen.sees.shape[1] > 1 or not seen.sees[members].all():
            factors = seen.sees[members].repeat(own.size, 0).T
            change = scipy.sparse.hstack([scipy.sparse.diags_array(each) @ change for each in factors], "csr")
        size = np.linalg.norm(rows, axis=1)
        if own.name == "direction":
            _, first, which = np.unique(sets[members], return_index=True, return_inverse=True)
            change, size = change - change[first[which]], size + size[first[which]]
        change = scipy.sparse.diags_array(1 / np.where(size > 0, size, 1.0)) @ change
        return change.T @ change

    pieces = []
    for code in np.unique(kind).tolist():
        members = np.flatnonzero(kind == code)
        count = 1 if code == CODE["direction"] else -(-len(members) // _RUN)  # a set must stay whole
        pieces += [(code, part) for part in np.array_split(members, count)]
    return sum(in_parallel(product, pieces))
