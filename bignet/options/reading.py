"""The options that say how input is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

from bignet._errors import bad_input
from bignet.options.declaration import Record, option
from bignet.options.kinds import CODE_OR_TEXT, DATE, FILE, SWITCH, TEXT, TEXT_BY_NAME, Choice, Kind, PathLike

Epoch = float | str | date


class _FramesByFile(Kind):
    """NAME[@EPOCH] for each file that is named, and under "" for the others."""

    def suits_file(self, value: Any) -> bool:
        texts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
        return all(isinstance(text, str) for text in texts)

    def normalised(self, value: Any, name: str) -> dict[str, str]:
        if isinstance(value, Mapping):
            return {str(file): str(text) for file, text in value.items()}
        texts = value if isinstance(value, list | tuple) else [value]
        found = {file: frame for file, _, frame in (str(text).rpartition("=") for text in texts)}
        if len(found) < len(texts):
            raise bad_input(name, "two frames are given for the same input; name the files, as in day1.snx=ITRF2020")
        return found


_FRAMES = _FramesByFile('text in quotes, or a table such as { "day1.snx" = "ITRF2020" }', action="append")


@dataclass(frozen=True)
class Reading(Record):
    heading = "reading"

    crs: Any = option(
        None, CODE_OR_TEXT, "of the stations in tables, such as EPSG:25832; local or local:ne for a flat network"
    )
    frame: str | None = option(
        None, TEXT, "transform everything to this reference frame, such as GDA2020 or ITRF2020", "NAME"
    )
    epoch: Epoch | None = option(None, DATE, "with a frame: of the network, and of input that states none", "DATE")
    plate: str | None = option(
        None, TEXT, "with a frame: change epochs by this plate's motion, such as EURA, or none", "NAME"
    )
    input_frame: Any = option(
        None, _FRAMES, "the frame of input that states none, or with FILE= of that input", "[FILE=]NAME[@EPOCH]"
    )
    geoid: PathLike | None = option(None, FILE, "an NTv2, GTX or GeoTIFF grid, or a DNA geoid file", "FILE")
    encoding: str | None = option(None, TEXT, "of text files that are not Unicode, such as cp1252", "NAME")
    unconstrain: bool = option(False, SWITCH, "remove the a-priori constraints of SINEX input")
    v_scale_twice: bool = option(
        False, SWITCH, "apply a baseline's V scale twice where it has P, L or H scales too, as DynAdjust 1.2.8 does"
    )
    length_unit: str | None = option(
        None, Choice("m", "usft", "ift"), "of lengths in tables that state none; default: m"
    )
    angle_unit: str | None = option(
        None, Choice("deg", "gon", "dd.mmss"), "of observed angles in tables that state none; default: deg"
    )
    columns: Mapping[str, str] = option(None, TEXT_BY_NAME, "bignet's name for each of your column names", flag=None)
    types: Mapping[str, str] = option(None, TEXT_BY_NAME, "bignet's name for each of your observation types", flag=None)
    remove_face_errors: bool = option(False, SWITCH, "take out the collimation and index errors that two faces show")
