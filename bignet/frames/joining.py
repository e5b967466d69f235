"""Which reference frame and epoch each row is in, and joining inputs that differ in them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats
from bignet.frames.reframing import SAME_EPOCH_YEARS, Target, coordinate_epochs, move_observations, move_stations
from bignet.frames.switched_off import without_untransformed
from bignet.geodesy.crs import find_frame, frame_name
from bignet.geodesy.ellipsoid import GRS80, Ellipsoid
from bignet.geodesy.space import Space
from bignet.network.combine import combine
from bignet.network.faults import Faults
from bignet.network.kinds import per_kind
from bignet.network.tables import Observations, Origin, Stations, Tables, flags

_Rows = TypeVar("_Rows", Stations, Observations)
_CHANGING = ("frame", "epoch", "crs", "projection")


def join(
    parts: Sequence[Tables],
    faults: Faults,
    target: Target | None = None,
    base: Tables | None = None,
    moving: bool = False,
) -> Tables:
    """One network. With a target, everything is transformed to it; otherwise each row keeps its own frame.

    If `moving`, each row stays at its own epoch, and gets its input's if it has none.
    """
    parts = [_dated(part) if moving else part for part in parts]
    labelled = [part for part in parts if part.reference.get("frame")]
    leading = next((part for part in parts if _has_coordinates(part) and _states_space(part)), None)
    leading = leading or next(filter(_states_space, parts), parts[0])
    space = base.space if base else target.ellipsoid(leading.space) if target else leading.space
    reference = {
        key: value for part in reversed(parts) for key, value in part.reference.items() if key not in _CHANGING
    }
    if target:
        target = replace(target, epoch=_epoch_for(target, parts))
        same = next((part.reference for part in labelled if part.reference["frame"] == target.frame), {})
        reference |= {**same, **_labels(target.frame, target.epoch)}
    else:
        if base and labelled:
            name = labelled[0].reference["frame"]
            faults.warn(
                "assumed_frame",
                f"The earlier adjustment states no reference frame; the campaign's {name} is taken to be it.",
            )
        reference |= (leading if leading.reference.get("frame") or not labelled else labelled[0]).reference
    parts = [_stamped(part, reference) for part in parts]
    if target:
        parts = [move_stations(part, target, space, faults) for part in parts]
    parts = [_on(space, part) for part in parts]
    if base and any(part.space != space for part in parts):
        raise bad_input("campaign", "is not on the same ellipsoid, or the same local axes, as the earlier adjustment")
    tables = combine([replace(part, reference=reference) for part in parts], faults)
    if not target or faults:
        return tables
    return without_untransformed(move_observations(tables, target, base, faults), target.frame, faults)


def in_epsg_spelling(part: Tables) -> Tables:
    name = part.reference.get("frame")
    if not name or ("crs" in part.reference and not name.startswith("IG")):  # an IGS frame becomes its ITRF
        return part
    return replace(part, reference={**part.reference, **_labels(frame_name(name), None)})


def _labels(name: str, epoch: float | None) -> dict[str, Any]:
    frame = find_frame(name)
    return (frame.reference if frame else {"frame": name}) | ({} if epoch is None else {"epoch": epoch})


def _has_coordinates(part: Tables) -> bool:
    return bool(np.isfinite(part.stations.geodetic[:, 0]).any())


def _states_space(part: Tables) -> bool:
    return part.space != GRS80 or "crs" in part.reference


def _on(space: Space, part: Tables) -> Tables:
    """An input that names no ellipsoid is on the network's, and one without coordinates fits anywhere."""
    if part.space == space:
        return part
    alike = isinstance(space, Ellipsoid) and not _states_space(part)
    flattened = isinstance(part.space, Ellipsoid) and per_kind("framed")[part.observations.kind].any()
    if not alike and (
        _has_coordinates(part)
        or not isinstance(part.space, Ellipsoid)
        or (flattened and not isinstance(space, Ellipsoid))
    ):
        return part
    return in_space(part, space)


def in_space(part: Tables, space: Space) -> Tables:
    """The same figures, taken to be on another ellipsoid."""
    if part.space == space:
        return part
    xyz = part.stations.xyz
    geodetic = np.where(np.isnan(xyz), part.stations.geodetic, space.to_geodetic(xyz) / space.table_unit)
    return replace(part, space=space, stations=replace(part.stations, geodetic=geodetic))


def frame_moves(name: str | None) -> bool:
    """A frame that EPSG lacks may be, so its epochs are compared too."""
    return name is not None and ((frame := find_frame(name)) is None or frame.dynamic)


def _epoch_for(target: Target, parts: Sequence[Tables]) -> float | None:
    """The one asked for, or else that of the first input in the target frame, or in another that has need of one."""
    if target.epoch is not None:
        return target.epoch
    dated = [part.reference for part in parts if part.reference.get("epoch") is not None]
    found = [own["epoch"] for own in dated if own.get("frame", target.frame) == target.frame]
    if not found and frame_moves(target.frame):
        found = [own["epoch"] for own in dated if frame_moves(own.get("frame"))]
        for part in parts:
            framed = per_kind("framed")[part.observations.kind]
            for epochs in (part.stations.epoch, coordinate_epochs(part.observations)[framed]):
                found += epochs[np.isfinite(epochs)][:1].tolist()
        found += [own["epoch"] for own in dated]
    return found[0] if found else None


def stated(rows: _Rows, reference: Mapping[str, Any]) -> tuple[pa.StringArray, Floats]:
    """The frame and epoch of each row's coordinates, with the network's where it has none of its own."""
    name, epoch = reference.get("frame"), reference.get("epoch")
    frame = rows.frame.fill_null(name) if name else rows.frame
    own = flags(pc.equal(frame, name)) if name else flags(frame.is_null())
    epochs = coordinate_epochs(rows)
    return frame, np.where(own & np.isnan(epochs), np.nan if epoch is None else epoch, epochs)


def _stamped(part: Tables, reference: Mapping[str, Any]) -> Tables:
    """The part under another reference, with its old one written on the rows that depend on it."""
    if all(part.reference.get(key) in (None, reference.get(key)) for key in ("frame", "epoch")):
        return part

    def stamp(rows: _Rows, chosen: Flags) -> _Rows:
        frame, epoch = stated(rows, part.reference)
        epoch = np.where(chosen & np.isnan(coordinate_epochs(rows)), epoch, rows.epoch)
        return replace(rows, frame=pc.if_else(chosen, frame, rows.frame), epoch=epoch)

    observations = stamp(part.observations, per_kind("framed")[part.observations.kind])
    return replace(part, stations=stamp(part.stations, part.stations.listed), observations=observations)


def _dated(part: Tables) -> Tables:
    """With the input's epoch on the rows that have none. In a DNA header it is that of coordinates, and no date."""
    if "epoch" not in part.reference:
        return part
    own = part.observations
    chosen = np.isnan(coordinate_epochs(own)) & (per_kind("framed")[own.kind] | (part.origin == Origin()))
    observations = replace(own, epoch=np.where(chosen, stated(own, part.reference)[1], own.epoch))
    epoch = np.where(part.stations.listed, stated(part.stations, part.reference)[1], np.nan)
    return replace(part, stations=replace(part.stations, epoch=epoch), observations=observations)


def settle(tables: Tables, faults: Faults, fixed: bool, moving: bool = False) -> Tables:
    """Report mixed frames and epochs, and label the network with those of whatever ties it to the Earth.

    If `fixed`, the label stands and the rows must fit it. If `moving`, rows may be at any epoch.
    """
    stations, observations = tables.stations, tables.observations
    if not any(rows.frame.null_count < len(rows) or np.isfinite(rows.epoch).any() for rows in (stations, observations)):
        return tables
    frames, epochs = zip(stated(stations, tables.reference), stated(observations, tables.reference), strict=True)
    frame, epoch = pa.concat_arrays(frames), np.concatenate(epochs)
    none, framed = np.zeros(len(observations), np.bool_), per_kind("framed")[observations.kind] & observations.enabled
    observed = np.r_[np.zeros(len(stations), np.bool_), framed]
    held = np.r_[(stations.held | stations.datum).any(1), none]
    placed = np.r_[stations.listed & np.isfinite(stations.geodetic[:, 0]), none]
    positions = observed & np.r_[np.zeros(len(stations), np.bool_), per_kind("ends")[observations.kind] == 1]

    def names(rows: Flags) -> list[str]:
        return list(frame.filter(rows).drop_null().unique().to_pylist())

    def fault(rows: Flags, cause: str) -> None:
        first = int(rows.argmax())
        table, i = (stations, first) if first < len(stations) else (observations, first - len(stations))
        faults.add(str(table.source[i]), int(table.row[i]), cause)

    for rows, noun in ((observed, "observations"), (held, "held stations")):
        if len(found := names(rows)) > 1:
            cause = f"the {noun} are in several reference frames, {some(found)}; name one with --frame"
            fault(rows & flags(pc.not_equal(frame, found[0])), cause)
            return tables
    anchors = next((rows for rows in (held, positions, placed, observed) if names(rows)), placed)
    name = tables.reference.get("frame") if fixed else next(iter(names(anchors)), tables.reference.get("frame"))
    if others := [other for other in names(observed | placed) if other != name]:
        faults.warn(
            "mixed_frames",
            f"Mixed reference frames: the network is in {name}, but input in {some(others)} is used as it stands, "
            f"with no transformation. To transform it, give --frame.",
        )
    year = tables.reference.get("epoch") if name == tables.reference.get("frame") else None
    dated = np.isfinite(epoch) & flags(pc.equal(frame, name) if name else frame.is_null())
    if frame_moves(name):
        if (anchors & dated).any() and (not fixed or year is None):
            year = float(epoch[anchors & dated][0])
        late = dated & (not moving) & (abs(epoch - (np.nan if year is None else year)) > SAME_EPOCH_YEARS)
        advice = "give --frame with --plate to move them with a tectonic plate, or with --plate none to leave them"
        if (rows := late & (held | positions)).any():
            cause = f"{counted(int(rows.sum()), 'position')} in {name} at another epoch than the network's {year:.3f}"
            fault(rows, f"{cause}, such as {epoch[rows][0]:.3f}; {advice}")
        elif count := int((late & (observed | placed)).sum()):
            faults.warn(
                "mixed_epochs",
                f"{count:,} of the baselines and free stations are not at epoch {year:.3f}: {advice}.",
                count=count,
            )
    _check_ellipsoid(name, tables.space)
    if name is None or (name, year) == (tables.reference.get("frame"), tables.reference.get("epoch")):
        return tables
    dropped = _CHANGING if name != tables.reference.get("frame") else ()
    reference = {key: value for key, value in tables.reference.items() if key not in dropped} | _labels(name, year)
    return replace(_stamped(tables, reference), reference=reference)


def _check_ellipsoid(name: str | None, space: Space) -> None:
    frame = find_frame(name) if name and isinstance(space, Ellipsoid) else None
    if frame and isinstance(space, Ellipsoid) and not frame.ellipsoid.is_like(space):
        raise bad_input("frame", f"{name} lies on another ellipsoid than the stations were read on; give --frame")
