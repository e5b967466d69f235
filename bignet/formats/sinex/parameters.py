"""The lists of parameters in a SINEX file, the sites that they belong to, and its times."""

import calendar
import math
import re
from functools import lru_cache
from typing import NamedTuple

from bignet.formats.sinex.blocks import EPOCHS, Blocks
from bignet.formats.sinex.matrix import MOST_PARAMETERS, fortran_number

POSITION, VELOCITY = ("STAX", "STAY", "STAZ"), ("VELX", "VELY", "VELZ")
NO_TIME = "00:000:00000"
# SINEX has no field for either, so they are written as comments.
ID_LABEL, FRAME_LABEL = "STATION ID OF SITE", "REFERENCE FRAME:"

_TIME = re.compile(r"(\d\d|\d{4}):([ \d]{2}\d):([ \d]{4}\d)", re.ASCII)
_START = re.compile(r"\s*(\d{1,5}) +(\S+)", re.ASCII)
_FIGURES = re.compile(r"(?:([^\s\d+.-]\S*|1/\S+|-+) )?(?:([\d-]) )?(\S+)(?: (\S+))?")
_UNITS = {"STA": ("m",), "VEL": ("m/y", "m/yr", "m/a")}


class Site(NamedTuple):
    code: str
    point: str
    solution: str

    def __str__(self) -> str:
        return " ".join(self).strip()


class Parameter(NamedTuple):
    row: int
    number: int
    type: str
    site: Site
    epoch: float  # NaN where none is stated, as is sigma
    value: float
    sigma: float
    constraint: str | None


def decimal_year(time: re.Match[str]) -> float:
    return _year_of(time[0])


@lru_cache(maxsize=1024)  # most lines of a file have the same
def _year_of(time: str) -> float:
    year, day, second = map(int, time.replace(" ", "0").split(":"))
    if year == day == second == 0 or day > 366 or second > 86400:
        return math.nan
    year += 0 if year > 99 else 2000 if year <= 50 else 1900
    return year + (max(day - 1, 0) + second / 86400) / (365 + calendar.isleap(year))


def sinex_time(epoch: float) -> str:
    year = math.floor(epoch)
    length = (365 + calendar.isleap(year)) * 86400
    day, second = divmod(min(round((epoch - year) * length), length - 1), 86400)
    return f"{year % 100:02}:{day + 1:03}:{second:05}"


def parameters(blocks: Blocks, name: str) -> list[Parameter]:
    if len(blocks.lines[name]) > MOST_PARAMETERS:
        raise blocks.error(None, f"{name} has more than {MOST_PARAMETERS:,} parameters")
    return [_parameter(blocks, row, line.expandtabs()) for row, line in blocks.lines[name]]


def _parameter(blocks: Blocks, row: int, line: str) -> Parameter:
    start, time = _START.match(line), _TIME.search(line)
    figures = time and _FIGURES.fullmatch(" ".join(line[time.end() :].split()))
    if not (start and time and figures):
        raise blocks.error(row, "a parameter needs an index, a type, a site, a time as YY:DDD:SSSSS and a value")
    kind, (unit, constraint, *texts) = start[2].upper(), figures.groups()
    value, sigma = numbers = [fortran_number(text or "") for text in texts]
    for text, number in zip(texts, numbers, strict=True):
        if text and math.isnan(number):
            raise blocks.error(row, f"{text[:40]!r} is not a number")
    if sigma < 0:
        raise blocks.error(row, "the standard deviation is negative")
    if kind in POSITION + VELOCITY and (unit or "").lower() not in _UNITS[kind[:3]]:
        raise blocks.error(row, f"the unit of {kind} must be {_UNITS[kind[:3]][0]}, not {unit or ''!r}")
    if math.isnan(epoch := decimal_year(time)) and time[0].strip("0: "):
        raise blocks.error(row, f"{time[0]} is not a year, a day and a second")
    if time.start() == 27 and line[13] == line[18] == line[21] == " ":
        site = Site(line[14:18].strip(), line[19:21].strip(), line[22:26].strip())
    else:
        site = Site(*[*line[start.end() : time.start()].split(), "", "", ""][:3])
    return Parameter(row, int(start[1]), kind, _plain(site), epoch, value, sigma, constraint)


def _plain(site: Site) -> Site:
    return Site(site.code, site.point, site.solution.lstrip("0-"))


def first_epochs(blocks: Blocks) -> dict[Site, float]:
    """When the data of each solution of a site began."""
    return {
        _plain(Site(*words[:3])): decimal_year(time)
        for _, line in blocks.lines.get(EPOCHS, ())
        if (time := _TIME.search(line)) and len(words := line[: time.start()].split()) >= 3
    }
