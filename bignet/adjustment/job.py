"""An adjustment from start to finish.

network as stated -> decisions -> whitened rows -> factor -> figures -> result
                        ^                                       |
                        '---- blunders, variance components ----'
"""

from dataclasses import replace
from typing import Protocol

from bignet._errors import bad_input
from bignet._jit import Floats
from bignet._notices import current, report
from bignet._progress import Phases
from bignet._spool import provisional
from bignet.adjustment.first_fit import FirstFit
from bignet.adjustment.settling import settled
from bignet.cleaning.variance import AnyFit
from bignet.decisions.models import check_models_apply
from bignet.decisions.record import USER, model_decisions
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.linalg.backend import few_blas_threads
from bignet.motion.setting import check_dates
from bignet.network.tables import Observations
from bignet.options.cleaning import Cleaning
from bignet.quality import screening
from bignet.results.cautions import warn_of_assumptions
from bignet.results.result import Result
from bignet.results.summary import Summary, VarianceComponent, summarise
from bignet.solving.loose import skipping_loose
from bignet.solving.start import check_problem, placed_stations, with_places
from bignet.solving.store import Store

_CLEANINGS = 3


class Engine(Protocol[AnyFit]):
    """Where the observations are kept and the arithmetic is done: in this process, or in blocks."""

    @property
    def store(self) -> Store: ...

    def sample(self, problem: Problem) -> Observations:
        """At least one observation of each group and type."""

    def expect(self, problem: Problem, unknowns: Unknowns) -> None:
        """It may begin on what needs no coordinates, while those are found and checked."""

    def starting_coordinates(self, problem: Problem) -> Floats: ...

    def first_fit(self, problem: Problem, unknowns: Unknowns, xyz: Floats, cleaning: Cleaning) -> AnyFit:
        """It reports the observations that are entered twice. It may be called again, to try another start."""

    def result(self, fit: AnyFit, summary: Summary) -> Result: ...


@few_blas_threads
def adjust_problem(problem: Problem, engine: Engine[AnyFit], cleaning: Cleaning, phases: Phases) -> Result:
    check_cleaning(problem, cleaning)
    if problem.options.plan and problem.options.a_posteriori:
        raise bad_input("plan", "a plan has no residuals to find blunders or variances from")
    stations = problem.stated.stations
    with phases("screen"):
        report(screening.similar_ids(stations))

    fit = skipping_loose(problem, lambda rest: _first_fit(rest, engine, cleaning, phases), cleaning.skip_loose)
    with phases("screen"):
        report(screening.coincident_stations(stations, fit.estimate.xyz, placed_stations(fit.problem, fit.unknowns)))
    return finish(fit, engine, cleaning, phases)


def _first_fit(problem: Problem, engine: Engine[AnyFit], cleaning: Cleaning, phases: Phases) -> AnyFit:
    models = problem.options.weights
    with phases("approximate", "Finding approximate coordinates"):
        check_dates(problem.tables, problem.options)
        unknowns = Unknowns.of(problem)
        engine.expect(problem, unknowns)
        check_problem(problem, unknowns)
        xyz = engine.starting_coordinates(problem)
        if models:
            check_models_apply(models, engine.sample(problem))
            problem = with_places(problem.decided(model_decisions(models)), unknowns, xyz)

    def solve(weighted: Problem, start: Floats) -> AnyFit:
        return engine.first_fit(weighted, unknowns, start, cleaning)

    return FirstFit(problem, unknowns, solve, lambda: engine.store, cleaning.robust).run(xyz, phases)


def check_cleaning(problem: Problem, cleaning: Cleaning) -> None:
    if problem.options.plan and cleaning:
        raise bad_input("plan", "a plan has no residuals to find blunders or variances from")


def _cleaned(fit: AnyFit, cleaning: Cleaning, phases: Phases) -> tuple[AnyFit, list[VarianceComponent]]:
    """A factor that was found at heights or lengths that a blunder had spoilt is found again at the right ones."""
    from bignet.cleaning.driver import clean  # which most updates never need

    earlier = list(current())
    for round_ in range(_CLEANINGS):
        if round_:
            current().withdraw(lambda notice: notice not in earlier)
        cleaned, components = clean(fit, cleaning, phases)
        fit = settled(cleaned) if cleaning else cleaned
        has_factors = any(each.value for each in fit.problem.decisions if each.author != USER)
        if fit is cleaned or not (cleaning.robust and has_factors):
            break
    return fit, components


def finish(fit: AnyFit, engine: Engine[AnyFit], cleaning: Cleaning, phases: Phases) -> Result:
    """From the first fit of an adjustment or an update to its result."""
    with provisional():
        fit, components = _cleaned(settled(fit), cleaning, phases)
    summary = summarise(fit.problem, fit.unknowns, fit.vtpv, fit.defect, fit.method)
    warn_of_assumptions(fit.problem, fit.unknowns, fit.estimate.xyz, summary)
    return engine.result(fit, replace(summary, variance_components=components, timings=phases.seconds))
