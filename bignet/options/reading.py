"""The options that say how input is read."""

from dataclasses import dataclass
from datetime import date
from typing import Any

from bignet.options.declaration import Record, option
from bignet.options.kinds import CODE_OR_TEXT, DATE, FILE, TEXT, PathLike

Epoch = float | str | date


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
    geoid: PathLike | None = option(None, FILE, "an NTv2, GTX or GeoTIFF grid, or a DNA geoid file", "FILE")
    encoding: str | None = option(None, TEXT, "of text files that are not Unicode, such as cp1252", "NAME")
