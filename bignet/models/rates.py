"""Observations of a station's velocity, or of the difference between two. No coordinate affects them."""

import numpy as np

from bignet._jit import Floats, Ints
from bignet.geodesy.space import Space
from bignet.models.geometry import Geometry
from bignet.network.kinds import KINDS

# For each type, which of the velocity's east, north and up it observes, or -1.
RATE_AXIS = np.array(["enu".index(kind.name[-1]) if kind.name.startswith("velocity_") else -1 for kind in KINDS])


def still(space: Space, geometry: Geometry, ends: Ints, sight: Floats) -> tuple[Floats, Floats]:
    return np.zeros((len(ends), 1)), np.zeros((len(ends), 1, ends.shape[1], 3))


def rate_partials(axis: int, ends: Ints) -> Floats:
    """By the velocity of each end, in the shape that models give."""
    partials = np.zeros((len(ends), 1, ends.shape[1], 3))
    partials[..., axis] = np.array([-1.0, 1.0])[-ends.shape[1] :]
    return partials


def rate(axis: int, velocities: Floats, ends: Ints) -> Floats:
    return (rate_partials(axis, ends)[:, 0, :, axis] * velocities[ends, axis]).sum(1, keepdims=True)
