"""Bringing stations, observations and their covariances to one reference frame and epoch."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import permutations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from bignet._errors import InputError, bad_input, counted
from bignet._jit import Flags, Floats, Ints
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN, wrap
from bignet.geodesy.crs import Frame, find_frame
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.space import Space
from bignet.geodesy.transformations import Region, Transformation, jacobians, plate_motion, region_of, transformation
from bignet.network.faults import Faults
from bignet.network.kinds import AXES, CODE, per_kind
from bignet.network.tables import Covariances, Observations, Stations, Tables, flags, is_blank, lookup

SAME_EPOCH_YEARS = 0.003  # a day, in which the fastest plate moves 0.3 mm
NO_PLATE = "NONE"
_ROUGH_M = 0.1
_UPPER = np.triu_indices(3)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_COORDINATES = [CODE[name] for name in ("latitude", "longitude", "ellipsoid_height")]
_GEOCENTRIC = [CODE[f"geocentric_{axis}"] for axis in AXES]
_ON_THE_ELLIPSOID = [CODE[name] for name in ("geodetic_azimuth", "ellipsoid_distance", "chord_distance")]


class Applied:
    """The transformations of one job. Each is looked up once, and noted for the files that it is applied to."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, Region], Transformation] = {}
        self._steps: dict[tuple[str, str | None], dict[str, None]] = {}

    def find(self, source: Frame, target: Frame, xyz: Floats, plate: str | None) -> Transformation:
        if (key := (source.name, region_of(xyz, source))) not in self._found:
            self._found[key] = transformation(source, target, xyz, plate)
        return self._found[key]

    def note(self, files: pa.DictionaryArray, frame: str, step: str) -> None:
        for file in files.dictionary.take(files.indices.unique()).to_pylist():
            self._steps.setdefault((file, frame), {})[step] = None

    def on(self, file: str, frame: str | None) -> str | None:
        return "; ".join(self._steps.get((file, frame), ())) or None


@dataclass(frozen=True)
class Target:
    frame: str
    epoch: float | None = None
    plate: str | None = None
    assumed_epoch: float = float("nan")  # of input that states none
    moving: bool = False  # a model of motion reconciles the epochs, so every row stays at its own
    applied: Applied = field(default_factory=Applied, compare=False)

    @property
    def carrying_plate(self) -> str | None:
        """The plate that takes rows to another epoch as they are read."""
        return None if self.moving or self.plate == NO_PLATE else self.plate

    def ellipsoid(self, otherwise: Space) -> Space:
        frame = find_frame(self.frame)
        return frame.ellipsoid if frame else otherwise


def coordinate_epochs(rows: Stations | Observations) -> Floats:
    """When each row's coordinates hold. For an observation that is its date, unless it has another epoch for them."""
    if isinstance(rows, Stations) or is_blank(rows.frame_epoch):
        return rows.epoch
    return np.where(np.isnan(rows.frame_epoch), rows.epoch, rows.frame_epoch)


def from_source(rows: Stations | Observations, source: str) -> Flags:
    return flags(pc.equal(rows.source.dictionary, source))[rows.source.indices.to_numpy()]


def _known(name: str) -> Frame:
    if (frame := find_frame(name)) is None:
        raise bad_input("frame", f"EPSG has no reference frame {name!r}, so nothing can be transformed from or to it")
    return frame


class _Way:
    """From the frame and epochs of some rows to the target.

    `arrival` is the epoch of each row's coordinates afterwards: NaN where it is not known or no longer matters.
    """

    def __init__(self, name: str, table: Stations | Observations, rows: Ints, target: Target, faults: Faults) -> None:
        self.rows, self._name, self._table, self._target, self._faults = rows, name, table, target, faults
        self._source = _known(name) if name != target.frame else None
        self._transformation: Transformation | None = None
        final, goal = find_frame(target.frame), np.nan if target.epoch is None else target.epoch
        own = coordinate_epochs(table)[rows]
        self._epoch = np.where(np.isnan(own), target.assumed_epoch, own)
        dynamic = final is None or final.dynamic
        if dynamic and self._source and not self._source.dynamic:  # its coordinates hold at every epoch
            followed = np.isfinite(table.velocity[rows]).any(1) if isinstance(table, Stations) else target.moving
            self._epoch = np.where(followed & np.isfinite(own), own, goal)
        years = np.nan_to_num(goal - self._epoch) * dynamic
        carried = target.plate is not None and not target.moving
        self._years = years * (carried and target.plate != NO_PLATE)
        self.arrival = np.where(dynamic or target.moving, np.where(carried & (years != 0), goal, self._epoch), np.nan)
        self.at_goal = ~(abs(self.arrival - goal) > SAME_EPOCH_YEARS)
        if (moved := carried & (abs(years) > SAME_EPOCH_YEARS)).any():
            how = "taken as at" if target.plate == NO_PLATE else f"moved with the plate {target.plate} to"
            self._carried: tuple[Ints, str] | None = rows[moved], f"{how} {goal:.3f}"
        else:
            self._carried = None

    def ellipsoid(self, otherwise: Ellipsoid) -> Ellipsoid:
        return self._source.ellipsoid if self._source else otherwise

    def choose(self, xyz: Floats, absolute: Flags, needed: Flags | bool = True, located: bool = True) -> Flags:
        """Find the transformation for these points, report whatever makes it doubtful, and tell which it serves.

        It is a fault if it does not serve one that is `needed`.
        """
        served = np.ones(len(xyz), np.bool_)
        applied, files = self._target.applied, self._table.source
        if self._source:
            final, places = _known(self._target.frame), xyz[: len(xyz) * located]
            self._transformation = applied.find(self._source, final, places, self._target.carrying_plate)
            served = self._check(self._transformation, xyz, absolute, needed, located)
            applied.note(files.take(self.rows), self._name, self._transformation.name)
        if self._carried:
            applied.note(files.take(self._carried[0]), self._name, self._carried[1])
        return served

    def _check(self, found: Transformation, xyz: Floats, absolute: Flags, needed: Flags | bool, located: bool) -> Flags:
        moved, way = found(xyz, self._epoch), f"from {found.source.name} to {found.target.name}"
        lost = np.isnan(moved[:, 0])
        outside = lost & np.isnan(found(xyz, np.full(len(xyz), 2000.0))[:, 0]) if lost.any() else lost
        self._fault(outside & needed, f"lies outside the grid of the transformation {way}")
        advice = f"give its own with --input-frame FILE={found.source.name}@EPOCH, or --epoch if it is the network's"
        if found.target.dynamic and not found.source.dynamic:  # its own epoch would not be used
            advice = "give the network's with --epoch"
        cause = f"the transformation {way} depends on time, but no epoch is stated; {advice}"
        self._fault(lost & ~outside & needed, cause)
        if found.defining_epoch:
            lost = lost | self._off_epoch(found.defining_epoch, way, ~lost & needed)
        accuracy = f"good to {found.accuracy_m:g} m" if found.accuracy_m >= 0 else "of unknown accuracy"
        if not 0 <= found.accuracy_m <= _ROUGH_M:
            null = bool((abs(moved - xyz)[~lost] < 1e-3).all())
            self._fault(
                absolute & null,
                f"EPSG has only a null transformation {way}, {accuracy}; name the frame's realisation, "
                f"or if the two are to count as one, give --input-frame FILE={found.target.name}",
            )
            self._faults.warn(
                "rough_transformation",
                f"The transformation {way} is {'null, and ' * null}only {accuracy}: {found.name}.",
            )
        elif any(one.ensemble and other.dynamic for one, other in permutations((found.source, found.target))):
            ensemble = found.source if found.source.ensemble else found.target
            self._faults.warn(
                "frame_ensemble",
                f"{ensemble.name} has several realisations, up to {found.accuracy_m:g} m apart, and this way is taken: "
                f"{found.name}. To choose, name the realisation{', such as ETRF2000' * (ensemble.name == 'ETRS89')}.",
            )
        elif located and (text := found.missing_motion(xyz)):
            self._faults.warn("unmodelled_motion", text)
        if located and (count := int(found.outside(xyz).sum())):
            self._faults.warn(
                "outside_transformation",
                f"The transformation {way} is used outside its area, on {counted(count, 'row')}.",
                count=count,
            )
        return ~lost

    def _off_epoch(self, year: float, way: str, needed: Flags) -> Flags:
        """The rows that nothing brings to the epoch at which a frame is its ITRF."""
        apart, plate = ~(abs(self._epoch - year) <= SAME_EPOCH_YEARS), self._target.carrying_plate
        if plate and (apart & needed).any():
            self._faults.warn(
                "rigid_plate",
                f"The transformation {way} moves coordinates with the plate {plate} to or from {year}. That is off by "
                "a millimetre or two for each year between, and by far more near the plate's boundary.",
            )
        if plate or self._target.plate == NO_PLATE:
            return np.zeros(len(apart), np.bool_)
        by_plate = "" if self._target.moving else "give --plate, such as SOAM, or "
        self._fault(
            apart & needed,
            f"the transformation {way} holds only for coordinates at {year}; {by_plate}adjust in an ITRF with "
            f"--epoch {year} and velocities or --deformation, and export with --crs",
        )
        return apart

    def _fault(self, bad: Flags, cause: str) -> None:
        marked = np.zeros(len(self._table), np.bool_)
        marked[self.rows[bad]] = True
        self._faults.rows(self._table, marked, cause.replace("{", "{{").replace("}", "}}"))

    def __call__(self, xyz: Floats) -> Floats:
        moved = self._transformation(xyz, self._epoch) if self._transformation else xyz
        plate, frame = str(self._target.plate), self._target.frame
        return plate_motion(plate, moved, self._years, frame) if self._years.any() else moved

    def velocities(self, xyz: Floats, velocity: Floats) -> Floats:
        """Geocentric, in the target frame: where a point is a year later, less where it is now."""
        if not self._transformation:
            return velocity
        return self._transformation(xyz + velocity, self._epoch + 1) - self._transformation(xyz, self._epoch)

    def back(self, xyz: Floats) -> Floats:
        """Near enough to say where a point was."""
        found = self._transformation(xyz, self._epoch, inverse=True) if self._transformation else xyz
        return np.where(np.isnan(found), xyz, found)


def _by_frame(table: Stations | Observations, chosen: Flags, target: Target) -> Iterator[tuple[str, Ints]]:
    """The rows that have a way to go, for each frame that they are in."""
    final = find_frame(target.frame)
    carried = target.plate is not None and not target.moving and (final is None or final.dynamic)
    foreign = flags(pc.not_equal(table.frame, target.frame))
    rows = np.flatnonzero(chosen & (foreign | (np.isfinite(coordinate_epochs(table)) & carried)))
    encoded = table.frame.take(rows).fill_null(target.frame).dictionary_encode()
    for code, name in enumerate(encoded.dictionary.to_pylist()):
        yield name, rows[encoded.indices.to_numpy() == code]


def _unlabelled(frame: pa.StringArray, chosen: Flags) -> pa.StringArray:
    return pc.if_else(chosen, None, frame)


def move_stations(part: Tables, target: Target, space: Space, faults: Faults) -> Tables:
    """Orthometric heights and plumb lines are physical and stay, so geoid heights and deflections change."""
    if not isinstance(part.space, Ellipsoid) or not isinstance(space, Ellipsoid):
        if part.space == space and not isinstance(space, Ellipsoid) and find_frame(target.frame) is None:
            return part
        raise bad_input("frame", f"a local network cannot be brought to {target.frame}")
    if "crs" in part.reference and "frame" not in part.reference:
        raise bad_input("crs", f"its datum is not one of EPSG's, so it cannot be brought to {target.frame}")
    old = part.stations
    geodetic, xyz, geoid, epoch = (column.copy() for column in (old.geodetic, old.xyz, old.geoid, old.epoch))
    placed = np.isfinite(old.geodetic[:, 0])
    if part.space != space:
        geodetic = np.where(np.isnan(xyz), geodetic, space.to_geodetic(xyz) / space.table_unit)
    velocity = old.velocity.copy() if np.isfinite(old.velocity).any() else old.velocity
    for name, rows in _by_frame(old, placed, target):
        way = _Way(name, old, rows, target, faults)
        source = way.ellipsoid(space)
        given = np.isfinite(xyz[rows])
        above = np.nan_to_num(old.geodetic[rows]) * source.table_unit
        start = np.where(given, xyz[rows], source.to_cartesian(above))
        way.choose(start, (old.held | old.datum)[rows].sum(1) > 0)
        end = way(start)
        before, after = source.to_geodetic(start), space.to_geodetic(end)
        physical = old.orthometric[rows] | np.isnan(old.geodetic[rows, 2])
        xyz[rows], geodetic[rows] = np.where(given, end, np.nan), after / space.table_unit
        epoch[rows] = way.arrival if target.moving else np.where(way.at_goal, np.nan, way.arrival)
        geodetic[rows[physical], 2] = old.geodetic[rows[physical], 2]
        geoid[rows, 0] += after[:, 2] - before[:, 2]
        if np.isfinite(geoid[rows, 1:]).any():
            geoid[rows, 1:] = _deflections(source, before, geoid[rows, 1:], jacobians(way, start), after)
        if np.isfinite(velocity[rows]).any():
            geocentric = np.einsum("nij,ni->nj", source.local_frames(*before.T[:2]), np.nan_to_num(velocity[rows]))
            local = np.einsum("nij,nj->ni", space.local_frames(*after.T[:2]), way.velocities(start, geocentric))
            velocity[rows] = np.where(np.isnan(velocity[rows]).all(1, keepdims=True), np.nan, local)
    foreign = flags(pc.not_equal(old.frame, target.frame))
    epoch[foreign & ~placed] = np.nan
    heights = foreign & ~placed & np.isfinite(geodetic[:, 2]) & ~old.orthometric & old.held[:, 2]
    faults.rows(old, heights, "station {!r} is held at a height in another frame, but has no position", old.ids)
    if part.space.semi_major_m != space.semi_major_m and foreign.any():
        kept = np.isin(part.observations.kind, _ON_THE_ELLIPSOID)
        faults.rows(part.observations, kept, f"is reduced to another ellipsoid than that of {target.frame}")
    frame = _unlabelled(old.frame, old.listed)
    stations = replace(old, geodetic=geodetic, xyz=xyz, geoid=geoid, frame=frame, epoch=epoch, velocity=velocity)
    return replace(part, stations=stations, space=space)


def _deflections(source: Ellipsoid, before: Floats, deflection: Floats, turn: Floats, after: Floats) -> Floats:
    xi, eta = np.nan_to_num(deflection).T / ARCSECONDS_PER_RADIAN
    plumb = source.local_frames(before[:, 0] + xi, before[:, 1] + eta / np.cos(before[:, 0]))[:, 2]
    x, y, z = np.einsum("nij,nj->in", turn, plumb)
    xi, eta = np.arctan2(z, np.hypot(x, y)) - after[:, 0], wrap(np.arctan2(y, x) - after[:, 1]) * np.cos(after[:, 0])
    return np.where(np.isnan(deflection).all(1, keepdims=True), np.nan, np.c_[xi, eta] * ARCSECONDS_PER_RADIAN)


def _places(tables: Tables, base: Tables | None, space: Ellipsoid) -> tuple[Floats, bool]:
    """Roughly where each station is, and whether anything says so. One without coordinates is put with another."""
    geodetic = tables.stations.geodetic.copy()
    if base is not None:
        known = lookup(tables.stations.ids, base.stations.ids)
        geodetic[known >= 0] = base.stations.geodetic[known[known >= 0]]
    own = tables.observations
    position = (own.kind == CODE["position"]) & np.isnan(geodetic[own.ends[:, 0], 0])
    geodetic[own.ends[position, 0]] = space.to_geodetic(own.values[position]) / space.table_unit
    placed = np.isfinite(geodetic[:, 0])
    geodetic[~placed] = geodetic[placed.argmax()]
    return space.to_cartesian(np.nan_to_num(geodetic) * space.table_unit), bool(placed.any())


def move_observations(tables: Tables, target: Target, base: Tables | None, faults: Faults) -> Tables:
    """Each keeps its date. One that is switched off and cannot be transformed keeps its frame too, and is spoilt."""
    old, space = tables.observations, tables.space
    done = per_kind("framed")[old.kind]
    groups = list(_by_frame(old, done, target))
    if not groups or not isinstance(space, Ellipsoid):
        return tables
    places, located = _places(tables, base, space)
    values, covariance, frame_epoch = old.values.copy(), old.covariance.copy(), old.frame_epoch.copy()
    turned, turns = [np.empty(0, np.int64)], [np.empty((0, 3, 3))]
    for name, rows in groups:
        kind, at, value = old.kind[rows], old.ends[rows, 0], old.values[rows]
        baseline, position = kind == CODE["gnss"], (kind == CODE["position"]) & np.isfinite(value[:, 0])
        points, needed = np.where(position[:, None], value, places[at]), old.enabled[rows]
        try:
            way = _Way(name, old, rows, target, faults)
            done[rows] = way.choose(points, ~baseline & needed, needed, located)
        except InputError:
            if needed.any():
                raise
            done[rows] = False
            continue
        source = way.ellipsoid(space)
        start = np.where(position[:, None], value, _as_observed(way.back(places[at]), source, kind, at, value[:, 0]))
        end = way(start)
        value[position] = end[position]
        if baseline.any():
            value[baseline] = (way(start + np.where(baseline[:, None], value, 0)) - end)[baseline]
        geodetic = space.to_geodetic(end) / space.table_unit
        for axis in range(3):
            for codes, found in ((_COORDINATES, geodetic), (_GEOCENTRIC, end)):
                own = (kind == codes[axis]) & np.isfinite(value[:, 0])  # a plan has no values
                value[own, 0] = found[own, axis]
        vector = old.size[rows] == 3
        turn = jacobians(way, start)[vector]
        terms = turn @ covariance[rows[vector]][:, _SYMMETRIC] @ turn.transpose(0, 2, 1)
        values[rows], covariance[rows[vector]] = value, terms[:, *_UPPER]
        implied = (way.arrival == old.epoch[rows]) | (np.isnan(old.epoch[rows]) & way.at_goal & (not target.moving))
        frame_epoch[rows] = np.where(implied, np.nan, way.arrival)
        turned.append(rows[vector])
        turns.append(turn)
    frame = _unlabelled(old.frame, done)
    observations = replace(old, values=values, covariance=covariance, frame=frame, frame_epoch=frame_epoch)
    covariances = _turn_covariances(tables.covariances, old, np.concatenate(turned), np.concatenate(turns))
    return replace(tables, observations=observations, covariances=covariances)


def _as_observed(xyz: Floats, source: Ellipsoid, kind: Ints, at: Ints, value: Floats) -> Floats:
    """Points at which observed coordinates are transformed: each row's own, then others of its station."""
    geodetic, xyz = source.to_geodetic(xyz), xyz.copy()
    for codes, points, unit in ((_COORDINATES, geodetic, source.table_unit), (_GEOCENTRIC, xyz, np.ones(3))):
        for axis, code in enumerate(codes):
            if (own := (kind == code) & np.isfinite(value)).any():
                observed = np.full(at.max() + 1, np.nan)
                observed[at[own]] = value[own] * unit[axis]
                points[:, axis] = np.where(np.isnan(observed[at]), points[:, axis], observed[at])
                points[own, axis] = value[own] * unit[axis]
    return np.where(np.isin(kind, _COORDINATES)[:, None], source.to_cartesian(geodetic), xyz)


def _turn_covariances(covariances: Covariances, observations: Observations, rows: Ints, turns: Floats) -> Covariances:
    """J C Jᵀ, where J has `turns` for the vectors in `rows` and is otherwise the identity."""
    touched = np.isin(covariances.observations, rows).any(1)
    if not touched.any():
        return covariances
    members, local = np.unique(covariances.observations[touched], return_inverse=True)
    blocks, size = np.tile(np.eye(3), (len(members), 1, 1)), 3 * len(members)
    inside = np.isin(rows, members)
    blocks[np.searchsorted(members, rows[inside])] = turns[inside]
    turn = scipy.sparse.bsr_array((blocks, np.arange(len(members)), np.arange(len(members) + 1))).tocsr()
    scalars = np.sort(3 * local.reshape(-1, 2) + covariances.components[touched], axis=1)
    found = turn @ scipy.sparse.csr_array((covariances.values[touched], scalars.T), shape=(size, size)) @ turn.T
    found.eliminate_zeros()
    found = found.tocoo()
    scalars = np.column_stack([found.row, found.col])
    pairs = members[scalars // 3]
    components = (scalars % 3).astype(covariances.components.dtype)
    source, row = observations.source.take(pairs[:, 0]), observations.row[pairs[:, 0]]
    new = Covariances(source, row, pairs, components, found.data)
    return Covariances.concatenate([covariances.take(np.flatnonzero(~touched)), new])
