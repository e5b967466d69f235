"""From what `adjust` was given to the problem that it states."""

from dataclasses import replace
from typing import Any, NamedTuple

from bignet._memory import release_unused
from bignet._notices import current
from bignet.decisions.models import check_sigmas
from bignet.equations.prior import Prior
from bignet.equations.problem import Problem
from bignet.inputs.gathering import Source, gather_tables
from bignet.motion.setting import set_in_motion
from bignet.network.selection import component_mask
from bignet.network.tables import Tables
from bignet.options.adjusting import Control, Options
from bignet.options.cleaning import Cleaning
from bignet.options.reading import Reading
from bignet.preparation.driver import Preparer
from bignet.priors.sharing import check_sharing


def as_the_input_asks(cleaning: Cleaning, problem: Problem) -> Cleaning:
    """A Bluebook A file may ask for variance factors."""
    switches: dict[str, Any] = dict.fromkeys(() if problem.options.plan else problem.stated.asks, True)
    return replace(cleaning, **switches)


_MANY_FILES = 10


class Request(NamedTuple):
    sources: list[Source]
    reading: Reading
    control: Control
    options: Options
    preparer: Preparer

    def read(self) -> Problem:
        """Whole, in this process."""
        if not self.control.priors and not self.options.densify:
            return self.problem(self._gathered(complete=True), ())
        from bignet.inputs.priors import with_priors

        network = self._gathered(complete=False) if self.sources else None
        return self.problem(*with_priors(network, list(self.control.priors), self.options, self.reading))

    def _gathered(self, complete: bool) -> Tables:
        options = self.options
        tables = gather_tables(
            self.sources, self.reading, complete, plan=options.plan, preparer=self.preparer, moving=options.moving,
            deformation=options.deformation, priors=self.control.priors,
        )  # fmt: skip
        if len(tables.inputs) > _MANY_FILES:  # each has left small arrays behind, which glibc would keep
            release_unused()
        return tables

    def problem(self, tables: Tables, priors: tuple[Prior, ...]) -> Problem:
        check_sigmas(tables.observations, self.options.weights)
        stations, control = tables.stations, self.control
        if control.fix:
            stations = replace(stations, held=stations.held | component_mask(control.fix, stations, "fix"))
        if control.datum:
            stations = replace(stations, datum=component_mask(control.datum, stations, "datum"))
        check_sharing(Problem(tables, priors, self.options))
        tables = set_in_motion(replace(tables, stations=stations), self.options, self.reading)
        return Problem(replace(tables, notices=tuple(current())), priors, self.options)
