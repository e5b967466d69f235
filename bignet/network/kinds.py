"""The observation types, and what each needs and observes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

END_COLUMNS = ("from", "to", "back")
COVARIANCE_COLUMNS = ("cxx", "cxy", "cxz", "cyy", "cyz", "czz")
SIGHT_COLUMNS = ("hi", "ht", "refraction")
VELOCITY_COLUMNS = ("ve", "vn", "vu")
AXES = ("x", "y", "z")


class Kind(NamedTuple):
    name: str
    ends: int  # how many of from, to and back it names
    observes: str  # the local components that it can determine; others affect it only through the Earth's curvature
    value_columns: tuple[str, ...] = ("value",)
    sight_columns: tuple[str, ...] = ()
    angular: bool = False
    low: float = -np.inf
    high: float = np.inf
    linear: bool = False  # converges from any approximate position
    framed: bool = False  # its value depends on the reference frame

    @property
    def size(self) -> int:
        return len(self.value_columns)


_HEIGHTS = ("hi", "ht")
_POSITIVE = float(np.finfo(float).tiny)

KINDS = (
    Kind("gnss", 2, "enu", ("dx", "dy", "dz"), _HEIGHTS, linear=True, framed=True),
    Kind("position", 1, "enu", AXES, ("hi",), linear=True, framed=True),
    Kind("slope_distance", 2, "enu", sight_columns=_HEIGHTS, low=_POSITIVE),
    Kind("horizontal_distance", 2, "en", sight_columns=_HEIGHTS, low=_POSITIVE),
    Kind("ellipsoid_distance", 2, "en", low=_POSITIVE),
    Kind("direction", 2, "en", sight_columns=_HEIGHTS, angular=True, low=-360, high=360),
    Kind("angle", 3, "en", sight_columns=_HEIGHTS, angular=True, low=-360, high=360),
    Kind("azimuth", 2, "en", sight_columns=_HEIGHTS, angular=True, low=-360, high=360),
    Kind("zenith", 2, "enu", sight_columns=SIGHT_COLUMNS, angular=True, low=0, high=360),
    Kind("level", 2, "u", linear=True),
    Kind("height", 1, "u", linear=True),
    Kind("ellipsoid_height", 1, "u", linear=True, framed=True),
    Kind("latitude", 1, "n", angular=True, low=-90, high=90, framed=True),
    Kind("longitude", 1, "e", angular=True, low=-360, high=360, framed=True),
    Kind("x", 1, "en", linear=True),
    Kind("y", 1, "en", linear=True),
    Kind("geodetic_azimuth", 2, "en", sight_columns=_HEIGHTS, angular=True, low=-360, high=360),
    Kind("vertical_angle", 2, "enu", sight_columns=SIGHT_COLUMNS, angular=True, low=-90, high=90),
    Kind("chord_distance", 2, "en", low=_POSITIVE),
    Kind("sea_level_distance", 2, "en", low=_POSITIVE),
    Kind("astronomic_latitude", 1, "n", angular=True, low=-90, high=90),
    Kind("astronomic_longitude", 1, "e", angular=True, low=-360, high=360),
    *(Kind(f"geocentric_{axis}", 1, "enu", linear=True, framed=True) for axis in AXES),
    *(Kind(f"velocity_{letter}", 1, "", linear=True) for letter in "enu"),
    *(Kind(f"velocity_difference_{letter}", 2, "", linear=True) for letter in "enu"),
    Kind("grid_distance", 2, "en", low=_POSITIVE),
    Kind("grid_bearing", 2, "en", angular=True, low=-360, high=360),
)
CODE = {kind.name: code for code, kind in enumerate(KINDS)}


def per_kind(attribute: str) -> NDArray[Any]:
    """One attribute of every kind, to be indexed by codes."""
    return np.array([getattr(kind, attribute) for kind in KINDS])
