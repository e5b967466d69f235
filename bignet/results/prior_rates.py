"""The velocities of a solution in the prior that is made from it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bignet._errors import bad_input
from bignet._jit import Floats, Ints
from bignet.equations.unknowns import Columns, Unknowns
from bignet.network.priors import PriorRates, StatedPrior
from bignet.results.result import Result
from bignet.results.velocities import estimated_velocities, velocities_in_use


class PassedOn(NamedTuple):
    """The velocities of the stations that a prior keeps.

    One that was not estimated is opened too. The prior is singular along it, but then says exactly what was observed
    and when, so that a later campaign can determine that velocity.
    """

    result: Result
    rows: Ints
    leader: Ints  # among `rows`
    unknowns: Unknowns

    @classmethod
    def of(cls, result: Result, rows: Ints) -> "PassedOn | None":
        unknowns = result.state.unknowns
        if (velocities := unknowns.velocities) is None:
            return None
        if result.summary.defect:
            raise bad_input("export", "a free network with velocities makes no prior; hold stations, or write SINEX")
        is_open = np.isin(velocities.leader, velocities.leader[rows])[:, None] & unknowns.observed & ~velocities.held
        slot_of = np.where(is_open, 3 * velocities.leader[:, None] + np.arange(3), velocities.of).astype(np.int32)
        used = velocities.used.copy()
        used[slot_of[is_open]] = True

        best_first = np.argsort(-unknowns.observed[rows].sum(1), kind="stable")
        groups, first = np.unique(velocities.leader[rows][best_first], return_index=True)
        leader = best_first[first][np.searchsorted(groups, velocities.leader[rows])]
        return cls(result, rows, leader, replace(unknowns, velocities=velocities._replace(of=slot_of, used=used)))

    def columns(self, network: Columns) -> Ints:
        return np.where(self._leads(), self.unknowns.velocity_columns(network)[self.rows], -1).ravel()

    def _leads(self) -> Any:
        return (self.leader == np.arange(len(self.rows)))[:, None]

    def split(self, prior: StatedPrior) -> StatedPrior:
        """From a prior whose matrix and gradient have the rows of `columns` after those of the coordinates."""
        state, rows, size = self.result.state, self.rows, 3 * len(self.rows)
        assert self.unknowns.velocities
        matrix, gradient = scipy.sparse.csr_array(prior.matrix), np.asarray(prior.gradient)
        estimate: Floats = estimated_velocities(state)[rows]
        rates = PriorRates(
            velocity=np.nan_to_num(velocities_in_use(state)[rows]),
            estimated=np.isfinite(estimate) & self._leads(),
            held=self.unknowns.velocities.held[rows],
            leader=self.leader,
            mixed=matrix[:size, size:],
            information=matrix[size:, size:],
            gradient=gradient[size:],
        )
        given = np.where(np.isnan(estimate), self.unknowns.velocities.given[rows], estimate)
        return replace(
            prior,
            stations=replace(prior.stations, velocity=given),
            matrix=matrix[:size, :size],
            gradient=gradient[:size],
            rank=int(self.unknowns.free[rows].sum()),
            rates=rates,
        )
