"""The elements of gama-local XML: where each may stand, and its attributes. Older spellings are included."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Ints

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
SEXAGESIMAL = re.compile(r"([+-]?)(\d{1,9})-(\d{1,9})-(\d+\.?\d*)", re.ASCII)
DEGREES_PER_GON, ARCSECONDS_PER_CC, METRES_PER_MM = 0.9, 0.324, 1e-3

ROOTS = ("gama-local", "gama-xml")


class Measure(NamedTuple):
    kind: str
    default: str  # the attribute of <points-observations> that gives its sigma
    angular: bool = False


MEASURES = {
    "direction": Measure("direction", "direction-stdev", angular=True),
    "angle": Measure("angle", "angle-stdev", angular=True),
    "azimuth": Measure("azimuth", "azimuth-stdev", angular=True),
    "z-angle": Measure("zenith", "zenith-angle-stdev", angular=True),
    "distance": Measure("horizontal_distance", "distance-stdev"),
    "s-distance": Measure("slope_distance", "distance-stdev"),
    "dh": Measure("level", ""),
}

CHILDREN = {
    "": ROOTS,
    **dict.fromkeys(ROOTS, ("network",)),
    "network": ("description", "parameters", "points-observations"),
    "points-observations": ("point", "obs", "coordinates", "height-differences", "vectors"),
    "obs": (*MEASURES, "cov-mat"),
    "height-differences": ("dh", "cov-mat"),
    "coordinates": ("point", "cov-mat"),
    "vectors": ("vec", "cov-mat"),
}

_SIGHT = "from to val stdev from_dh to_dh extern"
ATTRIBUTES = {
    tag: frozenset(names.split())
    for tag, names in {
        **dict.fromkeys(ROOTS, "version"),
        "network": "axes-xy angles epoch",
        "description": "",
        "parameters": "sigma-apr conf-pr tol-abs sigma-act algorithm language encoding angular angles latitude "
        "ellipsoid cov-band update-constrained-coordinates",
        "points-observations": " ".join(measure.default for measure in MEASURES.values()),
        "point": "id x y z fix adj",
        "obs": "from orientation from_dh",
        **dict.fromkeys(MEASURES, _SIGHT),
        "angle": "from bs fs to rs val stdev from_dh bs_dh fs_dh extern",
        "height-differences": "",
        "dh": "from to val stdev dist extern",
        "coordinates": "extern",
        "vectors": "extern",
        "vec": "from to dx dy dz from_dh to_dh extern",
        "cov-mat": "dim band",
    }.items()
}


def line_ids(name: str, line: Ints) -> pa.StringArray:
    """The file and line of each observation, and a count where several share a line."""
    number = np.arange(len(line)) - np.searchsorted(line, line) + 1
    ids = pc.binary_join_element_wise(name, pa.array(line).cast(pa.string()), ":")
    return pc.if_else(number > 1, pc.binary_join_element_wise(ids, pa.array(number).cast(pa.string()), "."), ids)
