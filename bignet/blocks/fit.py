"""A fit in blocks."""

from dataclasses import dataclass

import numpy as np

from bignet._jit import Floats
from bignet._progress import Phases
from bignet.blocks.coordinator import Coordinator
from bignet.blocks.groups import information_of_blocks, shares_of_blocks
from bignet.blocks.system import BlockSystem, Settled
from bignet.decisions.weighing import variance_labels
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.equations.whitened import Estimate
from bignet.linalg.backend import choose_backend
from bignet.solving.fit import Method
from bignet.solving.iteration import iterate


@dataclass(frozen=True, eq=False)
class BlockedFit:
    """It offers what `solving.fit.Fit` describes."""

    job: Coordinator
    solved: Settled
    method: Method
    phases: Phases
    defect: int = 0

    @classmethod
    def of(cls, system: BlockSystem, phases: Phases) -> "BlockedFit":
        job = system.job
        iterations, solved = iterate(system, job.problem.options.max_iterations), system.settled()
        entries = sum(len(job.folder.read(file)["values"]) for file in solved.files.values())
        return cls(
            job, solved, Method(iterations, "cholesky", choose_backend().name, solved.condition, entries), phases
        )

    @property
    def problem(self) -> Problem:
        return self.job.problem

    @property
    def unknowns(self) -> Unknowns:
        return self.job.unknowns

    @property
    def estimate(self) -> Estimate:
        return self.solved.estimate

    @property
    def vtpv(self) -> float:
        return self.solved.vtpv

    def again(self, problem: Problem) -> "BlockedFit":
        job, ordered = self.job.under(problem), self.solved.files
        if not np.array_equal(job.unknowns.node_size, self.unknowns.node_size):
            job.folder.remove(*ordered.values())
            ordered = {}
        start = Estimate(self.estimate.xyz, np.where(self.unknowns.set_used, self.estimate.extra, np.nan))
        return BlockedFit.of(BlockSystem(job, start, self.phases, ordered=ordered), self.phases)

    def variance_groups(self) -> list[str]:
        sample = self.job.portions.fetch(self.job.outline.one_of_each_group()).observations
        return list(variance_labels(sample).unique().to_pylist())

    def group_shares(self, groups: list[str]) -> tuple[Floats, Floats]:
        return shares_of_blocks(self.job, self.solved, groups)

    def group_information(self, groups: list[str]) -> Floats:
        return information_of_blocks(self.job, self.solved, groups)
