"""Finding one point from the lines and circles that it must lie on.

A bearing gives a ray, a distance a circle, and an angle at the point an arc. Polar points, intersections, resections
and free stations are all crossings of two of these, and the others choose among the crossings.
"""

import math
from typing import NamedTuple

import numpy as np

from bignet._jit import Floats, Ints, helper
from bignet.approximation.chart import Points

RAY, CIRCLE, ARC = range(3)
# How well a point is found, in the order in which points are placed.
VERIFIED, STRAINED, UNCHECKED, WEAK, AMBIGUOUS, CONFLICTING, NOWHERE = range(7)

MOST_LOCI = 40
DECISIVE = 6.0  # a difference in cost: that of one misclosure of 20 sigmas
_MOST_PAIRS = 40  # of loci that are crossed
_FITS, _ROUGHLY_FITS = 4.0, 300.0  # sigmas


class Loci(NamedTuple):
    """Working space. `found` receives the point and its rival, and `score` the point's cost."""

    kind: Ints
    a: Points
    b: Points  # the second target of an arc
    value: Floats
    sigma: Floats
    crossings: Points  # those of a pair stand together
    costs: Floats
    found: Points
    score: Floats

    @classmethod
    def empty(cls) -> "Loci":
        size, most = MOST_LOCI, 2 * _MOST_PAIRS
        own = (np.zeros(size, kind) for kind in (np.int64, complex, complex, float, float))
        return cls(*own, np.zeros(most, complex), np.zeros(most), np.zeros(2, complex), np.zeros(1))  # type: ignore[call-arg]


@helper
def wrap(angle: float) -> float:
    return angle - 2 * math.pi * np.rint(angle / (2 * math.pi))


@helper
def bearing(step: complex) -> float:
    return math.atan2(step.imag, step.real)


@helper
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag + 1e-30


@helper
def add(loci: Loci, count: int, kind: int, a: complex, b: complex, value: float, sigma: float) -> int:
    loci.kind[count], loci.a[count], loci.b[count], loci.value[count], loci.sigma[count] = kind, a, b, value, sigma
    return count + 1


@helper
def _misclosure(loci: Loci, k: int, z: complex) -> float:
    """In sigmas."""
    arm = z - loci.a[k]
    if loci.kind[k] == CIRCLE:
        return (abs(arm) - loci.value[k]) / loci.sigma[k]
    if loci.kind[k] == ARC:
        arm = (z - loci.b[k]) * arm.conjugate()
    return wrap(bearing(arm) - loci.value[k]) / loci.sigma[k]


@helper
def _cost(loci: Loci, count: int, z: complex) -> float:
    """Cauchy's loss: a blunder costs little more than a large error, so the loci that agree prevail."""
    total = 0.0
    for k in range(count):
        total += math.log1p(_misclosure(loci, k, z) ** 2)
    return total


@helper
def _step(loci: Loci, count: int, z: complex) -> tuple[complex, float]:
    """A step of reweighted least squares, and the variance of the point."""
    trace, skew, right = 0.0, 0j, 0j
    for k in range(count):
        arm, misclosure = z - loci.a[k], _misclosure(loci, k, z)
        gradient = arm * (1 / math.sqrt(_square(arm))) if loci.kind[k] == CIRCLE else arm * (1j / _square(arm))
        if loci.kind[k] == ARC:
            gradient = (z - loci.b[k]) * (1j / _square(z - loci.b[k])) - gradient
        gradient *= 1 / loci.sigma[k]
        weight = 1 / (1 + (misclosure / _FITS) ** 2)
        trace += weight * _square(gradient)
        skew += weight * gradient * gradient
        right -= weight * misclosure * gradient
    determinant = trace * trace - _square(skew)
    if not determinant > 1e-12 * trace * trace:
        return 0j, math.inf
    return (trace * right - skew * right.conjugate()) * (2 / determinant), 4 * trace / determinant


@helper
def _polished(loci: Loci, count: int, z: complex) -> tuple[complex, float, float]:
    """The point, its cost and its variance."""
    variance = math.inf
    for _ in range(6):
        step, variance = _step(loci, count, z)
        z += step
        if _square(step) < 0.1 * variance:
            break
    return z, _cost(loci, count, z), variance


@helper
def _equation(loci: Loci, k: int, origin: complex) -> tuple[float, complex, float]:
    """p, q and r of p·|z|² + Re(q·z) + r = 0, with a gradient of 1 on the curve. So p is 0 for a straight line."""
    a, value = loci.a[k] - origin, loci.value[k]
    if loci.kind[k] == CIRCLE:
        return 0.5 / value, a.conjugate() * (-1 / value), (_square(a) - value * value) / (2 * value)
    turn = complex(math.cos(value), -math.sin(value))
    if loci.kind[k] == RAY:
        return 0.0, -1j * turn, -(turn * a).imag
    b = loci.b[k] - origin
    turn *= 1 / math.sqrt(_square(b - a))
    return turn.imag, -1j * ((turn * b).conjugate() - turn * a.conjugate()), (turn * b * a.conjugate()).imag


@helper
def _crossings(loci: Loci, i: int, j: int) -> tuple[complex, complex]:
    """NaN for one that does not exist. Circles that miss each other give a point between them."""
    origin, none = loci.a[i], complex(math.nan, math.nan)
    (p, q, r), (line_p, line_q, line_r) = _equation(loci, i, origin), _equation(loci, j, origin)
    if abs(line_p) > abs(p):
        p, q, r, line_p, line_q, line_r = line_p, line_q, line_r, p, q, r
    if p != 0:  # the straight line through both crossings
        line_q, line_r = line_q - q * (line_p / p), line_r - r * (line_p / p)
    if _square(line_q) < 1e-20:
        return none, none
    foot = line_q.conjugate() * (-line_r / _square(line_q))
    along = line_q.conjugate() * (1j / math.sqrt(_square(line_q)))
    linear, constant = (q * along).real, p * _square(foot) + (q * foot).real + r
    discriminant = linear * linear - 4 * p * constant
    if discriminant < 0:
        return origin + foot - along * (linear / (2 * p)), none
    half = -(linear + math.copysign(math.sqrt(discriminant), linear)) / 2
    if abs(half) < 1e-12:
        return none, none
    return origin + foot + along * (constant / half), origin + foot + along * (half / p) if abs(p) > 1e-9 else none


@helper
def _reach(loci: Loci, count: int, z: complex) -> tuple[float, float]:
    """The distances to the nearest and the farthest of the stations that the loci come from."""
    near, far = math.inf, 0.0
    for k in range(count):
        a, b = abs(z - loci.a[k]), abs(z - loci.b[k])
        near, far = min(near, min(a, b)), max(far, max(a, b))
    return near, far


@helper
def _candidates(loci: Loci, count: int) -> tuple[int, int]:
    """How many crossings were tried, and the best of them or -1."""
    tried, best, least = 0, -1, math.inf
    for pair in range(min(_MOST_PAIRS, count * (count - 1) // 2)):
        loci.crossings[tried], loci.crossings[tried + 1] = _crossings(
            loci, pair % count, (pair + 1 + pair // count) % count
        )
        for k in range(tried, tried + 2):
            loci.costs[k], z = math.inf, loci.crossings[k]
            if not math.isnan(z.real):
                near, far = _reach(loci, count, z)
                if near > 1e-6 * far:  # arcs also cross at their own targets
                    loci.costs[k] = _cost(loci, count, z)
            if loci.costs[k] < least:
                best, least = k, loci.costs[k]
        tried += 2
        if least < min(count, DECISIVE):  # it fits them all, and any rival would be this pair's other crossing
            break
    return tried, best


@helper
def solve(loci: Loci, count: int) -> int:
    """The grade of the best point."""
    loci.score[0] = 0.0
    tried, best = _candidates(loci, count)
    if best < 0:
        return NOWHERE
    z, cost, variance = _polished(loci, count, loci.crossings[best])
    loci.found[0], loci.score[0] = z, cost
    near, far = _reach(loci, count, z)
    fitting = roughly = 0
    for k in range(count):
        misclosure = abs(_misclosure(loci, k, z))
        fitting += 1 if misclosure < _FITS else 0
        roughly += 1 if misclosure < _ROUGHLY_FITS else 0
    if roughly < 2 or not variance < 0.25 * far * far:
        return NOWHERE

    distant, least = -1, math.inf
    for k in range(tried):
        if k != best ^ 1 and loci.costs[k] < least and abs(loci.crossings[k] - z) > 0.05 * near:
            distant, least = k, loci.costs[k]
    least = math.inf
    for k in (best ^ 1, distant):
        if k >= 0 and loci.costs[k] < cost + 3 * DECISIVE:
            rival, rival_cost, _ = _polished(loci, count, loci.crossings[k])
            apart = abs(rival - z) > (0.002 if fitting == count == 2 else 0.05) * near
            if apart and rival_cost < least and _reach(loci, count, rival)[0] > 1e-3 * near:
                loci.found[1], least = rival, rival_cost
    if least < cost + DECISIVE:
        if least < cost:
            loci.found[0], loci.found[1], loci.score[0] = loci.found[1], z, least
        return AMBIGUOUS if fitting == count or abs(least - cost) < 1e-3 else CONFLICTING
    if variance > (0.01 * near) ** 2:
        return WEAK
    return STRAINED if fitting < count else VERIFIED if count > 2 else UNCHECKED
