"""Saying why a network has no solution, in a surveyor's words."""

from collections.abc import Callable, Sequence

import numpy as np

from bignet._errors import ConvergenceError, LooseError, SingularError, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet.datum.defect import Defect
from bignet.datum.ties import incomplete_datum
from bignet.equations.unknowns import spread_step
from bignet.equations.whitened import Equations
from bignet.linalg.graphs.connection import connected
from bignet.models.geometry import Geometry
from bignet.network.kinds import KINDS
from bignet.network.tables import Observations, Stations
from bignet.solving.solver import Singular

_DESCRIBED = 5
_REWEIGHTINGS = 30
_NOTICED = 1e-5  # of the largest motion


def _largest_first(size: Floats, least: float) -> Ints:
    rows = np.flatnonzero(size >= least)
    return rows[np.argsort(-size[rows], kind="stable")]


def singular_error(equations: Equations, geometry: Geometry, cause: Singular, is_free: bool) -> SingularError:
    tables, columns = equations.tables, equations.columns
    if not is_free and (parts := Defect(equations.problem, equations.unknowns, geometry).found):
        return incomplete_datum(
            tables.stations, [(each.stations, f"{each.words}: hold more of them") for each in parts]
        )
    # In sigmas, not metres: a component that is hardly observed would otherwise hide all the rest.
    scaled = abs(cause.direction) * np.sqrt(np.where(cause.diagonal > 0, cause.diagonal, 1.0))
    size, extra = spread_step(scaled, columns.station).max(1), spread_step(scaled, columns.extra)
    if cause.by_weights:
        return weights_error(tables.stations, size, scaled.max())
    loose = np.flatnonzero(extra[equations.unknowns.parameter_extras] > _NOTICED * scaled.max())
    lines = [
        f"the {effect.name} of group {group!r} cannot be told from a change of coordinates"
        for group, effect in (equations.unknowns.parameters.labels[k] for k in loose)
    ]
    drifting = equations.unknowns.velocity_corrections(extra).max(1)
    if names := tables.stations.names(_largest_first(drifting, _NOTICED * scaled.max())):
        lines.append(f"the velocity of {some(names)} is not determined: observe more, or hold it with --fix-velocity")
        size = np.maximum(size, drifting)
    motion = spread_step(cause.direction, columns.station)
    if is_free and not lines and (own := _less_datum(equations, geometry, motion, size > _NOTICED * size.max())).any():
        return loose_stations(tables.stations, own, abs(own).max(1), lambda _: tables.observations)
    return loose_stations(tables.stations, motion, size, lambda _: tables.observations, scaled.max(), lines)


def _less_datum(equations: Equations, geometry: Geometry, motion: Floats, moves: Flags) -> Floats:
    """If a free network is anchored at a loose station, all the others seem to move. They do so as one body, though.

    So the shift, turn and scale that most of a part share are taken off, by least absolute deviations.
    """
    observations, free = equations.tables.observations, equations.columns.station >= 0
    part = connected(len(motion), observations.ends[observations.enabled])[1]
    found, sizes, moving = motion * moves[:, None], np.bincount(part), np.bincount(part, moves)
    for number in np.flatnonzero((2 * moving > sizes) & (sizes > 3)):
        rows = np.flatnonzero(part == number)
        axes, arm = geometry.axes[rows], geometry.xyz[rows] - geometry.xyz[rows].mean(0)
        arm /= abs(arm).max() or 1.0
        body = np.concatenate([axes, np.cross(arm[:, None], axes), axes @ arm[:, :, None]], axis=2)[free[rows]]
        own = motion[rows][free[rows]]
        left, floor = np.ones(len(own)), 1e-9 * abs(own).max()
        for _ in range(_REWEIGHTINGS):
            weight = 1 / np.sqrt(np.maximum(abs(left), floor))
            left = own - body @ np.linalg.lstsq(body * weight[:, None], own * weight)[0]
        stays = np.zeros((len(rows), 3))
        stays[free[rows]] = np.where(abs(left) > 1e-3 * abs(own).max(), left, 0.0)
        found[rows] = stays
    return found


def weights_error(stations: Stations, size: Floats, largest: float = 0.0) -> SingularError:
    names = stations.names(_largest_first(size, _NOTICED * max(largest, size.max())))
    return SingularError(
        f"the sigmas span too wide a range to solve for {counted(len(names), 'station')}: {some(names)}. "
        "Use --solver qr, which takes about twelve orders of magnitude, or hold what is weighted so heavily.",
        names,
    )


def loose_stations(
    stations: Stations, motion: Floats, size: Floats, observations_at: Callable[[Ints], Observations],
    largest: float = 0.0, causes: Sequence[str] = (),
) -> SingularError:  # fmt: skip
    """`motion` changes no observation. `size` is that of each station's in sigmas, and `largest` of any unknown's."""
    rows = _largest_first(size, _NOTICED * max(largest, size.max()))
    names, lines, named = stations.names(rows), list(causes), []
    observations = observations_at(rows[:_DESCRIBED])
    for name, row in zip(names[: 0 if lines else _DESCRIBED], rows, strict=False):
        own = np.flatnonzero((observations.ends == row).any(1) & observations.enabled)
        ids = observations.ids.take(own).to_pylist()
        kinds = np.bincount(observations.kind[own])
        held_by = " and ".join(counted(count, KINDS[code].name) for code, count in enumerate(kinds) if count)
        lines.append(f"{name} is loose {_direction(motion[row])}, and has {held_by or 'only a prior'} ({some(ids, 4)})")
        named += ids
    heading = f"the network is singular: nothing determines {counted(len(names), 'station')} ({some(names)}):"
    advice = "\nAdd observations, or hold the loose components."
    kind = SingularError if causes else LooseError
    return kind("\n  ".join([heading, *lines]) + advice, names, list(dict.fromkeys(named)))


def _direction(motion: Floats) -> str:
    east, north, up = motion
    level = np.hypot(east, north)
    if level < 0.1 * abs(up):
        return "in height"
    return f"along azimuth {round(np.degrees(np.arctan2(east, north))) % 180}°" + " and in height" * bool(
        abs(up) > 0.1 * level
    )


def convergence_error(equations: Equations, moved: Floats, iterations: int) -> ConvergenceError:
    tables = equations.tables
    moved = np.nan_to_num(moved, nan=np.inf, posinf=np.inf)
    rows = _largest_first(moved, min(moved.max(), 1e7) / 1000)
    names = tables.stations.names(rows)
    steps = [f"{name} ({moved[row]:.3g} m)" for name, row in zip(names, rows, strict=True)]
    order = equations.rows.order
    misfit = np.maximum.reduceat(abs(equations.misclosure), equations.rows.first_row[order])
    near = np.isin(tables.observations.ends[order], rows[:10]).any(1)
    suspects = tables.observations.ids.take(order[near][np.argsort(-misfit[near])[:5]]).to_pylist()
    return ConvergenceError(
        f"no convergence after {counted(iterations, 'iteration')}. Still moving: {some(steps)}. Check their "
        f"approximate coordinates, and the observations that fit them worst: {some(suspects)}.",
        names,
        suspects,
    )
