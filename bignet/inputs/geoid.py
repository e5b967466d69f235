"""Giving the stations of a network their geoid heights and deflections."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bignet._errors import bad_input, counted
from bignet._files import sha256
from bignet._jit import Flags, Floats
from bignet.approximation.approximate import approximate
from bignet.formats.dynadjust.geoid_file import is_geoid_file, read_geoid_file
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.grids import interpolate
from bignet.network.faults import Faults
from bignet.network.kinds import CODE, per_kind
from bignet.network.tables import InputFile, Stations, Tables, lookup

_ELLIPSOIDAL = ("gnss", "position", "ellipsoid_height")


def apply_geoid(
    tables: Tables, paths: Sequence[Path], base: Tables | None, faults: Faults, encoding: str | None
) -> Tables:
    """A station keeps the values that it has, here or in the base. The files fill the gaps, the first file first."""
    stations = tables.stations
    geoid, wanted = stations.geoid.copy(), stations.listed.copy()
    if base is not None:
        if paths and np.isnan(base.stations.geoid).all():
            raise bad_input(paths[0], "the earlier adjustment had no geoid; adjust the whole network with it")
        known = lookup(stations.ids, base.stations.ids)
        old = np.flatnonzero((known >= 0) & stations.listed)
        geoid[old] = np.where(np.isnan(geoid[old]), base.stations.geoid[known[old]], geoid[old])
        wanted &= known < 0
    inputs, differing = list(tables.inputs), np.zeros(len(stations), np.bool_)
    for path in paths:
        try:
            if is_geoid_file(path):
                names, values = read_geoid_file(path, faults, encoding)
                own, before = lookup(stations.ids, names), lookup(stations.stated_id, names)  # it may be renamed
                found = np.vstack([values, np.full(3, np.nan)])[np.where(own < 0, before, own)]
            else:
                found = _from_grid(path, tables, base, wanted & np.isnan(geoid[:, 0]), faults)
            inputs.append(InputFile(str(path), sha256(path)))
        except OSError as error:
            raise bad_input(path, f"the geoid cannot be read: {error.strerror or error}") from error
        differing |= wanted & (abs(found[:, 0] - stations.geoid[:, 0]) > 1e-3)
        geoid = np.where(np.isnan(geoid) & wanted[:, None], found, geoid)
    files = ", ".join(path.name for path in paths)
    if differing.any():
        faults.warn(
            "geoid_differs",
            f"{counted(int(differing.sum()), 'station')} kept a stated geoid height that differs from {files}.",
            count=differing.sum(),
            stations=stations.named(differing),
        )
    if paths and not faults:
        missing, used = wanted & np.isnan(geoid[:, 0]), _observed(tables)
        if not stations.listed.all() and base is None:  # a campaign, whose new stations may not have a place yet
            missing &= np.isfinite(stations.geodetic[:, 0])
        cause = "station {!r} has no geoid height: it lies outside, in a gap of, or is missing from, {}"
        faults.rows(stations, missing & used, cause, stations.ids, lambda _: files)
        if count := int((missing & ~used).sum()):
            faults.warn(
                "no_geoid",
                f"{files} has no geoid height for {counted(count, 'station')} that nothing observes.",
                count=count,
                stations=stations.named(missing & ~used),
            )
    reference = {**tables.reference, "geoid": files} if paths else tables.reference
    return replace(tables, stations=_with_geoid(stations, geoid), inputs=tuple(inputs), reference=reference)


def _with_geoid(stations: Stations, geoid: Floats) -> Stations:
    ready, geodetic = stations.orthometric & np.isfinite(geoid[:, 0]), stations.geodetic.copy()
    geodetic[ready, 2] += geoid[ready, 0]
    return replace(stations, geodetic=geodetic, geoid=geoid, orthometric=stations.orthometric & ~ready)


def _observed(tables: Tables, chosen: Flags | bool = True) -> Flags:
    seen = np.zeros(len(tables.stations) + 1, np.bool_)
    seen[tables.observations.ends[tables.observations.enabled & chosen]] = True
    return seen[:-1]


def _from_grid(path: Path, tables: Tables, base: Tables | None, needed: Flags, faults: Faults) -> Floats:
    """At the stations' input coordinates, or at approximate ones where they have none."""
    space, stations = tables.space, tables.stations
    if not isinstance(space, Ellipsoid):
        raise bad_input(path, "a local network has no latitude and longitude to look up in a geoid grid")
    geodetic = stations.geodetic
    if (unplaced := needed & np.isnan(geodetic[:, 0]) & _observed(tables)).any() and (base or stations.listed.all()):
        if base is not None:
            known = lookup(stations.ids, base.stations.ids)
            geodetic = np.where((known[:, None] >= 0) & np.isnan(geodetic), base.stations.geodetic[known], geodetic)
        found = space.to_geodetic(approximate(space, replace(stations, geodetic=geodetic), tables.observations))
        anywhere = (found[:, :2] != 0).any(1)  # what has no neighbour with a position is put at 0°, 0°
        geodetic = np.where((unplaced & anywhere)[:, None], found / space.table_unit, geodetic)
        levelled = unplaced & anywhere & ~_observed(tables, (per_kind("observes") != "u")[tables.observations.kind])
        if levelled.any():
            count = counted(int(levelled.sum()), "levelled station")
            faults.warn(
                "borrowed_geoid",
                f"{count} without a position got the geoid height of a neighbour, so their h is only as good.",
                count=levelled.sum(),
                stations=stations.named(levelled),
            )
    values, placed = np.full((len(stations), 3), np.nan), np.isfinite(geodetic[:, 0])
    values[placed] = interpolate(path, space, *geodetic[placed, :2].T)
    if (zero := needed & (values[:, 0] == 0)).any():
        faults.warn(
            "doubtful_geoid",
            f"{path.name} gives a geoid height of exactly zero at {counted(int(zero.sum()), 'station')}. "
            "Some grids have that where they hold no data.",
            count=zero.sum(),
            stations=stations.named(zero),
        )
    return values


def _warn_of_orthometric_observations(tables: Tables, base: Tables | None, faults: Faults) -> None:
    """Levelled differences count only beside ellipsoidal ones: by themselves they give heights above the geoid."""
    stations, own = tables.stations, tables.observations
    present = np.bincount(own.kind[own.enabled], minlength=len(CODE)) > 0
    names = ["height", "sea_level_distance"] + ["level"] * any(present[CODE[name]] for name in _ELLIPSOIDAL)
    if not isinstance(tables.space, Ellipsoid) or not (names := [name for name in names if present[CODE[name]]]):
        return
    lacking = np.isnan(stations.geoid[:, 0])
    if base is not None:
        lacking &= np.isnan(np.append(base.stations.geoid[:, 0], np.nan)[lookup(stations.ids, base.stations.ids)])
    lacking &= _observed(tables, np.isin(own.kind, [CODE[name] for name in names]))
    if count := int(lacking.sum()):
        faults.warn(
            "no_geoid",
            f"There is no geoid for {counted(count, 'station')} with {' or '.join(names)} observations, which refer to "
            "the geoid, so it is taken to be the ellipsoid. To convert them, give --geoid.",
            count=count,
            stations=stations.named(lacking),
        )


def check_geoid_coverage(tables: Tables, base: Tables | None, faults: Faults) -> None:
    _check_stations(tables, base, faults)
    if not faults:
        _warn_of_orthometric_observations(tables, base, faults)


def _check_stations(tables: Tables, base: Tables | None, faults: Faults) -> None:
    """A station without a geoid height counts as having zero, which beside others is wrong by tens of metres."""
    stations, name = tables.stations, (base.reference if base else {}).get("geoid") or tables.reference.get("geoid")
    missing = stations.listed & np.isnan(stations.geoid[:, 0])
    if not missing.any() or not (name or base or stations.orthometric.any()):
        return
    missing &= _observed(tables)
    if base is not None:
        missing &= lookup(stations.ids, base.stations.ids) < 0
    if name:
        cause = "station {!r} has no geoid height, though others have theirs from {}; give --geoid"
        faults.rows(stations, missing, cause, stations.ids, lambda _: name)
    elif base is not None and missing.any() and (abs(base.stations.geoid[:, 0]) > 0).any():
        count = counted(int(missing.sum()), "new station")
        faults.warn(
            "no_geoid",
            f"The geoid height is taken as zero at {count}, though the earlier stations have one.",
            count=missing.sum(),
            stations=stations.named(missing),
        )
    elif count_waiting := int((missing & stations.orthometric).sum()):
        faults.warn(
            "no_geoid",
            f"There is no geoid for {counted(count_waiting, 'station')} with orthometric heights, "
            "so these are taken as ellipsoidal. To convert them, give --geoid.",
            count=count_waiting,
            stations=stations.named(missing & stations.orthometric),
        )
