"""The datum defect of each connected part: the shifts, rotations and scale that its observations do not notice.

On the ellipsoid few such motions go exactly unnoticed, as plumb lines converge. So they are sought in a flattened copy
of each part, where a motion is either noticed or not, and then applied to the real one.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bignet._jit import Floats, Ints, in_parallel
from bignet.datum.ties import ties
from bignet.equations.problem import Problem
from bignet.equations.unknowns import OBSERVES, Unknowns
from bignet.geodesy.space import Plane
from bignet.linalg.graphs.connection import parts_joined
from bignet.linalg.indexing import group_by
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.kinds import CODE, KINDS

# The motions of a part joined in plan. After those of all such parts comes one rise for each part joined in height.
_MOTIONS = ("shift", "shift", "rotate", "change scale", "tilt", "tilt")
_FLAT_KIND = {"longitude": "x", "latitude": "y"}
_NULL = 1e-12
_SAMPLE = 20_000
_RUN = 1 << 16


class PartDefect(NamedTuple):
    stations: Ints
    motions: Ints
    mixtures: Floats  # motions × defect
    words: str


class Defect:
    def __init__(self, problem: Problem, unknowns: Unknowns, geometry: Geometry) -> None:
        ends, kind = ties(problem)
        count, self._observed = len(geometry.xyz), unknowns.observed
        self.parts, self.part = parts_joined(count, ends)
        self._plans, self._plan = parts_joined(count, ends[OBSERVES[kind, 0]])
        self._heights, self._height = parts_joined(count, ends[OBSERVES[kind, 2]])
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
        sets = -1 - np.arange(len(kind))  # a prior's direction is alone in its set, so it only joins
        sets[: problem.tables.observations.enabled.sum()] = unknowns.set_of[problem.tables.observations.enabled]
        flattened, free = Geometry.at(Plane(), flat, np.zeros((count, 3))), motions[unknowns.free.ravel()]
        # Only the observation of a single station notices a shift. So once a sample notices all else, it is enough.
        sample = np.flatnonzero((ends[:, 1] < 0) | (np.arange(len(kind)) % (1 + len(kind) // _SAMPLE) == 0))
        for rows in (sample, slice(None)):
            self.found = self._null_spaces(
                held.T @ held + _noticed(flattened, ends[rows], kind[rows], sets[rows], motions), free
            )
            self.only_shifts = all(each.words == "can shift" for each in self.found)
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
        matrix = scipy.sparse.csr_array(entries, shape=(3 * len(motions), 6 * self._plans + self._heights))
        matrix.eliminate_zeros()
        return matrix

    def _null_spaces(self, noticed: Any, free_motions: Any) -> list[PartDefect]:
        moving = scipy.sparse.csr_array(free_motions.T @ free_motions)
        owner = np.zeros(moving.shape[0], np.int32)
        owner[6 * self._plan[:, None] + np.arange(6)] = self.part[:, None]
        owner[6 * self._plans + self._height] = self.part
        real = np.flatnonzero(moving.diagonal() + noticed.diagonal() > _NULL)
        (start, grouped), (first, stations) = group_by(owner[real], self.parts, real), group_by(self.part, self.parts)
        noticed, moving = (scipy.sparse.csr_array(matrix)[grouped][:, grouped] for matrix in (noticed, moving))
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
                words = self._words(grouped[own], mixtures)
                found.append(PartDefect(stations[first[k] : first[k + 1]], grouped[own], mixtures, words))
        return found

    def _words(self, motions: Ints, mixtures: Floats) -> str:
        """A rotation about a held station is a rotation and a shift, so name only what adds to the rank."""
        names = np.where(motions < 6 * self._plans, np.array(_MOTIONS)[motions % 6], "shift")
        words, seen, rank = [], np.zeros(len(names), np.bool_), 0
        for word in ("tilt", "rotate", "change scale", "shift"):
            seen |= names == word
            rank, before = np.linalg.matrix_rank(np.linalg.qr(mixtures)[0][seen], 1e-6) if seen.any() else 0, rank
            words += [word] * int(rank > before)
        return "can " + " and ".join(words)

    def fields(self, geometry: Geometry) -> Floats:
        """The unnoticed motions on each station's own axes: defect × stations × 3. Parts share the first index."""
        flat = np.einsum("nij,nj->ni", self._frame, geometry.xyz - self._origin)
        motions = geometry.axes @ self._frame.transpose(0, 2, 1) @ self._flat_motions(flat)
        motions[~self._rigid, :, 6] = 0.0, 0.0, 1.0  # levelling alone rises along each plumb line
        motions[~self._tilts, 2, :6] = 0.0
        matrix = self._as_matrix(motions)
        mixtures = np.zeros((matrix.shape[1], max(each.mixtures.shape[1] for each in self.found)))
        for each in self.found:
            mixtures[each.motions, : each.mixtures.shape[1]] = each.mixtures
        return np.ascontiguousarray((matrix @ mixtures).T).reshape(mixtures.shape[1], -1, 3)


def _means(part: Ints, values: Floats) -> Floats:
    """For each row, the mean of its part's rows."""
    return (np.column_stack([np.bincount(part, column) for column in values.T]) / np.bincount(part)[:, None])[part]


def _noticed(flat: Geometry, ends: Ints, kind: Ints, sets: Ints, motions: Any) -> Any:
    """(A G)ᵀ(A G) for the motions G and the design A, with rows of equal weight and orientations eliminated."""

    def product(piece: tuple[int, Ints]) -> Any:
        own, members = KINDS[piece[0]], piece[1]
        at = np.ascontiguousarray(ends[members, : own.ends])
        partials = MODELS[_FLAT_KIND.get(own.name, own.name)](Plane(), flat, at, np.zeros((len(at), 3)))[1]
        columns = np.broadcast_to((3 * at[:, None, :, None] + np.arange(3, dtype=np.int32)), partials.shape)
        rows = np.nan_to_num(partials).reshape(-1, 3 * own.ends)
        entries = rows.ravel(), columns.ravel(), np.arange(0, rows.size + 1, rows.shape[1])
        change = scipy.sparse.csr_array(entries, shape=(len(rows), motions.shape[0])) @ motions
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
