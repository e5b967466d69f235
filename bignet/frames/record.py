"""The record of each input's frame and epoch, where they came from, and the transformation that was applied."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from bignet._errors import some
from bignet._jit import Flags
from bignet.frames.declared import OPTION
from bignet.frames.joining import frame_moves, stated
from bignet.frames.reframing import Target
from bignet.geodesy.crs import frame_name
from bignet.network.faults import Faults
from bignet.network.kinds import per_kind
from bignet.network.tables import FrameUse, InputFile, Observations, Stations, Tables, flags

ASSUMED, NOWHERE, ROWS = "assumed", "not stated", "its rows"
_Rows = TypeVar("_Rows", Stations, Observations)


class _Group(NamedTuple):
    """The rows of one file that are in one frame."""

    source: str
    use: FrameUse
    binding: bool  # the result depends on their frame, as it does not on that of approximate coordinates
    undated: bool  # some have no epoch


class FrameRecord:
    """Taken from the inputs before they are joined, as joining relabels them."""

    def __init__(self, read: Sequence[Tables], labelled: Sequence[Tables], all_binding: bool = False) -> None:
        """The same inputs as they were read, and with the frames that the user states."""
        self._groups = [group for pair in zip(read, labelled, strict=True) for group in _groups(*pair)]
        if all_binding:
            self._groups = [group._replace(binding=True) for group in self._groups]

    def attached(self, tables: Tables, target: Target | None, faults: Faults) -> Tables:
        """The joined network with the record in its `inputs`. Whatever was assumed gets a warning."""
        frame, epoch = tables.reference.get("frame"), tables.reference.get("epoch")
        uses: dict[str, list[FrameUse]] = {}
        frameless, undated = [], []
        for source, stated_use, binding, lacks_epoch in self._groups:
            use = stated_use.copy()
            if frame and not use["frame"]:
                use["frame"], use["frame_from"] = frame, ASSUMED
                frameless += [source] * binding
            if lacks_epoch and target and np.isfinite(target.assumed_epoch):
                _add_epoch(use, target.assumed_epoch, "--epoch")
            elif lacks_epoch and epoch is not None and frame_moves(use["frame"]):
                _add_epoch(use, epoch, ASSUMED)
                undated += [source] * (binding and source not in frameless)
            if target:
                use["transformation"] = target.applied.on(source, use["frame"])
            uses.setdefault(source, []).append(use)
        if frameless:
            text = f"no reference frame, and is taken to be in {frame}, with no transformation"
            _warn(faults, "assumed_frame", frameless, f"{text}. To state it, give {OPTION}.")
        if undated:
            text = f"no epoch, and is taken to be at the network's, {epoch:.3f}"
            _warn(faults, "assumed_epoch", undated, f"{text}. To state it, give {OPTION} NAME@EPOCH.")
        return replace(tables, inputs=tuple(_with_uses(file, uses.get(file.path, [])) for file in tables.inputs))


def as_named(origin: str, name: str) -> str:
    """The origin of a frame, with the name that it had there if that was an IGS frame's, which counts as its ITRF."""
    return f"{origin}, as {name}" if name.upper().startswith("IG") and frame_name(name).startswith("ITRF") else origin


def _warn(faults: Faults, kind: str, sources: list[str], text: str) -> None:
    sources = list(dict.fromkeys(sources))
    subject = sources[0] if len(sources) == 1 else f"Each of {some(sources, 5)}"
    faults.warn(kind, f"{subject} states {text}", source=sources[0], count=len(sources))


def _add_epoch(use: FrameUse, epoch: float, origin: str) -> None:
    use["epoch_from"] = f"{use['epoch_from']}, or else {origin}" if use["epochs"] else origin
    use["epochs"] = _span(np.array([*use["epochs"], epoch]))


def _span(epochs: np.ndarray) -> list[float]:
    return sorted({float(epochs.min()), float(epochs.max())}) if len(epochs) else []


def _with_uses(file: InputFile, uses: list[FrameUse]) -> InputFile:
    """A network that was read before keeps its record, and adds a later transformation to it."""
    if not any(use["frame"] for use in file.frames):
        return replace(file, frames=uses or file.frames)
    later = list(dict.fromkeys(filter(None, (use["transformation"] for use in uses))))
    kept = [use.copy() for use in file.frames]
    for use in kept if later else ():
        use["transformation"] = " + ".join(filter(None, [use["transformation"], *later]))
    return replace(file, frames=kept)


def _groups(read: Tables, part: Tables) -> Iterator[_Group]:
    stations, observations = part.stations, part.observations
    placed = stations.listed & np.isfinite(stations.geodetic[:, 0])
    framed = per_kind("framed")[observations.kind]
    found = [
        *_groups_of(stations, read.stations, placed, (stations.held | stations.datum).sum(1) > 0, part),
        *_groups_of(observations, read.observations, framed, observations.enabled, part),
    ]
    merged: dict[tuple[object, ...], _Group] = {}
    for group in found:  # a file may hold both stations and observations
        first = merged.setdefault(key := (group.source, group.use["frame"], group.use["frame_from"]), group)
        if first is not group:
            use = group.use.copy() if group.use["epochs"] else first.use.copy()
            use["rows"] = first.use["rows"] + group.use["rows"]
            use["epochs"] = _span(np.array(first.use["epochs"] + group.use["epochs"]))
            merged[key] = _Group(group.source, use, first.binding or group.binding, first.undated or group.undated)
    yield from merged.values()


def _groups_of(rows: _Rows, as_read: _Rows, chosen: Flags, binding: Flags, part: Tables) -> Iterator[_Group]:
    if not chosen.any():
        return
    sources, source = rows.source.dictionary.to_pylist(), rows.source.indices.to_numpy()
    own_frame, at = flags(as_read.frame.is_valid()), np.flatnonzero(chosen)
    frames: list[str | None] = [None]
    code = np.zeros(len(rows), np.int32)
    if rows.frame.null_count < len(rows):
        encoded: pa.DictionaryArray = rows.frame.dictionary_encode()
        frames, code = [None, *encoded.dictionary.to_pylist()], encoded.indices.fill_null(-1).to_numpy() + 1
    own_epoch = np.isfinite(as_read.epoch)
    epoch = stated(replace(rows, frame=rows.frame.cast(pa.string())), part.reference)[1]
    key = (source[at].astype(np.int64) * len(frames) + code[at]) * 2 + own_frame[at]
    order = np.argsort(key, kind="stable")
    for group in np.split(at[order], np.flatnonzero(np.diff(key[order])) + 1):
        first, epochs = group[0], epoch[group]
        name = frames[code[first]] or part.reference.get("frame")
        frame_from = part.origin.frame if name else NOWHERE
        if code[first]:
            frame_from = ROWS if own_frame[first] else OPTION
        known = epochs[np.isfinite(epochs)]
        origins = [ROWS] * bool(own_epoch[group].any())
        if len(known) > own_epoch[group].sum():
            origins.append(part.origin.epoch if "epoch" in part.reference else OPTION)
        use = FrameUse(
            rows=len(epochs),
            frame=name,
            frame_from=frame_from,
            epochs=_span(known),
            epoch_from=", or else ".join(origins) or NOWHERE,
            transformation=None,
        )
        yield _Group(sources[source[first]], use, bool(binding[group].any()), len(known) < len(epochs))


def describe_frames(inputs: Sequence[InputFile]) -> list[str]:
    """A line for each frame of the input, with the files that were treated alike together."""
    alike: dict[tuple[str, ...], tuple[list[str], list[float]]] = {}
    for file in inputs:
        for use in (use for use in file.frames if use["frame"] or use["epochs"]):
            frame = f"{use['frame']} ({use['frame_from']})" if use["frame"] else "no frame stated"
            names, epochs = alike.setdefault((frame, use["epoch_from"], use["transformation"] or ""), ([], []))
            names.append(Path(file.path).name)
            epochs += use["epochs"]
    lines = []
    for (frame, epoch_from, transformation), (names, epochs) in alike.items():
        years = " to ".join(dict.fromkeys(f"{epoch:.3f}" for epoch in _span(np.array(epochs))))
        when = f"epoch {years} ({epoch_from})" if epochs else "no epoch stated"
        lines.append(f"{some(list(dict.fromkeys(names)), 3)}: {frame}, {when}; {transformation or 'not transformed'}")
    return lines
