"""Stations whose residuals step at some date, as after an earthquake or a change of antenna.

With its neighbours taken as known, a station's baselines, positions and levelling give a series of displacements on
each of x, y, z and up. A line is fitted to each, and then a line with a step between any two of its epochs.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from bignet._errors import Notice, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet._notices import current, report
from bignet.frames.reframing import coordinate_epochs
from bignet.linalg.indexing import owners
from bignet.network.kinds import CODE
from bignet.network.tables import MOST_NAMED, Tables

_KIND = "likely_jump"
_FALSE_ALARMS = 0.001  # for the whole network
_SUSPICIOUS_SIGMAS = 3.0
_EQUALLY_GOOD = 4.0  # in χ², between the steps at two dates
_TOLD_SINGLY = 10
_VERTICAL = [CODE[name] for name in ("level", "height", "ellipsoid_height")]
_AXES = 4


class _Series(NamedTuple):
    """Sums for each visit, which is a station at an epoch, and each axis. Visits are sorted by station and time."""

    station: Ints
    epoch: Floats
    rows: Floats
    weight: Floats
    pull: Floats  # Σ weight × displacement
    squares: Floats


def report_jumps(tables: Tables, residual: Floats, w: Floats, estimated: Flags) -> None:
    """`residual` and `w` are those of each scalar observation, in input order. `estimated` are velocities."""
    current().withdraw(lambda notice: notice.kind == _KIND)  # those of the result that is being updated
    # Sigmas are often too small. The lower quartile shows by how much, even if most residuals have a jump in them.
    tested = w[np.isfinite(w)]
    variance = max(1.0, float(np.quantile(tested**2, 0.25)) / chdtri(1, 0.75)) if len(tested) else 1.0
    series = _series(tables, residual, variance)
    if not len(series.station):
        return
    stations, first, own = np.unique(series.station, return_index=True, return_inverse=True)
    gain, step, misfit, dof = _steps(series, first, own, estimated[stations] @ np.ones(3, np.bool_))

    best = np.maximum.reduceat(gain, first)
    noise = np.maximum(variance, (misfit - best) / np.maximum(dof - 3, 1))
    is_step = (best > noise * chdtri(3, _FALSE_ALARMS / len(tables.observations))) & (best > misfit / 2)
    found = np.flatnonzero(is_step & _is_largest_around(tables, stations, best))
    found = found[np.argsort(-best[found])]

    names, notices = tables.stations.names(stations[found]), []
    for name, k in zip(names[:_TOLD_SINGLY], found, strict=False):
        fitting = np.flatnonzero((own == k) & (gain > best[k] - _EQUALLY_GOOD * noise[k]))
        millimetres = 1000 * step[fitting].min()
        text = (
            f"{name} seems to have jumped by {'at least ' * (len(fitting) > 1)}{millimetres:,.0f} mm between "
            f"{series.epoch[fitting[0] - 1]:.2f} and {series.epoch[fitting[-1]]:.2f}. If so, split it with "
            "--discontinuities."
        )
        notices.append(Notice(_KIND, text, "finding", stations=[name]))
    if others := names[_TOLD_SINGLY:]:
        text = f"Smaller jumps are likely at {counted(len(others), 'more station')}: {some(others)}."
        notices.append(Notice(_KIND, text, "finding", count=len(others), stations=others[:MOST_NAMED]))
    report(notices)


def _series(tables: Tables, residual: Floats, variance: float) -> _Series:
    """Of the stations that have a suspicious residual."""
    observations, start = tables.observations, tables.observations.first_scalar
    row = owners(start)
    axis = np.where(observations.size[row] == 3, np.arange(len(row)) - start[row], 3)
    diagonal = observations.covariance[row, np.array([0, 3, 5, 0])[axis]]
    weight, epoch = 1 / np.where(axis < 3, diagonal, observations.sigma[row] ** 2), coordinate_epochs(observations)[row]
    usable = ((axis < 3) | np.isin(observations.kind, _VERTICAL)[row]) & np.isfinite(residual + epoch)

    suspect = np.zeros(len(tables.stations) + 1, np.bool_)
    suspect[observations.ends[row[usable & (weight * residual**2 > _SUSPICIOUS_SIGMAS**2 * variance)]]] = True
    suspect[-1] = False
    scalar, end = np.nonzero(suspect[observations.ends[:, :2]][row] & usable[:, None])
    station, is_start = observations.ends[row[scalar], end], (end == 0) & (observations.ends[row[scalar], 1] >= 0)
    displacement = np.where(is_start, 1.0, -1.0) * residual[scalar]  # a residual is adjusted less observed

    epochs, when = np.unique(epoch[scalar], return_inverse=True)
    visits, visit = np.unique(station.astype(np.int64) * len(epochs) + when, return_inverse=True)

    def total(values: Floats | None) -> Floats:
        return np.bincount(_AXES * visit + axis[scalar], values, _AXES * len(visits)).reshape(-1, _AXES).astype(float)

    sums = (total(weight[scalar] * displacement**power) for power in range(3))
    return _Series(visits // max(len(epochs), 1), epochs[visits % max(len(epochs), 1)], total(None), *sums)


def _steps(series: _Series, first: Ints, own: Ints, has_velocity: Flags) -> tuple[Floats, Floats, Floats, Floats]:
    """For a step just before each visit, the fall in χ² and its length. For each station, χ² and dof without one."""

    def whole(values: Floats) -> Floats:
        return np.add.reduceat(values, first)[own]

    def from_here_on(values: Floats) -> Floats:
        before = np.cumsum(values, axis=0) - values
        return whole(values) - (before - before[first][own])

    def ratio(above: Floats, below: Floats) -> Floats:
        return np.divide(above, below, out=np.zeros_like(above), where=below > 0)

    # With time counted from each series' weighted mean, its level and its slope are fitted independently.
    weight, epoch = series.weight, (series.epoch - series.epoch[first][own])[:, None]
    total = whole(weight)
    years = np.round(epoch - ratio(whole(weight * epoch), total), 9) * has_velocity[own, None]
    spread = whole(weight * years**2)
    level, slope = ratio(whole(series.pull), total), ratio(whole(series.pull * years), spread)
    misfit = (whole(series.squares) - level**2 * total - slope**2 * spread).sum(1)[first]
    dof = (whole(series.rows) - (total > 0) - (spread > 0)).sum(1)[first]

    later = from_here_on(weight)
    information = later - ratio(later**2, total) - ratio(from_here_on(weight * years) ** 2, spread)
    unexplained = from_here_on(series.pull - weight * (level + slope * years))
    step = ratio(unexplained, np.where(information > 1e-6 * total, information, 0.0))
    length = np.maximum(np.linalg.norm(step[:, :3], axis=1), abs(step[:, 3]))
    return (step * unexplained).sum(1), length, misfit, dof


def _is_largest_around(tables: Tables, stations: Ints, size: Floats) -> Flags:
    """A jump also shows, more faintly, at the other end of each line."""
    of_all, ends = np.zeros(len(tables.stations) + 1), tables.observations.ends[:, :2]
    of_all[stations] = size
    near = ends[(of_all[ends] > 0).all(1)]
    largest = of_all.copy()
    np.maximum.at(largest, near, of_all[near[:, ::-1]])
    return size >= largest[stations] * (1 - 1e-6)
