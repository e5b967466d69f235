"""The stations of a moving result at another epoch, with their covariance carried along.

After Δt years a position has gained Δt v. So position and velocity together are multiplied by J = [I ΔtI; 0 I].
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input, counted, some
from bignet._jit import Floats, Ints
from bignet._notices import warn
from bignet.geodesy.angles import wrap
from bignet.geodesy.local_axes import frames_at
from bignet.geodesy.space import Plane
from bignet.motion.known import Motion
from bignet.network.kinds import VELOCITY_COLUMNS
from bignet.network.tables import nullable
from bignet.results.result import Result
from bignet.results.station_table import MOVED, precision_columns
from bignet.results.velocities import covariance_name

_OF_THE_ADJUSTMENT = {"shift_e", "shift_n", "shift_u", *MOVED}  # which mean nothing at another epoch


def at_epoch(result: Result, stations: pa.Table, rows: Ints | None, epoch: float) -> tuple[pa.Table, Mapping[str, Any]]:
    """`stations` are these rows of the result's table. Also gives the frame and epoch that they are then in."""
    motion, reference = _motion_for(result, epoch), {**result.summary.reference, "epoch": epoch}
    state, chosen = result.state, slice(None) if rows is None else rows
    xyz, velocities = np.ascontiguousarray(state.estimate.xyz[chosen]), state.unknowns.velocities
    given = (velocities.given if velocities else state.tables.stations.velocity)[chosen]
    drift = motion.drifts(xyz, given) + state.unknowns.velocity_corrections(state.estimate.extra)[chosen]
    axes = frames_at(motion.space, xyz)
    displacement = motion.displacements(xyz, axes, drift, np.full(len(xyz), epoch))
    if len(outside := stations["id"].filter(np.isnan(displacement[:, 0])).to_pylist()):
        raise bad_input("epoch", f"the model of the ground's motion does not cover {some(outside)}")

    columns = _moved_coordinates(motion, stations, xyz, displacement)
    if velocities:
        columns |= _moved_precision(motion, stations, axes, epoch - motion.epoch)
        _warn_of_kept(stations, ((velocities.of < 0) & ~velocities.held & state.unknowns.observed)[chosen].any(1))
    else:
        warn("exact_motion", "The known motion is taken as exact, so the precision is that of the adjustment.")
    if motion.history and motion.history.target:  # the model leads from reference coordinates into its other frame
        reference = {
            key: own for key, own in reference.items() if key != "projection"
        } | motion.history.target.reference
        columns |= dict.fromkeys(("easting", "northing"), pa.nulls(len(xyz), pa.float64()))
    kept = [name for name in stations.column_names if name not in _OF_THE_ADJUSTMENT]
    return pa.table({name: columns.get(name, stations[name]) for name in kept}), reference


def _motion_for(result: Result, epoch: float) -> Motion:
    motion = Motion.of(result.station_tables)
    if motion is None or (np.isnan(motion.epoch) and not motion.history):
        cause = "the result has no motion to change its epoch by; adjust it with --velocities or --deformation"
        raise bad_input("epoch", cause)
    if motion.history and not motion.history.years[0] <= epoch <= motion.history.years[1]:
        first, last = motion.history.years
        raise bad_input("epoch", f"{epoch:g} is outside the deformation model, which holds from {first:g} to {last:g}")
    return motion


def _column(stations: pa.Table, name: str) -> Floats:
    return np.asarray(stations[name].to_numpy(), float)


def _moved_coordinates(motion: Motion, stations: pa.Table, xyz: Floats, displacement: Floats) -> dict[str, Any]:
    """Each gains its change, so that what is null stays so."""
    change = motion.space.to_geodetic(xyz + displacement) - motion.space.to_geodetic(xyz)
    changes = dict(zip("xyz", displacement.T, strict=True)) | {"orthometric_height": change[:, 2]}
    if not isinstance(motion.space, Plane):
        changes |= {"lat": np.degrees(change[:, 0]), "lon": np.degrees(change[:, 1]), "h": change[:, 2]}
    moved = {name: _column(stations, name) + own for name, own in changes.items()}
    return {name: nullable(wrap(own, 360) if name == "lon" else own) for name, own in moved.items()}


def _moved_precision(motion: Motion, stations: pa.Table, axes: Floats, years: float) -> dict[str, Any]:
    terms = np.array([[_column(stations, covariance_name(i, j)) for j in range(6)] for i in range(6)])
    covariance = terms.transpose(2, 0, 1)
    unknown = np.isnan(covariance[:, [0, 1, 2], [0, 1, 2]])
    jacobian = np.eye(6) + years * np.eye(6, k=3)
    moved = np.where(np.isnan(covariance), np.nan, jacobian @ np.nan_to_num(covariance) @ jacobian.T)
    mixed = {covariance_name(i, j): nullable(moved[:, i, j]) for i in range(3) for j in range(3, 6)}
    return mixed | precision_columns(motion.space, np.nan_to_num(moved[:, :3, :3]), axes, unknown)


def _warn_of_kept(stations: pa.Table, kept: Any) -> None:
    if names := stations["id"].filter(kept).to_pylist():
        text = f"The precision of {counted(len(names), 'station')} leaves out the error of a velocity that was not "
        warn("velocity_kept", f"{text}estimated: {some(names, 5)}.", count=len(names))


def covariance_with_velocities(result: Result, rows: Ints) -> Floats:
    """Six rows a station: x, y, z and their velocities. Zero where one is held, or is not estimated."""
    state, count = result.state, len(rows)
    column = np.column_stack([state.columns.station, state.unknowns.velocity_columns(state.columns)])[rows].ravel()
    free, local = column >= 0, np.zeros((6 * count, 6 * count))
    distinct, place = np.unique(column[free], return_inverse=True)  # stations may share a velocity
    local[np.ix_(free, free)] = state.covariance(distinct)[np.ix_(place, place)]
    axes = frames_at(state.tables.space, state.linearised_at.xyz[rows]).repeat(2, 0)
    blocks = local.reshape(2 * count, 3, 2 * count, 3)
    covariance = np.einsum("aki,akbl,blj->aibj", axes, blocks, axes, optimize=True).reshape(local.shape)
    return (covariance + covariance.T) / 2 * result.summary.precision_scale**2


def carried(covariance: Floats, years: float) -> Floats:
    """J C Jᵀ for six rows a station."""
    blocks = covariance.reshape(len(covariance) // 6, 6, -1, 6).copy()
    blocks[:, :3] += years * blocks[:, 3:]
    blocks[..., :3] += years * blocks[..., 3:]
    return blocks.reshape(covariance.shape)


def geocentric_velocities(result: Result, stations: pa.Table, rows: Ints) -> Floats:
    """From these rows of the table, as they are exported. NaN unless all three components are estimated or held."""
    local = np.column_stack([_column(stations, name) for name in VELOCITY_COLUMNS])
    local[np.isnan(sum(_column(stations, f"sd_{name}") for name in VELOCITY_COLUMNS))] = np.nan
    return np.einsum("ni,nij->nj", local, frames_at(result.state.tables.space, result.state.estimate.xyz[rows]))
