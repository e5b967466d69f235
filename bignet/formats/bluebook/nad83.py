"""Bringing vectors from the reference system of their orbits to NAD 83, with the parameters that ADJUST uses.

A vector needs only the rotation and the scale. They are taken at the month of its session, and no station is moved.
"""

from typing import NamedTuple

import numpy as np

from bignet._jit import Floats
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN


class Similarity(NamedTuple):
    """Rotations about x, y and z in milliarcseconds, which turn the axes, and the scale in parts per billion."""

    name: str
    values: tuple[float, float, float, float] = (0, 0, 0, 0)
    rates: tuple[float, float, float, float] = (0, 0, 0, 0)  # in a year
    epoch: float = 1997.0
    frame: str | None = None  # the realisation of NAD 83 that it leads to, where the code tells

    def applied(self, vectors: Floats, year: float) -> Floats:
        *angles, scale = np.add(self.values, np.multiply(self.rates, year - self.epoch))
        turned: Floats = vectors + np.cross(vectors, np.divide(angles, 1e3 * ARCSECONDS_PER_RADIAN))
        return turned * (1 + float(scale) * 1e-9)


_2011 = "NAD83(2011)"
_ITRF97_TURN = 25.915, 9.426, 11.599
_BY_CODES = {
    (0,): Similarity("no stated system"),
    (1, 3): Similarity("WGS 72", (0, 0, -554, 226.3)),
    (2, 4): Similarity("WGS 84"),
    (5, 7, 8, 9, 10, 11): Similarity("ITRF89 to ITRF92", (27.5, 15.5, 10.7, 0)),
    (6,): Similarity("NEOS 1990", (22.9, 24.9, 9.9, 0)),
    (12, 13, 14): Similarity("ITRF93", (26.4, 10.1, 10.3, 0)),
    (15, 16, 17): Similarity("ITRF94", (27.5, 10.1, 11.4, 0)),
    (18,): Similarity("ITRF96", (25.78991, 9.65010, 11.65994, 0), (0.05322, -0.74235, -0.03156, 0)),
    (19, 20): Similarity("ITRF97", (*_ITRF97_TURN, -0.93), (0.067, -0.757, -0.031, -0.19)),
    (21, 22, 23, 24): Similarity("ITRF2000", (*_ITRF97_TURN, 0.62), (0.067, -0.757, -0.051, -0.18)),
    (25,): Similarity("ITRF2005", (*_ITRF97_TURN, 1.02), (0.067, -0.757, -0.051, -0.10)),
    (26,): Similarity("IGS05", (25.904, 9.419, 11.598, -0.8353), (0.067, -0.757, -0.051, -0.10)),
    (27, 28, 29, 30, 31): Similarity(
        "ITRF2008", (25.91467, 9.42645, 11.59935, 1.71504), (0.06667, -0.75744, -0.05133, -0.10201), frame=_2011
    ),
    (32, 33, 37): Similarity(
        "ITRF2014", (26.7815, -0.42078, 10.93254, 0.36891), (0.06669, -0.75749, -0.05129, -0.07201), 2010.0, _2011
    ),
    (34,): Similarity(_2011, frame=_2011),
    (35,): Similarity("NAD83(PA11)", frame="NAD83(PA11)"),
    (36,): Similarity("NAD83(MA11)", frame="NAD83(MA11)"),
}
SYSTEMS = {code: similarity for codes, similarity in _BY_CODES.items() for code in codes}
