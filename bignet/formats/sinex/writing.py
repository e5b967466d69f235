"""Writing stations and their joint covariance as SINEX 2.02."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input
from bignet._jit import Floats
from bignet._version import __version__
from bignet.formats.sinex.blocks import COMMENT, EPOCHS, ESTIMATE, MATRIX, REFERENCE
from bignet.formats.sinex.parameters import FRAME_LABEL, ID_LABEL, NO_TIME, POSITION, VELOCITY, sinex_time

MOST_STATIONS = 3000  # whose full matrix is a file of 1 GB

_ID_PIECE = 50  # keeps a line within 80 characters
_TINY = 1e-99  # below it the exponent would need a third digit


def write_sinex(
    path: Path, stations: pa.Table, covariance: Floats, reference: Mapping[str, Any], summary: Mapping[str, Any],
    notes: Iterable[str] = (), velocity: Floats | None = None,
) -> None:  # fmt: skip
    """`stations` are rows of a result's table, and `covariance` is on their x, y and z. `notes` are comment lines.

    With a geocentric `velocity` each station has six rows in `covariance`. A velocity that is NaN is left out.
    """
    epoch = reference.get("epoch")
    if epoch and not 1951 <= epoch < 2051:
        raise bad_input("epoch", f"SINEX holds the years 1951 to 2050, not {epoch:g}")
    time, rows = (
        sinex_time(epoch) if epoch else NO_TIME,
        stations.select(["id", *"xyz", "lat", "lon", "h", "fix"]).to_pylist(),
    )
    values, kinds = np.array([[row[axis] for axis in "xyz"] for row in rows]), POSITION + VELOCITY
    if velocity is not None:
        values = np.column_stack([values, velocity])
        covariance = covariance[np.ix_(written := np.isfinite(values).ravel(), written)]
    codes, sigma = _site_codes([row["id"] for row in rows]), np.sqrt(np.maximum(covariance.diagonal(), 0))
    technique = "P" if set(summary["observations_by_type"]) <= {"gnss", "position"} else "C"
    constraint = 0 if summary["held_stations"] else 1 if summary["defect"] else 2
    now = datetime.now(UTC)
    created = f"{now:%y:%j}:{now.hour * 3600 + now.minute * 60 + now.second:05}"
    sites = list(zip(codes, rows, strict=True))
    estimates = (
        f" {k + 1:5} {kinds[j]:6} {codes[i]:4}  A    1 {time} {'m' if j < 3 else 'm/y':4} {0 if rows[i]['fix'] else 2} "
        f"{values[i, j]:21.14E} {sigma[k]:11.5E}"
        for k, (i, j) in enumerate(np.argwhere(np.isfinite(values)).tolist())
    )
    blocks: dict[str, tuple[str, Iterable[str]]] = {
        REFERENCE: (
            "INFO_TYPE INFO",
            [f" {'OUTPUT':18} Network adjustment", f" {'SOFTWARE':18} bignet {__version__}", *notes],
        ),
        COMMENT: ("", _comments(sites, reference, summary)),
        "SOLUTION/STATISTICS": ("", _statistics(summary)),
        "SITE/ID": (
            "CODE PT __DOMES__ T _STATION DESCRIPTION__ APPROX_LON_ APPROX_LAT_ _APP_H_",
            (
                f" {code:4}  A --------- {technique} {_ascii(row['id']):22.22} "
                f"{_sexagesimal(row['lon'] % 360)} {_sexagesimal(row['lat'])} {row['h']:7.1f}"
                for code, row in sites
            ),
        ),
        EPOCHS: (
            "CODE PT SOLN T _DATA_START_ __DATA_END__ _MEAN_EPOCH_",
            (f" {code:4}  A    1 {technique} {time} {time} {time}" for code in codes),
        ),
        ESTIMATE: ("INDEX TYPE__ CODE PT SOLN _REF_EPOCH__ UNIT S __ESTIMATED VALUE____ _STD_DEV___", estimates),
        f"{MATRIX} L COVA": ("", _lower_triangle(covariance)),
    }
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"%=SNX 2.02 --- {created} --- {time} {time} {technique} {len(sigma):05} {constraint} S\n")
        for title, (heading, lines) in blocks.items():
            file.write(f"+{title}\n" + (f"*{heading}\n" if heading else ""))
            file.writelines(line + "\n" for line in lines)
            file.write(f"-{title}\n")
        file.write("%ENDSNX\n")


def _site_codes(ids: list[str]) -> list[str]:
    """Four characters each, distinct in any letter case. An id that is a valid code stays as it is."""
    codes, taken = {}, set()
    for name in ids:
        if re.fullmatch(r"[A-Za-z0-9][\w.-]{0,3}", name, re.ASCII) and name.upper() not in taken:
            codes[name] = name
            taken.add(name.upper())
    spare = (f"{k:04}" for k in itertools.count(1))
    for name in ids:
        if name not in codes:
            start = re.sub("[^A-Z0-9]", "", name.upper())[:4]
            codes[name] = next(code for code in itertools.chain([start], spare) if code and code not in taken)
            taken.add(codes[name])
    return [codes[name] for name in ids]


def _comments(sites: list[tuple[str, Any]], reference: Mapping[str, Any], summary: Mapping[str, Any]) -> Iterator[str]:
    frame = reference.get("frame")
    yield f" {FRAME_LABEL} {_ascii(frame):.60}" if frame else " The input stated no reference frame."
    if summary["options"]["a_posteriori"]:
        yield " The covariance is scaled by the variance factor."
    else:
        yield " The covariance is a priori, so the variance factor is given as 1."
        if summary["variance_factor"] is not None:
            yield f" Its estimate was {summary['variance_factor']:.6g}."
    for code, row in sites:
        if code != row["id"]:
            text = quote(row["id"])
            yield from (f" {ID_LABEL} {code:4} {text[k : k + _ID_PIECE]}" for k in range(0, len(text), _ID_PIECE))


def _statistics(summary: Mapping[str, Any]) -> Iterator[str]:
    for name, key in (("OBSERVATIONS", "observations"), ("UNKNOWNS", "unknowns"), ("DEGREES OF FREEDOM", "dof")):
        yield f" {'NUMBER OF ' + name:30} {round(summary[key]):22}"
    yield f" {'VARIANCE FACTOR':30} {summary['variance_factor'] if summary['options']['a_posteriori'] else 1:22.15E}"


def _lower_triangle(matrix: Floats) -> Iterator[str]:
    for i, row in enumerate(matrix):
        values = np.where(abs(row[: i + 1]) < _TINY, 0.0, row[: i + 1])
        text = " %21.14E" * (i + 1) % tuple(values.tolist())
        starts = np.arange(0, i + 1, 3)
        stated = np.logical_or.reduceat(values != 0, starts) | (starts == starts[-1])
        yield from (f" {i + 1:5} {j + 1:5}{text[22 * j : 22 * j + 66]}" for j in starts[stated].tolist())


def _ascii(text: str) -> str:
    return re.sub("[^ -~]", "?", text)


def _sexagesimal(degrees: float) -> str:
    minutes, tenths = divmod(round(abs(degrees) * 36000), 600)
    return f"{'-' * (degrees < 0) + str(minutes // 60 % 360):>3} {minutes % 60:2} {tenths / 10:4.1f}"
