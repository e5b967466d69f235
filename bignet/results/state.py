"""All that a solution keeps besides its result tables, so that it can give covariances and be updated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bignet._jit import Floats, Ints, begun
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Estimate
from bignet.geodesy.local_axes import local_offsets
from bignet.network.journal import Journal
from bignet.network.tables import Tables
from bignet.solving.amendment import Amendment
from bignet.solving.base import Base
from bignet.solving.local_fit import LocalFit


@dataclass(frozen=True, eq=False)
class State:
    """Without an amendment, `columns` and `linearised_at` are the base's. With one, they continue from those."""

    problem: Problem
    journal: Journal
    columns: Columns
    linearised_at: Estimate
    estimate: Estimate
    base: Base
    amendment: Amendment | None = None

    @classmethod
    def of_fit(cls, fit: LocalFit, journal: Journal) -> "State":
        state = cls(fit.problem, journal, fit.equations.columns, fit.solved.linearised_at, fit.estimate, fit.base)
        state.remember(fit.unknowns)
        return state

    @property
    def tables(self) -> Tables:
        return self.problem.tables

    @cached_property
    def unknowns(self) -> Unknowns:
        coming: Callable[[], Unknowns] | None = self.__dict__.pop("_coming", None)
        return coming() if coming else Unknowns.of(self.problem)

    def prepare(self) -> None:
        """Begin on what an update will ask for first, while its campaign is read."""
        options, count = self.problem.options, len(self.tables.observations)
        if "unknowns" not in self.__dict__ and not (options.estimate or options.velocities):  # those give notices
            self.__dict__["_coming"] = begun(partial(Unknowns.of, self.problem), count)

    def remember(self, unknowns: Unknowns) -> None:
        self.__dict__["unknowns"] = unknowns

    def covariance(self, columns: Ints) -> Floats:
        return (
            self.amendment.covariance(self.base, self.columns, columns)
            if self.amendment
            else self.base.covariance(columns)
        )

    def solve(self, right: Floats) -> Floats:
        """N⁻¹ right, with the amendment and in the datum."""
        if self.amendment:
            return self.amendment.solve(self.base, self.columns, right)
        return self.base.solve(right)


def shifts(old: State, xyz: Floats) -> Floats:
    """East, north and up from the old solution to `xyz`. NaN for a station or component that it did not determine."""
    count, moved = len(old.estimate.xyz), np.full((len(xyz), 3), np.nan)
    moved[:count] = local_offsets(old.tables.space, old.estimate.xyz, xyz[:count], old.unknowns.observed)
    moved[:count][~old.unknowns.observed] = np.nan
    return moved
