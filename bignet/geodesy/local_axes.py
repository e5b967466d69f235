"""East, north and up at Cartesian points, without the rest of their geometry."""

import numpy as np

from bignet._jit import Flags, Floats, Ints, over_ranges
from bignet.geodesy.angles import wrap
from bignet.geodesy.space import Plane, Space


def frames_at(space: Space, xyz: Floats) -> Floats:
    axes = np.empty((len(xyz), 3, 3))

    def fill(start: int, stop: int) -> None:
        axes[start:stop] = space.frames_at(xyz[start:stop])

    over_ranges(len(xyz), fill)
    return axes


def frames_between(space: Space, xyz: Floats, ends: Ints) -> Floats:
    """Halfway along each vector, so the same whichever way it runs. A position has -1 for its second end."""
    up = frames_at(space, xyz)[:, 2]
    x, y, z = (up[ends[:, 0]] + up[np.where(ends[:, 1] < 0, ends[:, 0], ends[:, 1])]).T
    return space.local_frames(np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x))


def local_offsets(space: Space, start: Floats, end: Floats, known: Flags) -> Floats:
    """East, north and up from `start` to `end`.

    A point that is `known` in only one or two components may lie far off in the others, so it goes along the surface.
    """
    offsets = np.empty(start.shape)

    def fill(first: int, stop: int) -> None:
        own = slice(first, stop)
        offsets[own] = np.einsum("nij,nj->ni", space.frames_at(start[own]), end[own] - start[own])

    over_ranges(len(start), fill)
    partly = np.flatnonzero(~(known[:, 0] & known[:, 1] & known[:, 2]))
    origin = space.to_geodetic(start[partly])
    curved = (space.to_geodetic(end[partly]) - origin)[:, [1, 0, 2]]
    curved[:, 0] = curved[:, 0] if isinstance(space, Plane) else wrap(curved[:, 0])
    curved[:, :2] *= space.metres_per_unit(origin)
    offsets[partly] = curved
    return offsets
