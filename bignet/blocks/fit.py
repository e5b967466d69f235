"""A fit in blocks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bignet._jit import Floats
from bignet._progress import Phases
from bignet.blocks.coordinator import Coordinator
from bignet.blocks.store import InFiles
from bignet.blocks.sums import cofactors_of_blocks, information_of_blocks, shares_of_blocks, tests_of_blocks
from bignet.blocks.system import BlockSystem, Settled
from bignet.decisions.weighing import variance_labels
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Estimate
from bignet.linalg.backend import choose_backend
from bignet.solving.fit import Method, RowTests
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

    @property
    def store(self) -> InFiles:
        return InFiles(self.job.portions, self.job.cluster)

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.unknowns, np.flatnonzero(self.unknowns.node_size))

    def again(self, problem: Problem, xyz: Floats | None = None) -> "BlockedFit":
        job = self.job.under(problem)
        is_alike = np.array_equal(job.unknowns.node_size, self.unknowns.node_size)
        extra = np.where(self.unknowns.set_used & (xyz is None), self.estimate.extra, np.nan)
        start = Estimate(self.estimate.xyz if xyz is None else xyz, extra)
        fit = BlockedFit.of(
            BlockSystem(job, start, self.phases, ordered=self.solved.files if is_alike else {}), self.phases
        )
        self.job.close()
        job.folder.remove(*self.solved.files.values())
        return fit

    def relabelled(self, problem: Problem) -> "BlockedFit":
        self.job.relabel(problem)
        return self

    def row_tests(self) -> RowTests:
        return tests_of_blocks(self.job, self.solved)

    def cofactors(self, rows: Any) -> Floats:
        return cofactors_of_blocks(self.job, self.solved, self.columns, rows)

    def variance_groups(self) -> list[str]:
        sample = self.job.portions.fetch(self.job.outline.one_of_each_group()).observations
        return list(variance_labels(sample).unique().to_pylist())

    def group_shares(self, groups: list[str]) -> tuple[Floats, Floats]:
        return shares_of_blocks(self.job, self.solved, groups)

    def group_information(self, groups: list[str]) -> Floats:
        return information_of_blocks(self.job, self.solved, groups)
