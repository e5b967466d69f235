"""Keeping gross blunders from bending the first fit."""

import numpy as np

from bignet.decisions.record import BLUNDER_SEARCH, Decision
from bignet.equations.problem import Problem
from bignet.quality.misclosures import Misclosures
from bignet.solving.hints import DOUBTED_MEDIANS


def with_gross_doubted(problem: Problem, missed: Misclosures, medians: float = DOUBTED_MEDIANS) -> Problem:
    """What misses the start by far loses its pull, until the search has judged it.

    It is down-weighted rather than left out, so that the network stays determined whatever the cause turns out to be.
    """
    enabled = problem.tables.observations.enabled
    gross = missed.beyond(missed.limit_m(enabled, medians)) & enabled & np.isfinite(missed.sigmas)
    gross[list(problem.flagged)] = False
    rows = np.flatnonzero(gross)
    # A misclosure of n sigmas then pulls by n / factor², which is a hundredth of a sigma or less.
    factors = np.minimum(missed.sigmas[rows], 10 * np.sqrt(missed.sigmas[rows]))
    reason = "sigma multiplied by {:.3g}: misclosure of {:,.1f} m before adjusting"
    return problem.decided(
        Decision("down_weight", BLUNDER_SEARCH, reason.format(factor, missed.metres[row]), np.array([row]), factor)
        for row, factor in zip(rows, factors.tolist(), strict=True)
    )
