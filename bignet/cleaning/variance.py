"""Variance components by group: the restricted maximum likelihood estimate, by iteration.

A group's variances are right when its share q of vtpv equals its share r of the redundancy. Far from that they are
multiplied by q / r. Near it, Newton's step uses the average information vᵢᵀ(I − H) vⱼ of the whitened residuals,
which costs one solve a group and also gives the estimates' uncertainty.
"""

from typing import TypeVar

import numpy as np

from bignet._errors import Notice, some
from bignet._jit import Flags, Floats
from bignet._progress import Phases
from bignet.decisions.record import VARIANCE_COMPONENTS, Decision
from bignet.results.summary import VarianceComponent
from bignet.solving.fit import Fit

_LEAST_REDUNDANCY = 3.0
_SETTLED = 1e-3  # in the logarithm of a variance
_NEWTON_FROM = 0.5
_SMALLEST_FACTOR = 1e-3
_ROUNDS = 40
_REASON = "estimated from the residuals of the group"


AnyFit = TypeVar("AnyFit", bound=Fit)


def is_variance_factor(decision: Decision) -> bool:
    return decision.action == "variance_factor"


def estimate_variances(fit: AnyFit, phases: Phases) -> tuple[AnyFit, list[VarianceComponent], list[Notice]]:
    """The fit with the estimated factors, the components, and warnings. It begins from the factors in force."""
    groups = fit.variance_groups()
    in_force = {each.group: each.value for each in fit.problem.decisions if is_variance_factor(each)}
    factor = np.array([in_force.get(group, 1.0) for group in groups])
    for round_ in range(1, _ROUNDS + 1):
        with phases("variance", f"Estimating variance components, round {round_}"):
            vtpv, redundancy = fit.group_shares(groups)
            if round_ == 1:
                estimable = (redundancy >= _LEAST_REDUNDANCY) | (factor != 1)
            active = np.flatnonzero(estimable & (factor > _SMALLEST_FACTOR))
            information = fit.group_information([groups[k] for k in active])
            covariance = 2 * np.linalg.pinv((information + information.T) / 2, hermitian=True)
            step = _step(vtpv[active], redundancy[active], covariance)
        if (settled := abs(step).max(initial=0) < _SETTLED) or round_ == _ROUNDS:
            break
        factor[active] *= np.exp(step / 2)
        decisions = [
            Decision("variance_factor", VARIANCE_COMPONENTS, _REASON, value=float(factor[k]), group=groups[k])
            for k in np.flatnonzero(estimable)
        ]
        fit = fit.again(fit.problem.without(is_variance_factor).decided(decisions))

    sigma = dict(zip(active.tolist(), (factor[active] * np.sqrt(np.diag(covariance)) / 2).tolist(), strict=True))
    components = [
        VarianceComponent(
            group=group,
            factor=float(factor[k]) if estimable[k] else None,
            sigma=sigma.get(k),
            redundancy=float(redundancy[k]),
        )
        for k, group in enumerate(groups)
    ]
    return fit, components, _cautions(groups, estimable, factor, settled)


def _step(vtpv: Floats, redundancy: Floats, covariance: Floats) -> Floats:
    """In the logarithm of each group's variance."""
    by_ratio = np.log(np.maximum(vtpv / redundancy, _SMALLEST_FACTOR**2))
    if abs(by_ratio).max(initial=0) >= _NEWTON_FROM:
        return by_ratio
    return np.clip(covariance @ (vtpv - redundancy) / 2, -1, 1)


def _cautions(groups: list[str], estimable: Flags, factor: Floats, settled: bool) -> list[Notice]:
    unsettled = Notice("variance_unsettled", f"The variance components had not settled after {_ROUNDS} rounds.")
    found = [] if settled else [unsettled]
    for kind, chosen, text in (
        (
            "variance_not_estimated",
            ~estimable,
            "Too little redundancy to estimate the variance of {}; its sigmas stay.",
        ),
        (
            "variance_vanishes",
            factor <= _SMALLEST_FACTOR,
            "The variance of {} tends to zero, so its sigmas and what rests on them are too small.",
        ),
    ):
        if names := [groups[k] for k in np.flatnonzero(chosen)]:
            found.append(Notice(kind, text.format(some(names)), count=len(names)))
    return found
