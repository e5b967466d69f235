"""Judging some observations afresh, whatever was decided about them before."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from bignet._jit import Flags, Floats
from bignet.cleaning.causes import possible_causes
from bignet.cleaning.evidence import Evidence
from bignet.cleaning.explaining import Scales
from bignet.cleaning.misfit import Misfit
from bignet.cleaning.verdicts import Verdict, verdicts_of
from bignet.network.kinds import per_kind

_IS_CURVED = ~per_kind("linear")
_MISFITTING_SIGMAS = 5.0
_STANDS_OUT = 30.0  # times its critical value; the largest misfit is judged however bent the fit is


class Rules(NamedTuple):
    test: str  # auto, baarda or pope
    significance: float
    most_dof: int  # that blunders may use up

    @property
    def critical(self) -> float:
        return float(chdtri(1, self.significance))

    def name(self, variance: float) -> str:
        return "Baarda" if variance == 1 else "Pope"


class Outcome(NamedTuple):
    verdicts: list[Verdict]
    variance: float  # the variance factor that the observations seem to have
    is_cut_short: bool
    scales: Scales


def hear(
    evidence: Evidence, misfit: Misfit, known: Flags, control: Mapping[int, tuple[int, ...]], rules: Rules,
    variance: float = np.inf, estimates_variance: bool = True,
) -> Outcome:  # fmt: skip
    """`variance` is the factor that the network as a whole suggests. The misfit's own scatter may lower it."""
    scales = Scales(evidence, misfit, possible_causes(evidence, known, control), rules.significance)
    if rules.test == "baarda":
        variance = 1.0
    elif estimates_variance and variance != 1:
        variance = min(variance, scales.variance_factor(rules.test == "auto", rules.most_dof))
    blurred = _blur(evidence, scales, rules)
    found, is_cut_short = scales.explain(max(variance, blurred), rules.most_dof)
    verdicts = verdicts_of(evidence, scales, found, max(variance, blurred), rules.name(variance))
    if blurred > 0.01 * variance:  # they must be judged again, at a fit that they have not bent
        verdicts = [replace(each, variance=np.inf) for each in verdicts]
    return Outcome(verdicts, variance, is_cut_short, scales)


def _blur(evidence: Evidence, scales: Scales, rules: Rules) -> float:
    """The variance factor that the second-order terms add, where a mistake that the fit obeyed has bent it.

    A station that stands d from its place puts a line of length L out by about d² / L.
    """
    owner = evidence.owner
    is_curved = _IS_CURVED[evidence.kind[owner]]
    obeyed = abs(evidence.residual) / evidence.factor[owner] ** 2
    if not is_curved.any() or obeyed.max() < _MISFITTING_SIGMAS:
        return 0.0
    sigmas_a_metre: Floats = np.linalg.norm(evidence.by_end, axis=2).max(1)
    misfitting = obeyed >= _MISFITTING_SIGMAS
    bent_m = 3 * (obeyed[misfitting] / sigmas_a_metre[misfitting]).max()
    second_order = (bent_m**2 / evidence.length_m[owner] * sigmas_a_metre)[is_curved].max()
    return float(min(second_order**2, ((obeyed**2).sum() / (_STANDS_OUT * rules.critical))))
