"""What a solved network offers to those who judge it, whether it is in one process or in blocks.

while (decisions := judge(fit)):
    fit = fit.again(fit.problem.decided(decisions))
"""

from typing import NamedTuple, Protocol, Self

import numpy as np

from bignet._jit import Floats
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.equations.whitened import Estimate
from bignet.network.kinds import KINDS, per_kind


class Method(NamedTuple):
    """How a fit was found."""

    iterations: int
    solver: str
    backend: str
    condition: float
    factor_entries: int


class Fit(Protocol):
    @property
    def problem(self) -> Problem:
        """In blocks it has all stations and decisions, but of the observations only their outline."""

    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def estimate(self) -> Estimate: ...

    @property
    def vtpv(self) -> float: ...

    @property
    def defect(self) -> int: ...

    @property
    def method(self) -> Method: ...

    def again(self, problem: Problem) -> Self:
        """The fit of the same stated network under other decisions. This one must not be used afterwards."""

    def variance_groups(self) -> list[str]:
        """The groups, and the types of observations without one, as they first appear."""

    def group_shares(self, groups: list[str]) -> tuple[Floats, Floats]:
        """Each group's share of vtpv and of the redundancy. Blunders are in no group."""

    def group_information(self, groups: list[str]) -> Floats:
        """vᵢᵀ(I − H) vⱼ, where vᵢ are the whitened residuals of group i, and H = A N⁻¹ Aᵀ."""


def degrees_of_freedom(problem: Problem, unknowns: Unknowns, defect: int) -> int:
    observations = problem.tables.observations
    scalars = np.bincount(observations.kind[observations.enabled], minlength=len(KINDS)) @ per_kind("size")
    in_priors = sum(prior.observation_count for prior in problem.priors)
    return int(scalars + in_priors - unknowns.node_size.sum() + defect)
