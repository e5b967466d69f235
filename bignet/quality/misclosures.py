"""How far each observation is from fitting some coordinates, without any adjustment."""

from typing import NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints, in_parallel
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN, wrap
from bignet.geodesy.space import Space
from bignet.linalg.indexing import group_by
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.kinds import CODE, KINDS, per_kind
from bignet.network.tables import Observations

GROSS_M, GROSS_MEDIANS, GROSS_SIGMAS = 1.0, 30.0, 20.0
_RUN = 1 << 14  # observations at a time
_SAMPLE = 50_000


class Misclosures(NamedTuple):
    """Of each observation. Both are infinite where its stations coincide, so that it has no computed value."""

    metres: Floats  # that its target is from fitting it
    sigmas: Floats

    def limit_m(self, in_use: Flags, medians: float = GROSS_MEDIANS) -> float:
        """Rough coordinates make every observation miss, so only what misses by far more than most is gross."""
        sample = self.metres[in_use][:: 1 + len(in_use) // _SAMPLE]
        sample = sample[np.isfinite(sample)]
        return max(GROSS_M, medians * float(np.median(sample)) if len(sample) >= 10 else 0.0)

    def beyond(self, limit_m: float) -> Flags:
        return (self.metres > limit_m) & (self.sigmas > GROSS_SIGMAS)


def modelled(
    space: Space, geometry: Geometry, observations: Observations, rows: Ints, refraction: float,
    ends: Ints | None = None,
) -> tuple[Floats, Floats]:  # fmt: skip
    """For rows of one type: computed less observed, and the partials by the ends, in metres or radians.

    A direction is not yet oriented. `ends` take the place of the rows' own stations.
    """
    kind = KINDS[observations.kind[rows[0]]]
    ends = observations.ends.take(rows, 0) if ends is None else ends
    sight, observed = observations.sights(rows, refraction), observations.values.take(rows, 0)[:, : kind.size]
    computed, partials = MODELS[kind.name](space, geometry, np.ascontiguousarray(ends[:, : kind.ends], np.int32), sight)
    return wrap(computed - np.radians(observed)) if kind.angular else computed - observed, partials


def misclosures(
    space: Space, geometry: Geometry, observations: Observations, set_of: Ints, refraction: float
) -> Misclosures:
    """`set_of` numbers the sets of directions. Each is oriented by its median, which a blunder does not turn."""
    miss, per_metre = np.zeros((2, len(observations)))

    def fill(rows: Ints) -> None:
        if observations.kind[rows[0]] == CODE["gnss"] and not observations.sights(rows, 0.0)[:, :2].any():
            # From mark to mark, as most baselines are. The model would spend its time on partials.
            start, end, _ = observations.ends.take(rows, 0).T
            error = geometry.xyz.take(end, 0) - geometry.xyz.take(start, 0) - observations.values.take(rows, 0)
            miss[rows], per_metre[rows] = np.sqrt(np.einsum("ij,ij->i", error, error)), 1.0
            return
        error, partials = modelled(space, geometry, observations, rows, refraction)
        miss[rows] = error[:, 0] if error.shape[1] == 1 else np.sqrt(np.einsum("ij,ij->i", error, error))
        by_target = partials[:, 0, -1]
        slope = np.sqrt(np.einsum("ij,ij->i", by_target, by_target))
        per_metre[rows] = slope if KINDS[observations.kind[rows[0]]].angular else 1 + 0 * slope

    start, by_kind = group_by(observations.kind, len(KINDS))
    kinds = np.split(by_kind, start[1:-1])
    in_parallel(fill, [rows[at : at + _RUN] for rows in kinds for at in range(0, len(rows), _RUN)])
    directions = kinds[CODE["direction"]]
    for chosen in (observations.enabled[directions], ~observations.enabled[directions]):
        rows = directions[chosen & np.isfinite(per_metre[directions])]
        miss[rows] = _about_median(miss[rows], set_of[rows], per_metre[rows])

    sigma = np.where(observations.size == 1, observations.sigma, np.sqrt(observations.covariance[:, 0]))
    sigma /= np.where(per_kind("angular"), ARCSECONDS_PER_RADIAN, 1.0)[observations.kind]
    with np.errstate(all="ignore"):
        metres = np.nan_to_num(abs(miss) / per_metre, nan=np.inf, posinf=np.inf)
        return Misclosures(metres, np.where(np.isinf(metres), np.inf, abs(miss) / sigma))


def _about_median(angles: Floats, set_of: Ints, per_metre: Floats) -> Floats:
    """Each angle less the median of its set, on the circle.

    Of two middle ones it takes the longer line, as rough coordinates turn a short one by more.
    """
    count = np.bincount(set_of)
    mean = np.arctan2(np.bincount(set_of, np.sin(angles)), np.bincount(set_of, np.cos(angles)))
    apart = wrap(angles - mean[set_of])
    order = np.argsort(set_of * 8.0 + apart)  # by set, and within it by angle
    last = np.cumsum(count) - 1
    lower, upper = (order[(last - back)[set_of]] for back in (count // 2, (count - 1) // 2))
    return wrap(apart - apart[np.where(per_metre[upper] < per_metre[lower], upper, lower)])
