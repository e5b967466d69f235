"""How near a normal matrix is to singular, and in which direction.

A singular matrix often factors without complaint, and the rounding error left in its last pivot grows with its size.
The smallest eigenvalue of the matrix scaled to a unit diagonal has no such growth, so that is what is judged.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from bignet._jit import Floats
from bignet.linalg.factor import Factor

# Rounding leaves a singular matrix near 1e-16. At this limit its inverse keeps about three digits.
SINGULAR_EIGENVALUE = 1e-13
LIFTS = SINGULAR_EIGENVALUE * 100.0 ** np.arange(8)  # shares of its diagonal that may let a singular matrix factor


@lru_cache(1)  # each iteration asks for the same
def _noise(count: int) -> Floats:
    return np.random.default_rng(0).standard_normal(count)


def _probe(diagonal: Floats) -> Floats:
    root: Floats = np.sqrt(diagonal)
    return np.divide(_noise(len(diagonal)), root, out=root)


def _normalised(diagonal: Floats, previous: Floats, mode: Floats) -> tuple[float, Floats]:
    square = np.einsum("i,i,i", diagonal, mode, mode)
    return float(np.einsum("i,i,i", diagonal, mode, previous) / square), mode / np.sqrt(square)


def _inverse_iteration(factor: Factor, diagonal: Floats, mode: Floats, steps: int) -> tuple[float, Floats]:
    for _ in range(steps):
        eigenvalue, mode = _normalised(diagonal, mode, factor.solve(diagonal * mode))
    return eigenvalue, mode


def smallest_eigenvalue(factor: Factor, diagonal: Floats, right: Floats) -> tuple[Floats, float]:
    """The solution for `right`, and from the same pass over the factor an estimate from above of the eigenvalue."""
    if not len(diagonal):
        return right, 1.0
    probe = _probe(diagonal)
    solution, mode = factor.solve(np.array([right, diagonal * probe]))
    with np.errstate(all="ignore"):
        eigenvalue, mode = _normalised(diagonal, probe, mode)
        # One step shows an eigenvalue near the limit as less than this, even among a billion unknowns.
        return solution, eigenvalue if eigenvalue > 1e-9 else _inverse_iteration(factor, diagonal, mode, 3)[0]


def null_direction(diagonal: Floats, factor_lifted: Callable[[Floats], Factor | None]) -> Floats:
    """A random mixture of the directions in which a matrix is singular, or nearly so.

    `factor_lifted` gives its factor with something added to its diagonal.
    """
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    for lift in LIFTS:
        if factor := factor_lifted(lift * diagonal):
            return _inverse_iteration(factor, diagonal, _probe(diagonal), 6)[1]
    return np.ones(len(diagonal))
