"""Blunders and variance components in turn, as each can hide the other."""

from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np

from bignet._errors import AdjustmentError, Notice
from bignet._notices import current, report
from bignet._progress import Phases
from bignet.cleaning.blunders import Search, letting_go, tests_in
from bignet.cleaning.findings import KINDS_OF_FINDING, findings_of
from bignet.cleaning.neighbourhoods import severity
from bignet.cleaning.rounds import Effort
from bignet.cleaning.variance import AnyFit, estimate_variances
from bignet.options.cleaning import Cleaning
from bignet.quality.significance import single_significance
from bignet.results.summary import VarianceComponent
from bignet.solving.fit import Fit, degrees_of_freedom
from bignet.solving.hints import SMALL_NETWORK
from bignet.solving.store import InMemory

_UNASKED = Effort(peaks=20, hearings_in_network=1)
_ROUNDS_UNASKED = 5
_BENT = 100.0  # a variance factor


def clean(fit: AnyFit, asked: Cleaning, phases: Phases) -> tuple[AnyFit, list[VarianceComponent]]:
    """The fit under the decisions that this leads to, and the variance components if they were asked for."""
    components: list[VarianceComponent] = []
    of_search: list[Notice] = []
    of_variances: list[Notice] = []
    suspects: list[int] = []
    if asked.robust:
        fit, of_search, suspects = _without_blunders(fit, asked.test, phases, is_screened=fit.problem.step == 0)
    if asked.variance_components:
        fit, components, of_variances = _variances(fit, suspects, phases, asked)
    if asked.robust and asked.variance_components:
        before = fit.vtpv
        fit, of_search, suspects = _without_blunders(fit, asked.test, phases, is_screened=not suspects)
        if fit.vtpv != before:
            fit, components, of_variances = _variances(fit, suspects, phases, asked)
    if not asked.robust and not fit.problem.options.plan:
        _report_causes(fit, phases)
    report(of_search + of_variances)
    return fit, components


def _variances(
    fit: AnyFit, suspects: list[int], phases: Phases, asked: Cleaning
) -> tuple[AnyFit, list[VarianceComponent], list[Notice]]:
    """Suspect control is let go meanwhile. Its strain would pass for scatter, and then every test would pass."""
    problem, held_xyz = fit.problem, fit.estimate.xyz.copy()
    if suspects:
        with suppress(AdjustmentError):
            fit = fit.again(letting_go(problem, suspects))
    is_let_go = fit.problem is not problem
    fit, components, notices = estimate_variances(fit, phases, asked)
    if is_let_go:
        fit = fit.again(replace(fit.problem, stated=problem.stated), held_xyz)
    return fit, components, notices


def _without_blunders(
    fit: AnyFit, test: str, phases: Phases, is_screened: bool
) -> tuple[AnyFit, list[Notice], list[int]]:
    """With the search's warnings, and the suspect control that strains the fit."""
    search = Search(fit, test, phases)
    search.run(is_screened)
    with phases("robust"):
        _replace_findings(findings_of(search.fit, search.suspicions))
    fit = search.finish()
    with phases("robust"):
        return fit, search.warnings(fit), search.straining


def _replace_findings(findings: list[Notice]) -> None:
    """Those of an earlier result, or of an earlier search, have just been judged again."""
    current().withdraw(lambda notice: notice.kind in KINDS_OF_FINDING)
    report(findings)


def _report_causes(fit: Fit, phases: Phases) -> None:
    """Where tests fail in a plain adjustment, say why. Nothing is decided, and the fit stays as it is.

    That takes one round, on the worst failures. A small network that they bend gets the whole search, on the side.
    """
    dof = degrees_of_freedom(fit.problem, fit.unknowns, fit.defect)
    in_blocks = not isinstance(fit.store, InMemory)
    if in_blocks and fit.vtpv < dof + 3 * np.sqrt(2 * dof):  # its row tests would cost another pass over the blocks
        return
    with phases("screen"):
        if not (severity(fit.row_tests(), single_significance(2 * tests_in(fit.problem)), 1.0) > 1).any():
            return
        search = Search(copy(fit), "auto", Phases())  # fitting again uses up the fit that it starts from
        verdicts = search.judged(_UNASKED)
        is_bent = fit.vtpv > _BENT * (dof + 10) or any(each.variance == np.inf for each in verdicts)
        if is_bent and len(fit.problem.tables.observations) <= SMALL_NETWORK and not in_blocks:
            search.run(is_screened=False, most_rounds=_ROUNDS_UNASKED)
            verdicts = search.suspicions
        _replace_findings(findings_of(search.fit, verdicts))
