"""What all the files share: the result, its stations in DynAdjust's order, and the header."""

import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet._notices import warn
from bignet._version import __version__
from bignet.formats.dynadjust.fields import day, frame_label
from bignet.geodesy.space import Plane
from bignet.network.tables import flags
from bignet.results.result import Result

NAME_WIDTH = 20
RULE = "-" * 80
HELD_SIGMA_M, FREE_SIGMA_M = 1e-6, 10.0  # DynAdjust's weak and strong constraints on every station
_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")  # whatever the locale
_MONTHS = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip


class Subject:
    """`rows` are the stations to list: those that were chosen, or else the adjusted ones by name."""

    def __init__(self, result: Result, chosen: Ints | None, path: Path, grid: pa.Table | None = None) -> None:
        """`grid` has the easting, northing and zone of every station, if those are to be listed."""
        self.result, self.summary, self.network = result, result.summary, result.station_tables
        self.chosen, self.path, self.grid, self.table = chosen, path, grid, result.stations
        if isinstance(self.network.space, Plane):
            raise bad_input(path.name, "DynAdjust's files hold geodetic networks only, and this one is local")
        self.ids = self.network.stations.ids
        rows = pc.sort_indices(self.ids).to_numpy().astype(np.int64) if chosen is None else chosen
        self.rows: Ints = rows[result.state.unknowns.observed[rows].sum(1) > 0] if chosen is None else rows
        self.leave_out(np.isnan(self.numbers("lat", "lon", "h").sum(1)), "no latitude, longitude or height")

    def numbers(self, *names: str) -> Floats:
        """Columns of the stations to list."""
        return np.column_stack([self.table[name].to_numpy()[self.rows] for name in names])

    def leave_out(self, lacking: Flags, what: str) -> None:
        if lacking.any():
            names = self.network.stations.names(self.rows[lacking])
            text = f"{self.path.name} leaves out {counted(len(names), 'station')} with {what}: {some(names)}."
            warn("left_out", text, count=len(names), stations=names[:1000])
            self.rows = self.rows[~lacking]

    def need_all_figures(self) -> None:
        if not self.summary.complete:
            raise bad_input(self.path.name, "a quick update lacks most of its figures; complete it with bignet update")

    def need_observed_values(self) -> None:
        if self.summary.planned:
            raise bad_input(self.path.name, "a plan has no observed values, so it has no corrections to list")

    def names(self, rows: Ints) -> pa.StringArray:
        """Of all stations, once those in `rows` are known to fit."""
        unfit = flags(pc.greater(pc.utf8_length(self.ids), NAME_WIDTH))
        unfit |= flags(pc.match_substring_regex(self.ids, r"[\p{Cc}]"))
        if len(rows := np.unique(rows[unfit[rows]])):
            cause = f"a name has {NAME_WIDTH} letters at most, on one line; rename "
            raise bad_input(self.path.name, cause + some([repr(name) for name in self.ids.take(rows).to_pylist()]))
        return self.ids

    def constraints(self) -> pa.StringArray:
        """On latitude, longitude and height."""
        words = pa.array([a + b + c for a in "FC" for b in "FC" for c in "FC"])
        return words.take(self.network.stations.held[self.rows] @ np.array([2, 4, 1]))

    def descriptions(self) -> pa.StringArray:
        """DynAdjust describes a station from SINEX by its site code."""
        own = self.network.stations
        codes = pc.if_else(np.isfinite(own.since), pc.coalesce(own.site, own.ids), "")
        texts = pc.coalesce(own.description, codes).take(self.rows)
        return pc.replace_substring_regex(texts, r"[\p{Cc}\x{FFFE}\x{FFFF}]", " ")

    def covariance(self) -> Floats:
        """In east, north and up, with type B. What is held or unobserved has DynAdjust's constraint."""
        self.need_all_figures()
        own = self.numbers("cee", "cen", "ceu", "cen", "cnn", "cnu", "ceu", "cnu", "cuu").reshape(-1, 3, 3)
        letters = self.table["unobserved"].take(self.rows)
        unobserved = np.column_stack([flags(pc.match_substring(letters, letter)) for letter in "enu"])
        own[unobserved[:, :, None] | unobserved[:, None, :]] = 0.0
        if names := self.network.stations.names(self.rows[unobserved.any(1)]):
            text = f"As DynAdjust would, {self.path.name} gives {FREE_SIGMA_M:g} m for what is not observed at "
            warn("unobserved_sigma", f"{text}{some(names)}.", count=len(names), stations=names[:1000])
        added = unobserved * FREE_SIGMA_M**2 + self.network.stations.held[self.rows] * HELD_SIGMA_M**2
        if "type_b_e" in self.table.column_names:
            added += self.numbers("type_b_e", "type_b_n", "type_b_u") ** 2
        return own + added[:, :, None] * np.eye(3)

    def header(self, title: str, *groups: Mapping[str, str | None]) -> bytes:
        now = datetime.now().astimezone()
        created = f"{_DAYS[now.weekday()]}, {now.day:02} {_MONTHS[now.month - 1]} {now:%Y, %H:%M:%S}"
        about = {"Version:": f"bignet {__version__}", "Build:": "bignet, in the layout of DynAdjust 1.2.8"}
        about |= {"File created:": created, "File name:": str(self.path.absolute())}
        body = "\n".join(map(fields, (about, *groups)))
        return f"{RULE}\nDYNADJUST {title} OUTPUT FILE\n\n{body}{RULE}\n\n".encode(errors="replace")

    def reference(self) -> dict[str, str | None]:
        own = self.summary.reference
        return {
            "Reference frame:": frame_label(own.get("frame")),
            "Epoch:": day(own.get("epoch")) or None,
            "Geoid model:": own.get("geoid", ""),
        }

    def scaling(self) -> dict[str, str | None]:
        """Lines that say what the uncertainties include."""
        rules, found = self.summary.lists.get("type_b"), {}
        if rules is not None:
            for row in rules.filter(rules["id"].is_null()).to_pylist():
                found["Type B uncertainties:"] = ",".join(f"{row[letter]:g}" for letter in "enu")
            files = [step["files"] for step in self.summary.preparation if step["step"] == "type_b"][-1]
            found |= {"Type B uncertainty file:": " ".join(file["path"] for file in files)} if files else {}
        if self.summary.options.a_posteriori:
            found["Station variances scaled by:"] = f"{self.summary.precision_scale**2:.3f}"
        return dict(found)


def fields(lines: Mapping[str, str | None]) -> str:
    """Lines of a name and a value. None leaves one out."""
    return "".join(
        f"{name:35}" + re.sub(r"[\r\n]", " ", value) + "\n" for name, value in lines.items() if value is not None
    )


def heading(title: str, columns: str, rule: int = 0, underline: int = 42) -> bytes:
    return f"{title}\n{'-' * underline}\n\n{columns}\n{'-' * (rule or len(columns))}\n".encode()
