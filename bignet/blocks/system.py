"""The equations of a network in blocks, as the iteration drives them. Only blocks that move are linearised again."""

from typing import NamedTuple

import numpy as np

from bignet._errors import ConvergenceError, counted
from bignet._jit import Floats
from bignet._progress import Phases
from bignet.blocks.block import Reduced, Trial, explain_divergence
from bignet.blocks.coordinator import Coordinator, Files, Solved
from bignet.blocks.layout import with_ancestors
from bignet.blocks.singular import check_geometry, singular_by_weights
from bignet.equations.unknowns import Columns
from bignet.equations.whitened import Estimate
from bignet.geodesy.local_axes import frames_at
from bignet.linalg.conditioning import SINGULAR_EIGENVALUE
from bignet.solving.iteration import LAST_STEP_M, LINEAR_STEP_M, Linearised, Step, advance
from bignet.solving.solver import SUSPECT_EIGENVALUE

_VTPV_ROUNDING = 1e-7
_COORDINATE_ROUNDING_M = 1e-8  # no step will be shorter


class Settled(NamedTuple):
    estimate: Estimate
    places: dict[int, Floats]
    files: Files
    vtpv: float
    condition: float
    reduced: set[int]  # the nodes that were not taken over as they were


class BlockSystem:
    def __init__(
        self, job: Coordinator, start: Estimate, phases: Phases, *, kept: Files | None = None,
        ordered: Files | None = None,
    ) -> None:  # fmt: skip
        """`kept` has the reductions that still hold, and `ordered` those that only lend their order."""
        self.job, self._phases = job, phases
        self._at = self._step_from = start
        self._files, self._ordered = dict(kept or {}), ordered or {}
        self._stale = set(range(len(job.layout.nodes))) - set(kept or ())
        self._is_partial = bool(kept)  # the cost of the kept blocks is not known before the first solve
        self._redone: set[int] = set()
        self._reduced: dict[int, Reduced] = {}
        self._solved: Solved | None = None
        self._moved = np.zeros(len(start.xyz))
        self._geometry_is_sound, self._iteration = False, 1

    def linearise(self, share: float, soften: bool, iteration: int) -> Linearised:
        job, solved = self.job, self._solved
        if solved and share < 1:
            self._at, self._stale = _between(job, self._step_from, solved.estimate, share), set(job.layout.leaves)
        elif solved:
            self._at = solved.estimate
        blocks = [node for node in job.layout.leaves if node in self._stale]
        with self._phases("reduce", f"Iteration {iteration}: reducing {counted(len(blocks), 'block')}"):
            self._reduced = reduced = job.reduce(blocks, self._at, self._ordered | self._files, soften, Trial())
        for node, each in reduced.items():
            self._at.extra[job.sets[node]] = each.extra
            if each.file:
                job.replace(self._files, node, each.file)
        cost = sum(each.cost for each in reduced.values())
        cost += sum(own.vtpv for node, own in (solved.blocks if solved else {}).items() if node not in reduced)
        softened = any(each.softened for each in reduced.values())
        return Linearised(None if self._is_partial and not solved else cost, softened)

    def cost_at(self, estimate: Estimate) -> float:
        self._at, self._stale, self._solved = estimate, set(self.job.layout.leaves), None
        self._is_partial = False
        return self.linearise(0.0, soften=False, iteration=self._iteration).cost or 0.0

    def solve(self, iteration: int, may_be_astray: bool) -> Step | None:
        job, at, phases, self._iteration = self.job, self._at, self._phases, iteration + 1
        stale = with_ancestors(job.layout.nodes, self._stale)
        self._redone |= stale
        with phases("junctions", f"Iteration {iteration}: solving the junctions"):
            regular = all(each.file for each in self._reduced.values()) and job.join(self._files, stale, at.xyz)
        with phases("solve", f"Iteration {iteration}: solving the blocks"):
            solved = job.descend(self._files, at) if regular else None

        singular = not solved or not solved.eigenvalue > SINGULAR_EIGENVALUE
        if singular and may_be_astray:
            return None
        if not solved or not solved.eigenvalue > SUSPECT_EIGENVALUE:
            with phases("solve", "Looking for loose stations"):
                if not self._geometry_is_sound:
                    check_geometry(job, at)
                if singular or not solved:
                    raise singular_by_weights(job, at)
            self._geometry_is_sound = True

        self._solved, self._step_from = solved, at
        self._moved = np.linalg.norm(solved.estimate.xyz - at.xyz, axis=1)
        self._stale = _unsettled(solved, self._redone) | {node for node, own in self._reduced.items() if own.softened}
        return Step(self._moved.max(), not self._stale, at, solved.estimate)

    def divergence(self, iterations: int) -> ConvergenceError:
        job, layout = self.job, self.job.layout
        farthest = np.nan_to_num(self._moved, nan=np.inf).argmax()
        node = layout.leaves[layout.low[farthest]]
        call = job.blocks[node], job.local(node, self._at), self._moved[layout.stations[node]], iterations
        return job.cluster.run(explain_divergence, [call])[0]

    def settled(self) -> Settled:
        solved = self._solved
        assert solved
        vtpv = max(sum(own.vtpv for own in solved.blocks.values()), 0.0)
        return Settled(solved.estimate, solved.places, self._files, vtpv, 1 / solved.eigenvalue, self._redone)


def _unsettled(solved: Solved, redone: set[int]) -> set[int]:
    """A block that an update leaves alone may shift while its linearisation holds and its sums keep their digits."""
    return {
        node
        for node, own in solved.blocks.items()
        if own.strained
        or own.longest_m >= (LAST_STEP_M if node in redone else LINEAR_STEP_M)
        or (own.rounding > _VTPV_ROUNDING * max(own.vtpv, 1.0) and own.longest_m > _COORDINATE_ROUNDING_M)
    }


def _between(job: Coordinator, start: Estimate, end: Estimate, share: float) -> Estimate:
    axes, free = frames_at(job.space, start.xyz), job.unknowns.free
    step = share * np.einsum("nij,nj->ni", axes, end.xyz - start.xyz).ravel()
    columns = Columns(np.where(free, np.arange(free.size).reshape(free.shape), -1), np.zeros(0, int), free.size)
    xyz = advance(job.space, Estimate(start.xyz, step[:0]), axes, columns, step).xyz
    return Estimate(xyz, start.extra + share * (end.extra - start.extra))
