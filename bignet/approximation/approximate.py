"""Starting coordinates for the stations that have none."""

from dataclasses import replace

import numpy as np

from bignet._errors import LooseError, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet._notices import warn
from bignet.geodesy.space import Plane, Space
from bignet.linalg.graphs.connection import spread
from bignet.network.kinds import AXES, per_kind
from bignet.network.tables import Observations, Stations

_ASTRONOMIC = ("astronomic_latitude", "astronomic_longitude")


def approximate(space: Space, stations: Stations, observations: Observations) -> Floats:
    """Cartesian coordinates of every station. Given coordinates are kept.

    A coordinate that nothing gives or observes is borrowed from a neighbour, so that the station has a place.
    """
    geodetic = stations.geodetic * space.table_unit
    if np.isnan(geodetic).any():
        _Search(space, geodetic, np.nan_to_num(stations.geoid[:, 0]), observations).run(stations)
    return np.where(np.isnan(stations.xyz), space.to_cartesian(geodetic), stations.xyz)


def placed_anew(space: Space, stations: Stations, observations: Observations, xyz: Floats, chosen: Flags) -> Floats:
    """`xyz` with the `chosen` east, north and up found from the observations. What cannot be found stays."""
    before = space.to_geodetic(xyz)
    geodetic = np.where(chosen[:, [1, 0, 2]], np.nan, before)
    no_datum = replace(stations, datum=np.zeros_like(stations.datum))  # so that nothing is placed arbitrarily
    _Search(space, geodetic, np.nan_to_num(stations.geoid[:, 0]), observations).find(no_datum)
    lost = np.isnan(geodetic[:, 0] + geodetic[:, 1]) | (chosen.sum(1) == 0)
    return np.where(lost[:, None], xyz, space.to_cartesian(np.where(np.isnan(geodetic), before, geodetic)))


class _Search:
    """Fills the gaps in `geodetic`."""

    def __init__(self, space: Space, geodetic: Floats, geoid: Floats, observations: Observations) -> None:
        self.space, self.geodetic, self.geoid, self.observations = space, geodetic, geoid, observations

    def run(self, stations: Stations) -> None:
        undecided = self.find(stations)
        if len(self._unplaced()) or undecided.any():
            undecided = self._with_switched_off(stations, undecided)
        self._refuse_unplaced(stations, undecided)
        everyone = np.ones(len(self.geodetic), np.bool_)
        self._borrow(slice(0, 2), everyone)
        self._borrow(slice(2, 3), everyone)

    def find(self, stations: Stations) -> Flags:
        """Returns which stations are left between two solutions."""
        self._observed_coordinates()
        self._levelling()
        self._baselines()
        self._levelling()
        undecided = self._from_known_stations(stations)
        if self._are(*_ASTRONOMIC).any() and len(self._unplaced()):
            self._observed(_ASTRONOMIC)  # a last resort, as the deflection puts them hundreds of metres out
            undecided = self._from_known_stations(stations)
        return undecided

    def _with_switched_off(self, stations: Stations, undecided: Flags) -> Flags:
        """An observation that is not to be adjusted may still say roughly where a station is."""
        wanted = undecided.copy()
        wanted[self._unplaced()] = True
        own = self.observations
        helping = ~own.enabled & np.isfinite(own.values[:, 0]) & np.append(wanted, False)[own.ends].any(1)
        if not helping.any():
            return undecided
        wider = _Search(self.space, self.geodetic, self.geoid, replace(own, enabled=own.enabled | helping))
        undecided = wider.find(stations) & wanted
        if names := stations.named(wanted & ~undecided & ~np.isnan(self.geodetic[:, 0])):
            text = f"Observations that are switched off helped to find the approximate position of {some(names)}."
            warn("placed_by_switched_off", text, count=len(names), stations=names)
        return undecided

    def _from_known_stations(self, stations: Stations) -> Flags:
        """Returns which stations are left between two solutions."""
        heights = self.geodetic[:, 2].copy()
        self._borrow(slice(2, 3), ~np.isnan(self.geodetic[:, 0]))
        self._baselines()
        self._levelling()
        undecided = np.zeros(len(heights), np.bool_)
        sloping = self._ends(self._are("slope_distance", "zenith", "vertical_angle"))
        if len(self._unplaced()) or np.isnan(heights[sloping]).any():
            from bignet.approximation.search import search  # most networks need none of it

            self.geodetic[:, 2] = heights  # a borrowed height would pass for a known one
            undecided = search(self.space, self.geodetic, self.geoid, stations.datum, self.observations)
        return undecided

    def _are(self, *names: str) -> Flags:
        return np.isin(per_kind("name"), names)[self.observations.kind] & self.observations.enabled

    def _of(self, *names: str) -> tuple[Ints, Floats]:
        chosen = self._are(*names)
        return self.observations.ends[chosen, :2], self.observations.values[chosen]

    def _ends(self, chosen: Flags) -> Ints:
        ends = self.observations.ends[chosen]
        return ends[ends >= 0]

    def _fill(self, rows: Ints | Flags, axes: slice, values: Floats) -> None:
        own = self.geodetic[rows, axes]
        self.geodetic[rows, axes] = np.where(np.isnan(own), values, own)

    def _observed_coordinates(self) -> None:
        ends, values = self._of("position")
        self._fill(ends[:, 0], slice(0, 3), self.space.to_geodetic(values))
        xyz = np.full_like(self.geodetic, np.nan)
        for axis, name in enumerate(AXES):
            ends, values = self._of(name, f"geocentric_{name}")
            xyz[ends[:, 0], axis] = values[:, 0]
        rows = np.flatnonzero(np.isfinite(xyz).any(1))
        self._fill(rows, slice(0, 3), self.space.to_geodetic(xyz[rows]))
        self._observed(("latitude", "longitude", "ellipsoid_height"))
        ends, values = self._of("height")
        self._fill(ends[:, 0], slice(2, 3), values[:, :1] + self.geoid[ends[:, :1]])

    def _observed(self, kinds: tuple[str, ...]) -> None:
        for axis, kind in enumerate(kinds):
            ends, values = self._of(kind)
            self._fill(ends[:, 0], slice(axis, axis + 1), values[:, :1] * self.space.table_unit[axis])

    def _baselines(self) -> None:
        xyz = self.space.to_cartesian(self.geodetic)
        found = spread(xyz, *self._of("gnss"))
        self._fill(found, slice(0, 3), self.space.to_geodetic(xyz[found]))

    def _levelling(self) -> None:
        ends, values = self._of("level")
        height = self.geodetic[:, 2:] - self.geoid[:, None]
        found = spread(height, ends, values[:, :1])
        self._fill(found, slice(2, 3), height[found] + self.geoid[found, None])

    def _borrow(self, axes: slice, wanted: Flags) -> None:
        """From the nearest station along observations that has the coordinates, and otherwise zero."""
        ends = self.observations.ends[self.observations.enabled]
        pairs = np.r_[ends[ends[:, 1] >= 0, :2], ends[ends[:, 2] >= 0, ::2]]
        values = self.geodetic[:, axes].copy()
        spread(values, pairs, np.zeros((len(pairs), values.shape[1])))
        self._fill(wanted, axes, np.nan_to_num(values[wanted]))

    def _unplaced(self) -> Ints:
        """The stations that lack a position and need one."""
        horizontal = (per_kind("observes") != "u")[self.observations.kind] & self.observations.enabled
        rows = self._ends(horizontal)
        return np.unique(rows[np.isnan(self.geodetic[:, 0] + self.geodetic[:, 1])[rows]])

    def _refuse_unplaced(self, stations: Stations, undecided: Flags) -> None:
        unplaced = self._unplaced()
        torn, lost = stations.names(np.flatnonzero(undecided)), stations.names(unplaced[~undecided[unplaced]])
        causes = []
        if torn:
            causes.append(
                f"two positions or heights fit the observations of {counted(len(torn), 'station')}: {some(torn)}"
            )
        if lost:
            causes.append(f"no approximate position can be found for {counted(len(lost), 'station')}: {some(lost)}")
        if causes:
            wanted = "x, y (and z)" if isinstance(self.space, Plane) else "lat, lon (and h)"
            raise LooseError(
                f"{'; '.join(causes)}. Give some of them approximate {wanted}, or add observations that tie them to "
                "stations with coordinates.",
                torn + lost,
            )
