"""Setting a network in motion, once it is read: its model, its epoch, and the dates of its rows."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats
from bignet._notices import warn
from bignet.frames.reframing import NO_PLATE, SAME_EPOCH_YEARS, coordinate_epochs
from bignet.geodesy.crs import find_frame
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.epochs import decimal_year
from bignet.models.rates import RATE_AXIS
from bignet.motion.deformation import open_model
from bignet.motion.known import Motion, is_moving
from bignet.network.faults import Faults
from bignet.network.tables import MOST_NAMED, Observations, Stations, Tables
from bignet.options.adjusting import Options
from bignet.options.reading import Reading

_NOTICEABLE_YEARS = 1.0
_DEFORMING_FRAMES = ("NZGD2000", "JGD2000", "JGD2011", "ISN93", "ISN2004", "ISN2016")  # static by name only


def set_in_motion(tables: Tables, options: Options, reading: Reading) -> Tables:
    """With what moves it in `reference["motion"]`. A network that stands still stays as it is."""
    plate = None if str(reading.plate).upper() == NO_PLATE else str(reading.plate).upper()
    if not (options.moving or is_moving(tables) or (plate and _has_other_epochs(tables))):
        return tables
    motion: dict[str, Any] = dict(tables.reference.get("motion", {}))
    if options.deformation and plate:
        raise bad_input("plate", "a deformation model has the plate's motion in it; give only one of the two")
    frame = find_frame(name) if (name := tables.reference.get("frame")) else None
    if options.deformation:
        motion = {"deformation": str(options.deformation), "sha256": open_model(Path(options.deformation))[1]}
    elif plate and not (frame and frame.plate_fixed):  # there the plate stands still, and its motion would count twice
        motion = {"plate": plate}
    if motion and not isinstance(tables.space, Ellipsoid):
        raise bad_input("plate" if plate else "deformation", "a local network has no place on the Earth to move from")
    reference = {**tables.reference, "motion": motion}
    if reading.epoch is not None:
        reference["epoch"] = decimal_year(str(reading.epoch))
    elif reference.get("epoch") is None:
        reference |= _default_epoch(replace(tables, reference=reference), options)
    return at_network_epoch(replace(tables, reference=reference))


def _has_other_epochs(tables: Tables) -> bool:
    """In a frame that is not fixed to the plate. Reading has carried the baselines and positions there already."""
    frame, epoch = find_frame(tables.reference.get("frame") or ""), tables.reference.get("epoch")
    is_dynamic = frame is None or frame.dynamic
    return is_dynamic and bool((abs(coordinate_epochs(tables.observations) - (epoch or 0)) > SAME_EPOCH_YEARS).any())


def _default_epoch(tables: Tables, options: Options) -> dict[str, float]:
    stations, epochs = tables.stations, coordinate_epochs(tables.observations)
    motion = Motion.of(tables)
    if motion and motion.history and not options.velocities and not np.isfinite(stations.velocity).any():
        return {}  # the model's reference coordinates need none
    dated = np.isfinite(stations.epoch)
    for chosen in (dated & (stations.held | stations.datum).any(1), dated):
        if chosen.any():
            return {"epoch": float(stations.epoch[chosen][0])}
    if not np.isfinite(epochs).any():
        return {}
    first = float(np.nanmin(epochs))
    text = (
        f"No epoch is given, so all coordinates are taken at {first:.3f}, that of the first observation: see --epoch."
    )
    warn("assumed_epoch", text)
    return {"epoch": first}


def at_network_epoch(tables: Tables) -> Tables:
    """With the stations that state an epoch of their own carried to the network's."""
    motion, stations = Motion.of(tables), tables.stations
    if motion is None or not len(rows := np.flatnonzero(motion.years(stations.epoch))):
        return tables
    space, geodetic, xyz = tables.space, stations.geodetic.copy(), stations.xyz.copy()
    start = np.nan_to_num(geodetic[rows]) * space.table_unit
    drift = motion.drifts(space.to_cartesian(start), stations.velocity[rows])
    local = -np.nan_to_num(drift) * motion.years(stations.epoch[rows])[:, None]  # outside the model is reported later
    xyz[rows] += np.einsum("ni,nij->nj", local, space.local_frames(start[:, 0], start[:, 1]))
    local[:, :2] /= space.metres_per_unit(start)
    geodetic[rows] += local[:, [1, 0, 2]] / space.table_unit
    epoch = np.where(np.isnan(stations.epoch), np.nan, motion.epoch)
    return replace(tables, stations=replace(stations, geodetic=geodetic, xyz=xyz, epoch=epoch))


def check_dates(tables: Tables, options: Options) -> None:
    """Refuse the dates that cannot be modelled, and say what is assumed of the rest."""
    observations, motion, faults = tables.observations, Motion.of(tables), Faults()
    if observations.ids.null_count:  # the outline of a network in blocks has no dates; they are checked as it is read
        return
    of_rates, epochs = (RATE_AXIS >= 0).take(observations.kind), coordinate_epochs(observations)
    if not options.velocities:
        faults.rows(observations, of_rates & observations.enabled, "an observed velocity needs --velocities")
        faults.raise_any()
    dated = np.isfinite(epochs) & observations.enabled & ~of_rates
    if motion is None:
        _warn_of_span(tables, epochs[dated])
        return
    undated = np.isnan(epochs) & observations.enabled & ~of_rates
    if motion.history:
        first, last = motion.history.years
        epoch = np.where(undated, motion.epoch, epochs)
        cause = f"its epoch {{:.3f}} is outside the deformation model, which holds from {first:g} to {last:g}"
        faults.rows(observations, (dated | undated) & ((epoch < first) | (epoch > last)), cause, epoch.item)
    if np.isnan(motion.epoch) and (motion.model or options.velocities):
        faults.rows(observations, undated, "it has no `epoch`, which a moving network needs; give one, or --epoch")
    faults.raise_any()
    if undated.any():
        _warn_of_undated(observations, undated, motion.epoch)
    if motion.model is None and not options.velocities:
        _warn_of_standing(tables.stations, observations, dated & (abs(motion.years(epochs)) > 0.1))


def _warn_of_span(tables: Tables, epochs: Floats) -> None:
    if not len(epochs) or np.ptp(epochs) < _NOTICEABLE_YEARS:
        return
    frame = find_frame(name) if (name := tables.reference.get("frame")) else None
    if frame is None or frame.dynamic or frame.name in _DEFORMING_FRAMES:
        warn(
            "unmodelled_motion",
            f"The observations span {np.ptp(epochs):.1f} years, from {epochs.min():.1f} to {epochs.max():.1f}, and no "
            "motion is modelled. If the ground moves, give --deformation, station velocities or --velocities.",
        )


def warn_of_mixed_dates(tables: Tables) -> None:
    """For loops, which add observations up as they stand."""
    epochs = coordinate_epochs(tables.observations)[tables.observations.enabled]
    if len(epochs := epochs[np.isfinite(epochs)]) and np.ptp(epochs) >= _NOTICEABLE_YEARS:
        text = (
            f"The observations span {np.ptp(epochs):.1f} years. A loop that mixes dates also holds the ground's motion."
        )
        warn("unmodelled_motion", text)


def _warn_of_undated(observations: Observations, undated: Flags, epoch: float) -> None:
    rows = np.flatnonzero(undated)
    ids = observations.ids.take(rows[:MOST_NAMED]).to_pylist()
    taken = "no velocity applies to them" if np.isnan(epoch) else f"they are taken at the network's, {epoch:.3f}"
    shown = some(ids + [""] * (len(rows) - len(ids)), 5)
    warn(
        "missing_epoch",
        f"No epoch is given for {counted(len(rows), 'observation')} ({shown}), so {taken}.",
        count=len(rows),
        source=observations.source[rows[0]].as_py(),
        row=observations.row[rows[0]],
        observations=ids,
    )


def _warn_of_standing(stations: Stations, observations: Observations, at_other_epochs: Flags) -> None:
    observed = np.zeros(len(stations) + 1, np.bool_)
    observed[observations.ends[at_other_epochs]] = True
    if count := int((standing := observed[:-1] & stations.listed & np.isnan(stations.velocity).all(1)).sum()):
        names = stations.named(standing)
        shown = some(names + [""] * (count - len(names)), 5)
        text = f"No velocity is given for {counted(count, 'station')} ({shown}), taken to stand still as others move."
        warn("missing_velocity", text, count=count, stations=names)
