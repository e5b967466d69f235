"""DynaML's schema gives a file that states no frame or epoch GDA2020 and 2020.0, and DynAdjust applies them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bignet.formats.dynadjust.records import BY_DEFAULT
from bignet.frames.declared import OPTION, InputFrames, sources_of
from bignet.frames.joining import frame_moves
from bignet.network.faults import Faults
from bignet.network.kinds import per_kind
from bignet.network.tables import Origin, Tables, flags

_SOUTH, _NORTH, _WEST, _EAST = -61, -8, 93, 174  # GDA2020's area of use, in degrees


def review_defaults(
    parts: Sequence[Tables], base: Tables | None, frames: InputFrames, epoch_given: bool, faults: Faults
) -> list[Tables]:
    """A default gives way to what the user states, and is void far from Australia. One that stands is reported."""
    if not any(BY_DEFAULT in part.origin for part in parts):
        return list(parts)
    abroad = _abroad([*parts, *([base] if base else [])])
    return [_reviewed(part, frames, abroad, epoch_given, faults) for part in parts]


def _abroad(parts: Sequence[Tables]) -> bool:
    latitude, longitude, _ = np.concatenate([part.stations.geodetic for part in parts]).T
    inside = (latitude > _SOUTH) & (latitude < _NORTH) & (longitude > _WEST) & (longitude < _EAST)
    return bool(np.isfinite(latitude).any() and not inside.any())


def _reviewed(part: Tables, frames: InputFrames, abroad: bool, epoch_given: bool, faults: Faults) -> Tables:
    if BY_DEFAULT not in part.origin or not (sources := sources_of(part)):
        return part
    source, own, reference = sources[0], part.observations, dict(part.reference)
    declared, framed = frames.of(source), per_kind("framed")[own.kind] & own.enabled
    unlabelled = part.stations.listed.any() or (framed & flags(own.frame.is_null())).any()
    frame_from, epoch_from = part.origin
    if frame_from == BY_DEFAULT and (declared or abroad):
        del reference["frame"], reference["crs"]
        frame_from = Origin().frame
        if unlabelled and not declared:
            text = f"{source} states no reference frame. DynAdjust would take GDA2020, but no station lies in its area"
            faults.warn(
                "differs_from_dynadjust", f"{text}, so bignet does not. To state it, give {OPTION}.", source=source
            )
    elif frame_from == BY_DEFAULT and unlabelled:
        text = f"{source} states no reference frame, so DynaML's default, GDA2020, is taken, as DynAdjust does."
        faults.warn("default_frame", f"{text} Older files may be in GDA94; to state it, give {OPTION}.", source=source)
    if epoch_from == BY_DEFAULT:
        undated = framed & np.isnan(own.epoch)
        names = [reference.get("frame") if unlabelled else None, *own.frame.filter(undated).unique().to_pylist()]
        matters = any(map(frame_moves, names))
        if epoch_given or "frame" not in reference or (declared and declared.epoch is not None):
            del reference["epoch"]
            part = replace(part, observations=replace(own, frame_epoch=np.where(undated, np.nan, own.frame_epoch)))
            epoch_from, taken = Origin().epoch, "the one that you give is taken, where DynAdjust takes DynaML's default"
        else:
            taken = "as in DynAdjust it is DynaML's default"
        if matters and (epoch_given or "frame" in reference):
            faults.warn("default_epoch", f"{source} states no epoch, so {taken}, 2020.0.", source=source)
    return replace(part, reference=reference, origin=Origin(frame_from, epoch_from))
