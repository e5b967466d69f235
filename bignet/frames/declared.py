"""The frames that the user states for the input, and labelling the input with them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow.compute as pc

from bignet._errors import bad_input
from bignet.frames.joining import in_space, stated
from bignet.frames.reframing import SAME_EPOCH_YEARS, from_source
from bignet.geodesy.crs import Frame, find_frame
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.epochs import EPOCH_FORMS, decimal_year
from bignet.network.faults import Faults
from bignet.network.kinds import per_kind
from bignet.network.tables import Observations, Stations, Tables, flags

OPTION = "--input-frame"
_Rows = TypeVar("_Rows", Stations, Observations)


class Declared(NamedTuple):
    frame: Frame
    epoch: float | None
    by_name: bool  # given for this very file, so it outranks the file's header and comments


class InputFrames:
    """From `NAME[@EPOCH]` for each file, folder or pattern, and under "" for any input that states no frame."""

    def __init__(self, given: Mapping[str, str] | None) -> None:
        self._named = {key: _parsed(text, bool(key)) for key, text in (given or {}).items()}
        self.general = self._named.pop("", None)

    def __bool__(self) -> bool:
        return bool(self.general or self._named)

    def of(self, source: str | Path) -> Declared | None:
        """Of several names that fit, the last counts."""
        return next((own for key, own in reversed(self._named.items()) if _names(key, source)), self.general)

    def check_names(self, sources: Iterable[str | Path]) -> None:
        sources = list(sources) if self._named else []
        for key in self._named:
            if not any(_names(key, source) for source in sources):
                raise bad_input("input_frame", f"no input is named {key!r}")


def _parsed(text: str, by_name: bool) -> Declared:
    name, dated, date = text.partition("@")
    if (frame := find_frame(name.strip())) is None:
        cause = f"EPSG has no reference frame {name!r}; give NAME or NAME@EPOCH, as in ITRF2020@2024.5"
        raise bad_input("input_frame", cause)
    if dated and np.isnan(decimal_year(date)):
        raise bad_input("input_frame", f"the epoch after @ must be {EPOCH_FORMS}, not {date!r}")
    return Declared(frame, decimal_year(date) if dated else None, by_name)


def _names(key: str, source: str | Path) -> bool:
    """Whether the key is the file or a folder that holds it, by its path, its last parts or a pattern."""
    path, wanted = Path(source).resolve(), Path(key)
    if path.is_relative_to(wanted.resolve()):
        return True
    return bool(wanted.parts) and any(each.match(key) for each in (Path(source), path, *path.parents))


def sources_of(part: Tables) -> list[str]:
    """The files that its rows came from. Stations that are only observed have none."""
    names = (name for rows in (part.stations, part.observations) for name in rows.source.dictionary.to_pylist())
    return list(dict.fromkeys(name for name in names if name))


def labelled(part: Tables, frames: InputFrames, faults: Faults) -> Tables:
    """The part in the frames that the user states. A frame or an epoch on a row always stands."""
    by_source = {source: frames.of(source) for source in sources_of(part)} if frames else {}
    declared = {source: own for source, own in by_source.items() if own and _applies(own, part, source, faults)}
    if not declared:
        return part
    first = next(iter(declared.values()))
    if len(declared) == len(by_source) and all(own[:2] == first[:2] for own in declared.values()):
        return _as_a_whole(part, first, next(iter(declared)), faults)
    stations, observations = part.stations, part.observations
    for source, own in declared.items():
        stations = _row_by_row(stations, stations.listed, source, own, part)
        observations = _row_by_row(observations, per_kind("framed")[observations.kind], source, own, part)
    return replace(part, stations=stations, observations=observations)


def _applies(declared: Declared, part: Tables, source: str, faults: Faults) -> bool:
    own, name = part.reference.get("frame"), declared.frame.name
    if not isinstance(part.space, Ellipsoid):
        raise bad_input(source, f"is a local network, so it cannot be in {name}")
    if own not in (None, name):
        if not declared.by_name:
            return False
        faults.warn(
            "frame_overridden",
            f"{source} is in {own} by {part.origin.frame}, but is taken to be in {name}, as {OPTION} says.",
            source=source,
        )
    if "crs" in part.reference and not declared.frame.ellipsoid.is_like(part.space):
        raise bad_input(source, f"its coordinate system lies on another ellipsoid than {name}")
    return True


def _as_a_whole(part: Tables, declared: Declared, source: str, faults: Faults) -> Tables:
    reference, origin = dict(part.reference), part.origin
    if reference.get("frame") != declared.frame.name:
        if "frame" in reference:  # a projected system implies its frame
            reference.pop("projection", None)
        reference, origin = reference | declared.frame.reference, origin._replace(frame=OPTION)
    if declared.epoch is not None and "epoch" not in reference:
        reference, origin = reference | {"epoch": declared.epoch}, origin._replace(epoch=OPTION)
    elif declared.epoch is not None and abs(reference["epoch"] - declared.epoch) > SAME_EPOCH_YEARS:
        faults.warn(
            "unused_option",
            f"{source} states the epoch {reference['epoch']:.3f}, which is used, and not that of {OPTION}.",
            source=source,
        )
    return replace(in_space(part, declared.frame.ellipsoid), reference=reference, origin=origin)


def _row_by_row(rows: _Rows, framed: np.ndarray, source: str, declared: Declared, part: Tables) -> _Rows:
    chosen = framed & from_source(rows, source) & flags(rows.frame.is_null())
    epoch = part.reference.get("epoch", declared.epoch)
    undated = chosen & np.isnan(stated(rows, {})[1])
    return replace(
        rows,
        frame=pc.if_else(chosen, declared.frame.name, rows.frame),
        epoch=np.where(undated, np.nan if epoch is None else epoch, rows.epoch),
    )
