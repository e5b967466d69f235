"""Blunders and variance components in turn, as each can hide the other."""

from typing import cast

from bignet._errors import Notice
from bignet._notices import report
from bignet._progress import Phases
from bignet.cleaning.blunders import remove_blunders
from bignet.cleaning.variance import AnyFit, estimate_variances
from bignet.options.cleaning import Cleaning
from bignet.results.summary import VarianceComponent
from bignet.solving.local_fit import LocalFit


def clean(fit: AnyFit, asked: Cleaning, phases: Phases) -> tuple[AnyFit, list[VarianceComponent]]:
    """The fit under the decisions that this leads to, and the variance components if they were asked for."""

    def without_blunders(fit: AnyFit) -> tuple[AnyFit, list[Notice]]:
        found, notices = remove_blunders(cast(LocalFit, fit), asked.test, phases)
        return cast(AnyFit, found), notices

    components: list[VarianceComponent] = []
    of_search: list[Notice] = []
    of_variances: list[Notice] = []
    if asked.robust:
        fit, of_search = without_blunders(fit)
    if asked.variance_components:
        fit, components, of_variances = estimate_variances(fit, phases, asked.horizontal_vertical)
    if asked.robust and asked.variance_components:
        before = fit.problem
        fit, of_search = without_blunders(fit)
        if fit.problem is not before:
            fit, components, of_variances = estimate_variances(fit, phases, asked.horizontal_vertical)
    report(of_search + of_variances)
    return fit, components
