"""Dates as whole days, which is how discontinuities and selections count them."""

import re
from datetime import date

import numpy as np

from bignet._jit import Floats
from bignet.geodesy.epochs import decimal_year

_SINEX_TIME = re.compile(r"(\d\d|\d{4}):(\d{3}):\d{5}")
_ROUNDING_DAYS = 1e-4
_ORIGIN = date(1970, 1, 1)


def day_numbers(years: Floats) -> Floats:
    """Days since 1970, or NaN."""
    whole = np.floor(np.nan_to_num(years, nan=_ORIGIN.year))
    first, following = (
        (whole.astype(np.int64) - _ORIGIN.year + k).astype("datetime64[Y]").astype("datetime64[D]").astype(float)
        for k in range(2)
    )
    days: Floats = np.floor(first + (years - whole) * (following - first) + _ROUNDING_DAYS)
    return days


def day_of(text: str) -> float:
    """From any form of an epoch, or SINEX's YY:DDD:SSSSS. NaN for what is none."""
    if not (found := _SINEX_TIME.fullmatch(text.strip())):
        return float(day_numbers(np.array([decimal_year(text)]))[0])
    year, day = int(found[1]), int(found[2])
    year += 0 if len(found[1]) == 4 else 1900 if year > 50 else 2000
    return float((date(year, 1, 1) - _ORIGIN).days + max(day, 1) - 1) if year and day <= 366 else np.nan


def year_and_day(day: float) -> str:
    """2011201 for 20 July 2011."""
    return f"{date.fromordinal(_ORIGIN.toordinal() + int(day)):%Y%j}"
