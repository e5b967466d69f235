"""Variance components by group: the restricted maximum likelihood estimate, by iteration.

A group's variances are right when its share q of vtpv equals its share r of the redundancy. Far from that they are
multiplied by q / r. Near it, Newton's step uses the average information vᵢᵀ(I − H) vⱼ of the whitened residuals,
which costs one solve a group and also gives the estimates' uncertainty.
"""

from typing import TypeVar, cast

import numpy as np

from bignet._errors import Notice, some
from bignet._jit import Flags, Floats
from bignet._progress import Phases
from bignet.decisions.record import VARIANCE_COMPONENTS, Decision
from bignet.options.cleaning import Cleaning
from bignet.results.summary import VarianceComponent
from bignet.solving.by_axes import ByAxes, Component, components_by_axes
from bignet.solving.fit import Fit
from bignet.solving.local_fit import LocalFit
from bignet.solving.start import with_places

_LEAST_REDUNDANCY = 3.0
_SETTLED = 1e-3  # in the logarithm of a variance
_NEWTON_FROM = 0.5
_SMALLEST_FACTOR = 1e-3
_ROUNDS = 40
_REASON = "estimated from the residuals of the group"


AnyFit = TypeVar("AnyFit", bound=Fit)


def is_variance_factor(decision: Decision) -> bool:
    return decision.action == "variance_factor"


class _ByGroups:
    """The sums of `ByAxes`, for whole groups."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def shares(self, components: list[Component]) -> tuple[Floats, Floats]:
        return self._fit.group_shares([each.group for each in components])

    def information(self, components: list[Component]) -> Floats:
        return self._fit.group_information([each.group for each in components])


def estimate_variances(
    fit: AnyFit, phases: Phases, asked: Cleaning
) -> tuple[AnyFit, list[VarianceComponent], list[Notice]]:
    """The fit with the estimated factors, the components, and warnings. It begins from the factors in force.

    Horizontal and vertical components need a fit in one process.
    """
    by_axes = asked.horizontal_vertical
    parts = components_by_axes(fit.problem.stated.observations) if by_axes else [*map(Component, fit.variance_groups())]
    in_force = {(each.group, each.axes): each.value for each in fit.problem.decisions if is_variance_factor(each)}
    factor = np.array([in_force.get(part, 1.0) for part in parts])
    for round_ in range(1, _ROUNDS + 1):
        with phases("variance", f"Estimating variance components, round {round_}"):
            sums = ByAxes(cast(LocalFit, fit), asked.as_ngs) if by_axes else _ByGroups(fit)
            vtpv, redundancy = sums.shares(parts)
            if round_ == 1:
                estimable = (redundancy >= _LEAST_REDUNDANCY) | (factor != 1)
            active = np.flatnonzero(estimable & (factor > _SMALLEST_FACTOR))
            information = sums.information([parts[k] for k in active])
            covariance = 2 * np.linalg.pinv((information + information.T) / 2, hermitian=True)
            step = _step(vtpv[active], redundancy[active], covariance)
            del sums
        if (settled := abs(step).max(initial=0) < _SETTLED) or round_ == _ROUNDS:
            break
        factor[active] *= np.exp(step / 2)
        # A part of a vector that is not estimated keeps its sigmas, whatever the scalars of its group get.
        decisions = [_decision(parts[k], float(factor[k])) for k in range(len(parts)) if estimable[k] or parts[k].axes]
        problem = fit.problem.without(is_variance_factor).decided(decisions)
        fit = fit.again(with_places(problem, fit.unknowns, fit.estimate.xyz) if by_axes else problem)

    sigma = dict(zip(active.tolist(), (factor[active] * np.sqrt(np.diag(covariance)) / 2).tolist(), strict=True))
    components = []
    for k, (group, axes) in enumerate(parts):
        own = float(factor[k]) if estimable[k] else None
        components.append(
            VarianceComponent(group=group, factor=own, sigma=sigma.get(k), redundancy=float(redundancy[k]))
        )
        if axes:
            components[-1]["axes"] = axes
    return fit, components, _cautions([" ".join(filter(None, part)) for part in parts], estimable, factor, settled)


def _decision(part: Component, factor: float) -> Decision:
    reason = f"{_REASON}, for its {part.axes} components" if part.axes else _REASON
    return Decision("variance_factor", VARIANCE_COMPONENTS, reason, value=factor, group=part.group, axes=part.axes)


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
