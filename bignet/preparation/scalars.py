"""Scaling the covariance of single baselines by a file, as DynAdjust's V, P, L and H scales do."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from bignet._errors import counted, some
from bignet._jit import Flags, Floats, Ints
from bignet._notices import warn
from bignet.decisions.stretching import stretched
from bignet.network.faults import Faults
from bignet.network.kinds import CODE
from bignet.network.tables import Tables, lookup
from bignet.preparation.editing import places
from bignet.preparation.log import Log
from bignet.preparation.rule_file import NAME_WIDTH, RuleFile

_SCALE_WIDTH = 10
_ENDS = {"from": ("from", "station_1", "station1", "first"), "to": ("to", "station_2", "station2", "second")}
_SCALES = {letter: (letter, f"{letter}_scale", f"{letter}scale") for letter in "vplh"}

Scalars = dict[tuple[str, str], list[float]]


def read_scalars(path: Path, encoding: str | None) -> Scalars:
    file = RuleFile(path, encoding)
    start = next((k for k, (_, line) in enumerate(file.lines) if line.strip().upper() == "SCALARS"), None)
    if start is None:
        rows = file.columns(_ENDS | _SCALES, list(_SCALES))
        if rows is None or all(file.columns({name: words}) is None for name, words in _SCALES.items()):
            raise file.error(None, "has neither DynAdjust's line SCALARS, nor the CSV columns from, to, v, p, l and h")
        file.warn_of_other_columns(_ENDS | _SCALES)
    else:
        header = "\n".join(line for _, line in file.lines[:start])
        width = int(found[1]) if (found := re.search(r"(?i)station name width\s+(\d{1,3})", header)) else NAME_WIDTH
        lines = [each for each in file.lines[start + 1 :] if not re.match(r"(?i)\s*(---|station 1\s)", each[1])]
        rows = file.fixed([width, width, *[_SCALE_WIDTH] * 4], lines)
    scalars: Scalars = {}
    for row, (first, second, *texts) in rows:
        scales = [file.amount(row, text, "a scale", 1.0) or 1.0 for text in texts]  # blank and 0 both mean none
        if not first or not second or not any(texts):
            raise file.error(row, "needs two stations and a scale, each in its own columns")
        if scalars.setdefault((first, second), scales) != scales:
            raise file.error(row, f"the baseline from {first} to {second} has other scales on an earlier line")
    return scalars


def scale_baselines(
    tables: Tables, path: Path, scalars: Scalars, v_twice: bool, base: Tables | None, faults: Faults, log: Log
) -> Tables:
    """A line holds for its own direction only, and not within clusters, as in DynAdjust."""
    own, stations = tables.observations, places(tables.stations, base)
    line = _lines(tables, scalars)
    clustered = np.zeros(len(own), np.bool_)
    clustered[tables.covariances.observations] = True
    _warn_of_unmatched(path, scalars, line, clustered, is_campaign=base is not None)
    rows = np.flatnonzero((line >= 0) & ~clustered)
    scales = np.array(list(scalars.values())).reshape(-1, 4)[line[rows]]
    overall = scales[:, 0] * (_again(np.nan_to_num(own.scales[rows], nan=1.0), scales) if v_twice else 1)

    at_start, at_end = (stations.geodetic[own.ends[rows, end], :2] for end in range(2))
    place = np.where(np.isnan(at_start), at_end, at_start) * tables.space.table_unit[:2]
    lost = np.zeros(len(own), np.bool_)
    lost[rows] = np.isnan(place[:, 0]) & (scales[:, 1:] != 1).any(1)
    faults.rows(own, lost, "scales for north, east and up need a position: give one of its ends coordinates")
    sigma_factors = np.sqrt(overall[:, None] * scales[:, [2, 1, 3]])
    tables = stretched(tables, rows, tables.space.local_frames(*np.nan_to_num(place).T), sigma_factors)

    texts = pa.array(
        ["V, P, L, H = " + ", ".join(f"{scale:g}" for scale in each) for each in scalars.values()], "string"
    )
    log.changed("scalars", "observations", own.ids.take(rows), texts.take(line[rows]))
    log.step("scalars", len(rows), f"Scaled {counted(len(rows), 'baseline')} by {path.name}.", [path])
    return tables


def _lines(tables: Tables, scalars: Scalars) -> Ints:
    """The file's line for each observation, or -1."""
    own, count = tables.observations, len(tables.stations) + 1
    first, second = (lookup(pa.array([pair[k] for pair in scalars], "string"), tables.stations.ids) for k in range(2))
    keys = np.where(second < 0, -1, first.astype(np.int64) * count + second)
    line = lookup(pa.array(own.ends[:, 0].astype(np.int64) * count + own.ends[:, 1]), pa.array(keys))
    return np.where(own.kind == CODE["gnss"], line, -1)


def _again(stated: Floats, added: Floats) -> Floats:
    """DynAdjust multiplies the file's scales into the record's, and uses V twice if P, L or H then differs from 1."""

    def repeated_v(scales: Floats) -> Floats:
        return np.where((scales[:, 1:] != 1).any(1), scales[:, 0], 1.0)

    return repeated_v(stated * added) / repeated_v(stated)


def _warn_of_unmatched(path: Path, scalars: Scalars, line: Ints, clustered: Flags, is_campaign: bool) -> None:
    lines, pairs = np.arange(len(scalars)), list(scalars)
    for chosen, text in (
        (~np.isin(lines, line) & (not is_campaign), "for no baseline that runs that way, after renaming and splitting"),
        (np.isin(lines, line[clustered]), "for baselines in clusters, which are left as they are"),
    ):
        if names := [" to ".join(pairs[k]) for k in np.flatnonzero(chosen)]:
            text = f"{path.name} has {counted(len(names), 'line')} {text}: {some(names, 5)}."
            warn("unmatched_rule", text, source=path, count=len(names))
