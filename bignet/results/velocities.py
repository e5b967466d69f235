"""The velocities of a result, as columns of its stations table."""

import numpy as np
import pyarrow as pa

from bignet._errors import counted, some
from bignet._jit import Flags, Floats
from bignet._notices import warn
from bignet.motion.known import Motion
from bignet.network.arrow import component_letters
from bignet.network.kinds import VELOCITY_COLUMNS
from bignet.network.tables import Stations, nullable
from bignet.quality.precision import error_ellipses
from bignet.results.state import State

COMPONENTS = ("e", "n", "u", *VELOCITY_COLUMNS)


def covariance_name(i: int, j: int) -> str:
    """The column of a term of the 6 × 6 covariance, such as `cen`, `c_e_vn` and `c_ve_vn`."""
    first, second = COMPONENTS[min(i, j)], COMPONENTS[max(i, j)]
    return f"c{first}{second}" if max(i, j) < 3 else f"c_{first}_{second}"


def velocities_in_use(state: State) -> Floats:
    """Estimated, given or the model's, and zero where there is none of these."""
    motion, unknowns = Motion.of(state.tables), state.unknowns
    if motion is None:
        return np.zeros_like(state.estimate.xyz)
    given = unknowns.velocities.given if unknowns.velocities else state.tables.stations.velocity
    return motion.velocities(state.estimate.xyz, given) + unknowns.velocity_corrections(state.estimate.extra)


def estimated_velocities(state: State) -> Floats:
    """NaN for the others."""
    return np.where(state.unknowns.velocity_extras() >= 0, velocities_in_use(state), np.nan)


def with_velocities(table: pa.Table, state: State, covariance: Floats) -> pa.Table:
    """`covariance` is that of each station's position and velocity. It warns of the velocities that are only kept."""
    motion, stations, velocities = Motion.of(state.tables), state.tables.stations, state.unknowns.velocities
    assert motion
    assert velocities
    kept = (velocities.of < 0) & ~velocities.held
    _warn_of_kept(stations, kept & state.unknowns.observed, has_model=motion.model is not None)

    # A zero that is merely assumed is no figure.
    is_assumed = kept & np.isnan(velocities.given) & (motion.model is None)
    found = dict(zip(VELOCITY_COLUMNS, np.where(is_assumed, np.nan, velocities_in_use(state)).T, strict=True))
    unknown = np.column_stack([~state.unknowns.observed & ~stations.held, kept])
    covariance[unknown[:, :, None] | unknown[:, None]] = np.nan
    found |= {f"sd_{COMPONENTS[k]}": np.sqrt(np.maximum(covariance[:, k, k], 0)) for k in range(3, 6)}
    found |= {covariance_name(i, j): covariance[:, i, j] for j in range(3, 6) for i in range(j + 1)}
    ellipses = error_ellipses(covariance[:, 3:, 3:])
    found |= {f"v_ellipse_{name}": own for name, own in zip(("major", "minor", "azimuth"), ellipses, strict=True)}
    if motion.model:
        rates = motion.model_rates(state.estimate.xyz)
        found |= {f"model_{name}": own for name, own in zip(VELOCITY_COLUMNS, rates.T, strict=True)}
    for name, values in found.items():
        table = table.append_column(name, nullable(values))
    return table.append_column("velocity_kept", component_letters(kept))


def _warn_of_kept(stations: Stations, kept: Flags, has_model: bool) -> None:
    if count := int(kept.any(1).sum()):
        names = stations.named(kept.any(1))
        otherwise = "the model's" if has_model else "else none"
        warn(
            "velocity_kept",
            f"The observations do not determine the whole velocity of {counted(count, 'station')}, which keep the "
            f"given one or {otherwise}: {some(names + [''] * (count - len(names)), 5)}. Their "
            "coordinates rest on that velocity; see `velocity_kept`.",
            count=count,
            stations=names,
        )
