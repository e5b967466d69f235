"""Iterative data snooping among suspects, by downdates.

A blunder in an observation is estimated from g = P v and M = P Qv P on its rows, and lowers vtpv by q = gᵀM⁻¹g. Setting
the observation aside is eliminating those rows from g and M, which leaves the other suspects' tests exactly as a new
adjustment would give them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from bignet._jit import Flags, Floats, Ints

_LEAST_CONTROL = 1e-6  # of the observation's own weight
_INSEPARABLE = 1e-4  # of its control, left once another is gone


class Blunder(NamedTuple):
    suspect: int
    q: float
    dof: int
    twins: list[int]  # suspects that would explain it equally well
    essential: bool  # in some direction nothing else controls it, so it cannot go


class Test(NamedTuple):
    """Baarda's test trusts the sigmas. Pope's compares with the scatter of the other observations."""

    pope: bool
    significance: float

    def fails(self, q: Floats, k: Ints, vtpv: float, dof: int) -> Flags:
        with np.errstate(all="ignore"):
            rest = np.maximum(vtpv - q, 1e-12 * vtpv) / (dof - k)
            # Where the rest fits exactly, as made-up data does, rounding alone would fail Pope's test.
            probability = np.where(q > k, fdtrc(k, dof - k, q / k / rest), 1.0) if self.pope else chdtrc(k, q)
        return probability < self.significance


def severity(q: Floats, k: Ints) -> Floats:
    """Ranks tests of different dimensions, even where their probabilities underflow."""
    return q - (k - 1) * np.log(np.maximum(q, 1.0))


def snoop(g: Floats, control: Floats, weight: Floats, start: Ints, test: Test, vtpv: float, dof: int) -> list[Blunder]:
    """Suspect i has the rows from `start[i]`, and `weight` is the diagonal of P."""
    scale = 1 / np.sqrt(weight)
    g, control, size = np.append(g * scale, 0.0), np.pad(control * np.outer(scale, scale), (0, 1)), np.diff(start)
    rows = np.where(np.arange(3) < size[:, None], start[:-1, None] + np.arange(3), -1)  # -1 is the row of zeros
    found: list[Blunder] = []
    waiting = np.ones(len(size), np.bool_)
    values, vectors = np.linalg.eigh(control[rows[:, :, None], rows[:, None]])

    def tests() -> tuple[Floats, Ints, Flags]:
        controlled = values > _LEAST_CONTROL
        squares = np.einsum("nij,ni->nj", vectors, g[rows]) ** 2 * controlled / np.where(controlled, values, 1.0)
        return squares.sum(1), controlled.sum(1), controlled

    while True:
        q, k, controlled = tests()
        failing = waiting & (k > 0) & test.fails(q, np.maximum(k, 1), vtpv, dof)
        if not failing.any():
            return found
        worst = int(np.where(failing, severity(q, k), -np.inf).argmax())
        root = vectors[worst][:, controlled[worst]] / np.sqrt(values[worst, controlled[worst]])
        gain = control[:, rows[worst]] @ root
        g, before = g - gain @ (g[rows[worst]] @ root), values
        control -= gain @ gain.T
        vtpv, dof, waiting[worst] = vtpv - q[worst], dof - k[worst], False
        values, vectors = np.linalg.eigh(control[rows[:, :, None], rows[:, None]])
        lost = (controlled & (values < np.maximum(_INSEPARABLE * before, _LEAST_CONTROL))).any(1)
        # Those within a likelihood ratio of 150, whose own failure goes with this one's.
        remaining, left = tests()[:2]
        cleared = lost | failing & ~test.fails(remaining, np.maximum(left, 1), vtpv, dof)
        twins = np.flatnonzero(waiting & cleared & (q > q[worst] - 10))
        waiting[twins] = False
        found.append(Blunder(worst, float(q[worst]), int(k[worst]), twins.tolist(), bool(k[worst] < size[worst])))
