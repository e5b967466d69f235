"""The engine that holds the whole network in this process."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bignet._errors import AdjustmentError, ConvergenceError
from bignet._jit import Floats
from bignet._notices import report
from bignet._progress import Phases
from bignet._spool import provisional, spool
from bignet.decisions.record import BLUNDER_SEARCH, Decision
from bignet.equations.planning import with_planned_values
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.network.journal import Journal, new_journal
from bignet.network.tables import Observations
from bignet.options.cleaning import Cleaning
from bignet.quality import screening
from bignet.results.result import Result
from bignet.results.state import State
from bignet.results.summary import Summary
from bignet.results.tabulating import tabulate
from bignet.solving.local_fit import LocalFit, Start, fit_locally
from bignet.solving.start import check_problem, starting_coordinates


class InProcess:
    """It offers what `Engine` describes."""

    def __init__(self, phases: Phases, journal: Journal | None = None) -> None:
        """An update gives the `journal` of its network."""
        self._phases, self._journal = phases, journal or {}

    def sample(self, problem: Problem) -> Observations:
        return problem.stated.observations

    def starting_coordinates(self, problem: Problem) -> Floats:
        return starting_coordinates(problem)

    def first_fit(self, problem: Problem, unknowns: Unknowns, xyz: Floats, cleaning: Cleaning) -> LocalFit:
        if problem.options.plan:
            planned = with_planned_values(problem.stated, xyz, problem.options.refraction, 0, np.zeros(0))
            problem = replace(problem, stated=planned)
        else:
            with self._phases("screen"):
                report(screening.repeated_observations(problem.stated))
        self._journal = new_journal(problem.stated)
        for entries in self._journal.values():
            spool(entries[0])

        offsets = np.zeros(len(problem.stated.observations))
        try:
            with provisional(bool(cleaning)):
                return fit_locally(problem, unknowns, Start(xyz, offsets=offsets), self._phases)
        except ConvergenceError:
            if cleaning.robust and (fit := self._without_gross(problem, unknowns, xyz, offsets)):
                return fit
            raise
        finally:
            with self._phases("screen"):
                report(screening.gross_misclosures(problem.tables, xyz, offsets))

    def _without_gross(self, problem: Problem, unknowns: Unknowns, xyz: Floats, offsets: Floats) -> LocalFit | None:
        """A blunder may be too gross to converge with. None if leaving those out does not help."""
        reason = "set aside: misclosure of {:,.1f} m before adjusting"
        rest = problem.decided(
            Decision("set_aside", BLUNDER_SEARCH, reason.format(offsets[row]), np.array([row]))
            for row in screening.gross_rows(problem.tables, xyz, offsets)
        )
        if rest is problem or not np.array_equal((left := Unknowns.of(rest)).node_size, unknowns.node_size):
            return None
        with suppress(AdjustmentError), provisional():
            check_problem(rest, left)
            return fit_locally(rest, left, Start(xyz), self._phases)
        return None

    def result(self, fit: LocalFit, summary: Summary) -> Result:
        with self._phases("statistics"):
            return tabulate(fit.figures, State.of_fit(fit, self._journal), summary)
