"""One network from files and from networks that were read before."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input
from bignet._notices import gathering, report, warn
from bignet.formats.dynadjust.defaults import review_defaults
from bignet.formats.folder import read_parts, split_inputs
from bignet.formats.sinex.naming import named_as_in
from bignet.formats.sinex.series import warn_of_epochs
from bignet.frames.declared import InputFrames, labelled, sources_of
from bignet.frames.joining import frame_moves, in_epsg_spelling, join, settle
from bignet.frames.record import FrameRecord
from bignet.frames.reframing import NO_PLATE, Target
from bignet.frames.switched_off import without_unknown_stations
from bignet.geodesy.crs import coordinate_system
from bignet.inputs.geoid import apply_geoid, check_geoid_coverage
from bignet.inputs.target import default_system, epoch_of, target_of
from bignet.motion.labels import ModelFrames
from bignet.motion.setting import at_network_epoch
from bignet.network.build import check_complete
from bignet.network.combine import combine
from bignet.network.faces import reduce_faces
from bignet.network.faults import Faults
from bignet.network.grid_observations import with_projection
from bignet.network.tables import Tables
from bignet.options.kinds import PathLike
from bignet.options.reading import Reading
from bignet.preparation.driver import Preparer

Source = Tables | Path


def gather_tables(
    sources: Sequence[Source],
    reading: Reading,
    complete: bool,
    base: Tables | None = None,
    plan: bool = False,
    preparer: Preparer | None = None,
    moving: bool = False,
    deformation: PathLike | None = None,
    priors: Sequence[PathLike] = (),
) -> Tables:
    """If `complete`, it must be fit to adjust, with every observed station listed.

    `base` is the network that these inputs are a campaign for. They get its space, frame and epoch, and may observe its
    stations. In a `plan`, observations need no values. If `moving`, or if any station has a velocity, a model of
    motion will reconcile the epochs, so each row stays at its own. `priors` are read elsewhere, but the options may
    name them.
    """
    with gathering() as notices:
        faults, target = Faults(), target_of(reading.frame, reading.epoch, reading.plate, base)
        frames = InputFrames(reading.input_frame)
        parts = [source for source in sources if isinstance(source, Tables)]
        report(notice for part in parts for notice in part.notices)
        paths, geoids = split_inputs([source for source in sources if isinstance(source, Path)])
        if not geoids and not reading.geoid:
            _warn_of_geoids_beside(paths)
        if paths:
            given = None if reading.crs is None else coordinate_system(str(reading.crs))
            goal = base.reference.get("epoch", reading.epoch) if base else reading.epoch  # for velocities in SINEX
            parts += read_parts(
                paths, faults, replace(reading, epoch=goal), given, default_system(target, base), plan, base
            )
        if not parts:
            raise bad_input(geoids[0], "holds geoid values only; give the network's files with it")
        if faults and complete:  # the tables are fit only for more checks
            check_complete(combine(parts, Faults()), faults, base)
        faults.raise_any()

        moving = moving or any(map(_has_motion, [*parts, *([base] if base else [])]))
        target = target and replace(target, moving=moving)
        _check_epoch_options(reading, target, moving)
        frames.check_names(chain(map(str, priors), *map(sources_of, parts)))
        parts, record = _in_their_frames(parts, frames, reading, base, faults)
        if base:
            parts = [
                replace(part, stations=named_as_in(part.stations, base.stations, base.space, faults)) for part in parts
            ]
        if not moving:
            warn_of_epochs(parts, faults)
        if model_frames := ModelFrames.of(deformation, base):
            parts, target = model_frames.before_joining(parts, target)
        parts = preparer.before_joining(parts, base, faults) if preparer else parts
        tables = join(parts, faults, target, base, moving)
        if not faults:
            tables = with_projection(tables, parts, base, complete, faults)
            tables = reduce_faces(tables, faults, reading.remove_face_errors)
        if preparer and not faults:
            tables = preparer.after_joining(tables, base, faults)
        if complete or base:
            tables = without_unknown_stations(tables, base, faults)
        if complete:
            check_complete(tables, faults, base)
        faults.raise_any()
        if complete or base or target:
            tables = settle(tables, faults, fixed=target is not None, moving=moving)
        if moving and not target and reading.epoch is not None:
            tables = replace(tables, reference={**tables.reference, "epoch": epoch_of(reading.epoch)})
        tables = record.attached(tables, target, faults)
        tables = model_frames.after_joining(tables) if model_frames else tables

        geoids += [] if reading.geoid is None else [Path(reading.geoid)]
        if geoids or base:
            tables = apply_geoid(tables, geoids, base, faults, reading.encoding)
        if (complete or base) and not faults:
            check_geoid_coverage(tables, base, faults)
        faults.raise_any()
    pa.default_memory_pool().release_unused()  # the batches that were read
    tables = replace(tables, notices=tuple(notices), reference=base.reference if base else tables.reference)
    return at_network_epoch(tables) if base else tables


def _in_their_frames(
    parts: list[Tables], frames: InputFrames, reading: Reading, base: Tables | None, faults: Faults
) -> tuple[list[Tables], FrameRecord]:
    """Each input labelled with what it states, or else what the user states, or else its format's default."""
    read = review_defaults(list(map(in_epsg_spelling, parts)), base, frames, reading.epoch is not None, faults)
    parts = [labelled(part, frames, faults) for part in read]
    return parts, FrameRecord(read, parts)


def _has_motion(part: Tables) -> bool:
    return "motion" in part.reference or bool(np.isfinite(part.stations.velocity).any())


def _check_epoch_options(reading: Reading, target: Target | None, moving: bool) -> None:
    if moving:
        return
    if not target and (reading.epoch is not None or reading.plate):
        raise bad_input("frame", "must be given with an epoch or a plate")
    if target and target.plate not in (None, NO_PLATE) and not frame_moves(target.frame):
        warn("unused_option", f"{target.frame} is fixed to its plate, so --plate is not needed, and has no effect.")


def _warn_of_geoids_beside(paths: list[Path]) -> None:
    for beside in dict.fromkeys(path.with_suffix(".geo") for path in paths if path.suffix):
        if beside.is_file():
            warn(
                "ignored_file",
                f"{beside} is not read; if it is this network's geoid, give it with the other files.",
                source=beside,
            )
