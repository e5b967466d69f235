"""Where a network lies: on an ellipsoid, or in a flat local system with parallel verticals."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from bignet._jit import Floats, Ints
from bignet.geodesy.ellipsoid import Ellipsoid

PLANE_AXES = ("en", "ne", "es", "se", "wn", "nw", "ws", "sw")


@dataclass(frozen=True)
class Plane:
    """`axes` says where x and y point, such as 'ne' for north and east; z is up.

    It has the methods of an ellipsoid. Its 'geodetic' coordinates are north, east and up, in metres.
    """

    axes: str = "en"

    table_unit: ClassVar[Floats] = np.ones(3)

    def _layout(self) -> tuple[Ints, Floats]:
        """For x, y and z: which of north, east and up it runs along, and with which sign."""
        along = np.array([*(int(letter in "ew") for letter in self.axes), 2])
        return along, np.array([*(1.0 if letter in "ne" else -1.0 for letter in self.axes), 1.0])

    def to_cartesian(self, geodetic: Floats) -> Floats:
        along, sign = self._layout()
        return np.ascontiguousarray(geodetic[:, along] * sign)

    def to_geodetic(self, xyz: Floats) -> Floats:
        along, sign = self._layout()
        return np.ascontiguousarray((xyz * sign)[:, along])

    def local_frames(self, north: Floats, east: Floats) -> Floats:
        return np.tile(self.to_cartesian(np.eye(3)[[1, 0, 2]]), (len(north), 1, 1))

    def frames_at(self, xyz: Floats) -> Floats:
        return self.local_frames(xyz[:, 0], xyz[:, 1])

    def metres_per_unit(self, geodetic: Floats) -> Floats:
        return np.ones((len(geodetic), 2))

    def geodesics(self, start: Floats, end: Floats) -> tuple[Floats, Floats, Floats]:
        north, east, _ = (end - start).T
        return np.hypot(north, east), np.arctan2(east, north), np.arctan2(-east, -north)


Space = Ellipsoid | Plane


def space_to_json(space: Space) -> dict[str, Any]:
    return {name: value for name, value in asdict(space).items() if value != ""}


def space_from_json(fields: dict[str, Any]) -> Space:
    return Plane(**fields) if "axes" in fields else Ellipsoid(**fields)
