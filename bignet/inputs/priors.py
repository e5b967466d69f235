"""Joining earlier work to a network."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bignet._errors import bad_input
from bignet._files import sha256
from bignet.equations.prior import Prior
from bignet.formats.prior import read_prior
from bignet.geodesy.crs import find_frame
from bignet.inputs.gathering import gather_tables
from bignet.inputs.prior_frames import PriorFrames, named_alike
from bignet.motion.known import is_moving
from bignet.motion.priors import motion_of_priors
from bignet.network.build import build_tables
from bignet.network.combine import combine
from bignet.network.faults import Faults
from bignet.network.tables import InputFile, Tables
from bignet.options.adjusting import Options
from bignet.options.reading import Reading
from bignet.priors.stated import attach, prior_stations

_SAME_EPOCH_YEARS = 0.003  # a day, in which no plate moves by 0.3 mm


def with_priors(
    network: Tables | None, paths: list[Path], options: Options, reading: Reading
) -> tuple[Tables, tuple[Prior, ...]]:
    """The network with the priors' stations among its own, and the priors on those."""
    if not paths:
        raise bad_input("densify", "it needs the published control as a prior")
    faults = Faults()
    parts = [] if network is None else [network]
    seen: dict[str, Path] = {}
    stated = named_alike([read_prior(path, faults, reading, options.velocities) for path in paths], network, faults)
    frames = PriorFrames(network, reading, faults)
    motion = motion_of_priors(stated, options)
    moving = options.moving or bool(motion) or (network is not None and is_moving(network))
    for path, prior in zip(paths, stated, strict=True):
        if (digest := sha256(path)) in seen:
            raise bad_input(path, f"is the same prior as {seen[digest]}")
        seen[digest] = path
        empty = build_tables({"stations": [], "observations": []}, faults, prior.space)
        reference = prior.reference
        inputs = (InputFile(str(path), digest),)
        stations = prior_stations(prior)
        if moving and reference.get("epoch"):
            stations = replace(stations, epoch=np.full(len(stations), reference["epoch"]))
        parts.append(frames.labelled(replace(empty, stations=stations, inputs=inputs, reference=reference)))
    tables = combine(parts, faults)
    faults.raise_any()
    # The epoch of a moving network is that of its coordinates, and must not pass for the date of its rows.
    kept = {"epoch": tables.reference["epoch"]} if moving and "epoch" in tables.reference else {}
    tables = replace(tables, reference={key: value for key, value in tables.reference.items() if key not in kept})
    tables = gather_tables([tables], Reading(), complete=True, moving=moving, deformation=options.deformation)
    tables = replace(tables, reference={**tables.reference, **kept, **({"motion": motion} if motion else {})})
    tables = replace(tables, reference=_common_reference(tables, parts[-len(paths) :], paths, moving))
    return frames.recorded(tables), tuple(attach(each, tables) for each in stated)


def _common_reference(tables: Tables, priors: list[Tables], paths: list[Path], moving: bool) -> dict[str, Any]:
    """Priors are never transformed, so they must be in the network's frame, and at its epoch unless it moves."""
    reference = dict(tables.reference)
    for prior, path in zip(priors, paths, strict=True):
        reference = {
            key: prior.reference[key] for key in ("frame", "epoch", "crs") if key in prior.reference
        } | reference
        frame, epoch = (prior.reference.get(key) for key in ("frame", "epoch"))
        if frame and frame != reference["frame"]:
            raise bad_input(path, f"is in {frame}, but the other input is in {reference['frame']}")
        known = find_frame(reference["frame"]) if "frame" in reference else None
        if (
            epoch
            and not moving
            and abs(epoch - reference["epoch"]) > _SAME_EPOCH_YEARS
            and (known is None or known.dynamic)
        ):
            raise bad_input(path, f"is at epoch {epoch:.3f}, but the other input is at {reference['epoch']:.3f}")
    return reference
