"""What a solved network offers to those who judge it, whether it is in one process or in blocks.

while (decisions := judge(fit)):
    fit = fit.again(fit.problem.decided(decisions))
"""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from bignet._jit import Floats, Ints, over_ranges
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Estimate
from bignet.network.kinds import per_kind
from bignet.network.tables import Observations
from bignet.quality.row_figures import RowStatistics
from bignet.solving.store import Store


class Method(NamedTuple):
    """How a fit was found."""

    iterations: int
    solver: str
    backend: str
    condition: float
    factor_entries: int


class RowTests(NamedTuple):
    """For each observation, what vtpv would fall by without it, and the degrees of freedom of that.

    Both are zero for one that is not in use, or that nothing controls.
    """

    q: Floats
    dof: Ints

    @classmethod
    def of(cls, figures: RowStatistics, observations: Observations) -> "RowTests":
        """A vector is tested as a whole, or else by its worst component."""
        tests = cls(np.empty(len(observations)), np.empty(len(observations), np.int8))
        first_scalar, sizes = observations.first_scalar, observations.size

        def fill(start: int, stop: int) -> None:
            first, w = first_scalar[start:stop], figures.w[first_scalar[start] : first_scalar[stop]]
            whole = figures.chi2[first]
            q = np.where(np.isnan(whole), np.fmax.reduceat(w**2, first - first[0]), whole)
            tests.q[start:stop] = np.nan_to_num(q)
            tests.dof[start:stop] = np.where(np.isnan(whole), np.isfinite(q), sizes[start:stop])

        over_ranges(len(observations), fill)
        return tests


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

    @property
    def store(self) -> Store: ...

    @property
    def columns(self) -> Columns:
        """How `cofactors` numbers the unknowns."""

    def again(self, problem: Problem, xyz: Floats | None = None) -> Self:
        """The fit of the same observations under other decisions, from `xyz` or else from this estimate.

        This one must not be used afterwards, unless that fails.
        """

    def relabelled(self, problem: Problem) -> Self:
        """The same fit, for decisions that give the same weights."""

    def row_tests(self) -> RowTests: ...

    def cofactors(self, rows: Any) -> Floats:
        """F N⁻¹ Fᵀ, for a few sparse rows F."""

    def variance_groups(self) -> list[str]:
        """The groups, and the types of observations without one, as they first appear."""

    def group_shares(self, groups: list[str]) -> tuple[Floats, Floats]:
        """Each group's share of vtpv and of the redundancy. Blunders are in no group."""

    def group_information(self, groups: list[str]) -> Floats:
        """vᵢᵀ(I − H) vⱼ, where vᵢ are the whitened residuals of group i, and H = A N⁻¹ Aᵀ."""


def degrees_of_freedom(problem: Problem, unknowns: Unknowns, defect: int) -> int:
    observations = problem.tables.observations
    scalars = observations.count_by_kind() @ per_kind("size")
    in_priors = sum(prior.observation_count for prior in problem.priors)
    return int(scalars + in_priors - unknowns.node_size.sum() + defect)
