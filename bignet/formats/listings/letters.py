"""The letter that DynAdjust has for the type of each observation."""

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from bignet.formats.dynadjust.records import TYPES
from bignet.network.kinds import CODE, KINDS
from bignet.network.tables import Tables, flags

LETTER_OF_KIND = np.array(
    [next((ord(key) for key, name in TYPES.items() if name == kind.name), 0) for kind in KINDS], np.uint8
)
_OF_POINTS = [CODE[name] for name in ("latitude", "longitude", "height", "ellipsoid_height")]


def type_letters(tables: Tables) -> NDArray[np.uint8]:
    """As ASCII codes, and 0 where it has none. A baseline is X if it is correlated with another, and otherwise G."""
    own = tables.observations
    letters = LETTER_OF_KIND[own.kind]
    correlated = tables.covariances.observations.ravel()
    letters[correlated[own.kind[correlated] == CODE["gnss"]]] = ord("X")
    # The readers make three observations of a point in latitude, longitude and height, and their ids say so.
    rows = np.flatnonzero(np.isin(own.kind, _OF_POINTS))
    letters[rows[flags(pc.match_substring_regex(own.ids.take(rows), r":(lat|lon|h)(#\d+)?$"))]] = ord("Y")
    return letters
