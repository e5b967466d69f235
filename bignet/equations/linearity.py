"""Whether a linearisation still holds after the stations have moved."""

import math

import numpy as np

from bignet._jit import Flags, Floats, Ints, kernel, over_ranges
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.network.kinds import per_kind
from bignet.network.tables import Observations

# The share of its length by which one end of a line may move against the other. Its partials change by as much.
LARGEST_STRAIN = 1e-5
_LONGEST_M = 0.01
_ROUNDING_M = 1e-8
# How far a systematic parameter, in its unit, may be from where the equations were linearised.
_PARAMETER_LIMITS = {
    "ppm": 1e6 * LARGEST_STRAIN,
    "arcsec": ARCSECONDS_PER_RADIAN * LARGEST_STRAIN,
    "m": np.inf,
    "": 0.1,
}


def parameters_strained(unknowns: Unknowns, extra_step: Floats) -> bool:
    """A scale or a rotation changes the partials of its observations as a strained line does."""
    limits = [_PARAMETER_LIMITS[effect.unit] for _, effect in unknowns.parameters.labels]
    return bool((abs(extra_step[unknowns.parameter_extras]) > limits).any())


def strained(observations: Observations, xyz: Floats, up: Floats, motion: Floats) -> Flags:
    """Which observations the Cartesian `motion` of the stations takes beyond their linearisation at `xyz`."""
    found, own = np.zeros(len(observations), np.bool_), (observations.kind, observations.ends, observations.enabled)
    kinds = ~per_kind("linear"), per_kind("angular") | (per_kind("observes") == "en")
    up = np.ascontiguousarray(up)
    over_ranges(len(found), lambda start, stop: _strained(*own, *kinds, xyz, up, motion, found, start, stop))
    return found


@kernel
def _strained(
    kind: Ints, ends: Ints, enabled: Flags, curved: Flags, level: Flags,
    xyz: Floats, up: Floats, motion: Floats, found: Flags, start: int, stop: int,
) -> None:  # fmt: skip
    for i in range(start, stop):
        for end in range(1, 3 if enabled[i] and curved[kind[i]] else 1):
            a, b = ends[i, 0], ends[i, end]
            if b < 0:
                continue
            length = rise = moved = 0.0
            for axis in range(3):
                length += (xyz[b, axis] - xyz[a, axis]) ** 2
                rise += (xyz[b, axis] - xyz[a, axis]) * up[a, axis]
                moved += (motion[b, axis] - motion[a, axis]) ** 2
            length = max(length - rise * rise, 0.0) if level[kind[i]] else length
            found[i] |= math.sqrt(moved) > min(LARGEST_STRAIN * math.sqrt(length), _LONGEST_M) + _ROUNDING_M
