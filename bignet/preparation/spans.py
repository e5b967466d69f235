"""The spans of time between the discontinuities of stations, from SINEX or CSV."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa

from bignet._jit import Floats, Ints
from bignet.geodesy.epochs import EPOCH_FORMS
from bignet.preparation.days import day_of, year_and_day
from bignet.preparation.rule_file import STATION, RuleFile

_BLOCK = "SOLUTION/DISCONTINUITY"
_TIME = r"\d{2,4}:\d{3}:\d{5}"
_LINE = re.compile(rf"\s*(\S+)\s+(\S+)\s+\S+\s+\S\s+({_TIME})\s+({_TIME})\s+([A-Za-z])(\s.*)?")
_OPEN = re.compile(r"0+:000:00000|")
_EARLIEST, _LATEST = day_of("1900-01-01"), 1e6  # DynAdjust names the first span after the year 1900
_YES, _NO = ("1", "true", "yes", "y"), ("", "0", "false", "no", "n")

_BySite = dict[str, list[tuple[float, float]]]


class Spans:
    """`table` has a row for each part of a station, sorted by site and time. It ends before the day `end`."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        self.site, self.name, self.velocity_group = (
            table[name].combine_chunks() for name in ("site", "name", "velocity_group")
        )
        self.start, self.end = (table[name].to_numpy().astype(float) for name in ("start", "end"))
        encoded = self.site.dictionary_encode()
        self.sites: pa.StringArray = encoded.dictionary
        self.site_of: Ints = encoded.indices.to_numpy()

    def containing(self, site: Ints, day: Floats) -> Ints:
        """The span of each of `sites` on that day, or -1."""
        keys = self.site_of * 4 * _LATEST + self.start
        span = np.searchsorted(keys, site * 4 * _LATEST + np.nan_to_num(day), "right") - 1
        return np.where((span >= 0) & (self.site_of[span] == site) & (day < self.end[span]), span, -1)


def read_spans(path: Path, encoding: str | None) -> Spans:
    file = RuleFile(path, encoding)
    in_sinex = any(line.upper().startswith(("+" + _BLOCK, "%=SNX")) for _, line in file.lines)
    positions, velocities = _of_sinex(file) if in_sinex else _of_csv(file)
    rows = []
    for site, spans in positions.items():
        own = sorted(dict(sorted(spans)).items())
        for start, end in own if len(own) > 1 else ():
            since = max((first for first, _ in velocities.get(site, ()) if first <= start), default=_EARLIEST)
            rows.append((site, f"{site}_{year_and_day(start)}", f"{site}_{year_and_day(since)}", start, end))
    types = dict.fromkeys(("site", "name", "velocity_group"), pa.string()) | dict.fromkeys(("start", "end"), pa.int32())
    return Spans(pa.table({name: pa.array([row[k] for row in rows]).cast(types[name]) for k, name in enumerate(types)}))


def _span(file: RuleFile, row: int, first: str, last: str) -> tuple[float, float]:
    start = _EARLIEST if _OPEN.fullmatch(first) else day_of(first)
    end = _LATEST if _OPEN.fullmatch(last) else day_of(last)
    if np.isnan(start + end):
        raise file.error(row, f"a date must be {EPOCH_FORMS}, not {first if np.isnan(start) else last!r}")
    if end < start:
        raise file.error(row, "the span ends before it begins")
    return start, end


def _of_sinex(file: RuleFile) -> tuple[_BySite, _BySite]:
    """The spans of positions (P) and of velocities (V)."""
    found: dict[str, _BySite] = defaultdict(lambda: defaultdict(list))
    inside = closed = False
    for row, line in file.lines:
        if line.upper().startswith(("+" + _BLOCK, "-" + _BLOCK)):
            inside, closed = line[0] == "+", line[0] == "-"
        elif inside:
            if not (fields := _LINE.fullmatch(line)):
                raise file.error(row, "needs a site, point, solution, technique, two times YY:DDD:SSSSS, and P or V")
            found[fields[5].upper()][fields[1]].append(_span(file, row, fields[3], fields[4]))
    if not closed:
        raise file.error(None, f"its {_BLOCK} block has no end; is it truncated?" if inside else f"has no {_BLOCK}")
    return found["P"], found["V"]


def _of_csv(file: RuleFile) -> tuple[_BySite, _BySite]:
    """A row for each discontinuity, or for each span."""
    positions: _BySite = defaultdict(list)
    velocities: _BySite = defaultdict(list)
    velocity = {"velocity": ("velocity", "new_velocity")}
    spans = file.columns(
        {"station": STATION, "start": ("start", "from"), "end": ("end", "to")} | velocity, ["velocity"]
    )
    breaks = file.columns({"station": STATION, "date": ("date", "epoch", "time")} | velocity, ["velocity"])
    if spans is None and breaks is None:
        raise file.error(None, f"is neither SINEX with a {_BLOCK} block, nor CSV with the columns station and date")
    for row, (site, first, *last, changes) in breaks or [] if spans is None else spans:
        if not site or not (first or last):
            raise file.error(row, "needs a station and a date")
        if changes.lower() not in _YES + _NO:
            raise file.error(row, f"velocity says whether the velocity changes too: true or false, not {changes!r}")
        span = _span(file, row, first, "".join(last))
        positions[site] += [span] if last else [(_EARLIEST, _LATEST), span]  # a later start ends the span before it
        velocities[site] += [span] * (changes.lower() in _YES)
    return positions, velocities
