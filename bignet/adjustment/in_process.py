"""The engine that holds the whole network in this process."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bignet._jit import Floats, Ints, begun
from bignet._notices import report
from bignet._progress import Phases
from bignet._spool import provisional, spool
from bignet.equations.layout import elimination_order
from bignet.equations.planning import with_planned_values
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.linalg.backend import choose_backend
from bignet.network.journal import Journal, new_journal
from bignet.network.tables import Observations
from bignet.options.cleaning import Cleaning
from bignet.quality import screening
from bignet.results.result import Result
from bignet.results.state import State
from bignet.results.summary import Summary
from bignet.results.tabulating import tabulate
from bignet.solving.local_fit import LocalFit, Start, fit_locally
from bignet.solving.start import starting_coordinates
from bignet.solving.store import InMemory


class InProcess:
    """It offers what `Engine` describes."""

    def __init__(self, phases: Phases, journal: Journal | None = None) -> None:
        """An update gives the `journal` of its network."""
        self._phases, self._journal = phases, journal or {}
        self._order: Callable[[], Ints | None] = lambda: None

    @property
    def store(self) -> InMemory:
        return InMemory()

    def sample(self, problem: Problem) -> Observations:
        return problem.stated.observations

    def expect(self, problem: Problem, unknowns: Unknowns) -> None:
        ordering = partial(elimination_order, problem, unknowns, choose_backend())
        self._order = begun(ordering, len(problem.stated.observations))

    def starting_coordinates(self, problem: Problem) -> Floats:
        return starting_coordinates(problem)

    def first_fit(self, problem: Problem, unknowns: Unknowns, xyz: Floats, cleaning: Cleaning) -> LocalFit:
        if problem.options.plan:
            planned = with_planned_values(problem.stated, xyz, problem.options.refraction, 0, np.zeros(0))
            problem = replace(problem, stated=planned)
        else:
            with self._phases("screen"):
                report(screening.repeated_observations(problem.stated))
        if not self._journal:
            self._journal = new_journal(problem.stated)
            for entries in self._journal.values():
                spool(entries[0])
        with self._phases("order", "Ordering the stations"):
            order = self._order()
        with provisional(bool(cleaning)):
            return fit_locally(problem, unknowns, Start(xyz, order), self._phases)

    def result(self, fit: LocalFit, summary: Summary) -> Result:
        with self._phases("statistics"):
            fit.discard_rows()
            return tabulate(fit.figures, State.of_fit(fit, self._journal), summary)
