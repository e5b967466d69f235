"""The stations, lines and observations that the page carries: all of them, or the most telling that fit."""

from typing import Any

import numpy as np
import pyarrow as pa

from bignet._jit import Floats, Ints
from bignet.formats.export.units import grid_unit
from bignet.frames.reframing import coordinate_epochs
from bignet.geodesy.local_axes import frames_at
from bignet.geodesy.space import Plane
from bignet.network.kinds import KINDS
from bignet.network.tables import lookup
from bignet.report.chart import Chart, z_order
from bignet.report.packing import Column, Packed, Rounded, most_within, pack, size_of
from bignet.report.subject import LINE, Subject, numbers, ranked

STATION = {"held_e": 1, "held_n": 2, "held_u": 4, "new": 8, "outlier": 16, "prior": 32, "datum": 64}

_STATION_SHARE, _LINE_SHARE = 0.8, 0.7  # of the bytes that are left
_MOST_STATIONS, _MOST_LINES, _MOST_OBSERVATIONS = 400_000, 1_500_000, 100_000
_WORST = 500
_PRECISION: tuple[str, ...] = ("ellipse_major", "ellipse_minor", "sd_u", "pu_horizontal", "pu_vertical")
_PRECISION += ("total_pu_horizontal", "total_pu_vertical")
_VELOCITY = ("ve", "vn", "vu", "sd_ve", "sd_vn", "sd_vu", "v_ellipse_major", "v_ellipse_minor")
_AZIMUTHS = ("ellipse_azimuth", "v_ellipse_azimuth")


def payload(subject: Subject, chart: Chart, budget: int) -> dict[str, Any]:
    """About `budget` bytes at most."""
    figures = _station_figures(subject)
    suspects = _first_of(_suspects(subject))
    notable = _notable_stations(subject, figures, suspects)
    # The rest in a fixed random order, so that any leading part of it is spread as the network is.
    wanted = _first_of([notable, np.random.default_rng(0).permutation(len(subject.stations))])
    nearby, kept = z_order(chart.xy), np.zeros(0, np.int64)

    def pack_stations(count: int) -> Packed:
        nonlocal kept
        kept = nearby[np.isin(nearby, wanted[:count])]
        return pack(_station_columns(subject, chart, figures, kept), count)

    stations = most_within(int(budget * _STATION_SHARE), min(len(wanted), _MOST_STATIONS), pack_stations)
    place = np.full(len(wanted) + 1, -1)  # the last stands for an end that an observation does not have
    place[kept] = np.arange(len(kept))
    budget -= size_of(stations)
    lines = _lines(subject, chart, place, notable, int(budget * _LINE_SHARE))
    return {
        "stations": stations | {"total": len(wanted)},
        "lines": lines | {"total": len(subject.lines.bits)},
        "observations": _observations(subject, place, suspects, notable, budget - size_of(lines)),
        "chart": {"kind": chart.kind, "local": isinstance(subject.tables.space, Plane), **chart.settings},
        "units": _units(subject),
        "planned": subject.planned,
        "kinds": [{"name": kind.name, "angular": kind.angular} for kind in KINDS],
        "bits": {"line": LINE, "station": STATION},
    }


def _units(subject: Subject) -> dict[str, Any]:
    units = subject.units
    return {
        "length": units.length,
        "metres": units.metres,
        "small": units.small_length[0],
        "per_metre": units.small_length[1],
        "small_decimals": units.small_decimals,
        "angle": units.angle,
        "grid": subject.grid and grid_unit(subject.grid),
    }


def _first_of(parts: list[Ints]) -> Ints:
    """The rows of all parts in order, each where it first appears."""
    rows = np.concatenate(parts)
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def _suspects(subject: Subject) -> list[Ints]:
    table, size = subject.observations, abs(subject.w)
    return [
        ranked(np.where(subject.aside, np.nan, size), _WORST),
        ranked(np.where(subject.aside, np.nan_to_num(size), np.nan), _WORST),
        ranked(np.where(subject.outlier, numbers(table, "chi2"), np.nan), _WORST),
        ranked(numbers(table, "external"), _WORST),
        ranked(-numbers(table, "redundancy"), _WORST),
        np.flatnonzero(subject.off)[:_WORST],
        ranked(np.where(subject.new, np.nan_to_num(size), np.nan), 10 * _WORST),
        ranked(np.where(subject.outlier, np.nan_to_num(size), np.nan), _MOST_OBSERVATIONS // 5),
    ]


def _station_figures(subject: Subject) -> dict[str, Floats]:
    """Lengths in the reader's small unit, and velocities in mm a year. A figure that no station has is left out."""
    table, count = subject.stations, len(subject.stations)
    lengths = [*_PRECISION, *(f"{prefix}_{letter}" for prefix in ("shift", "moved") for letter in "enu")]
    figures = {name: numbers(table, name) * subject.units.small_length[1] for name in lengths}
    figures |= {name: numbers(table, name) * 1000 for name in _VELOCITY if name in table.column_names}
    size, largest = np.where(subject.aside, np.nan, abs(subject.w)), np.full(count + 1, np.nan)
    for end in subject.ends.T:
        np.fmax.at(largest, end, size)
    figures |= {name: np.rint(numbers(table, name)) % 180 for name in _AZIMUTHS} | {"largest_w": largest[:count]}
    ends = subject.tables.observations.ends
    figures["observations"] = np.bincount(ends[ends >= 0], minlength=count).astype(float)
    return {name: values for name, values in figures.items() if not np.isnan(values).all()}


def _notable_stations(subject: Subject, figures: dict[str, Floats], suspects: Ints) -> Ints:
    worst = [ranked(abs(values), _WORST // 5) for name, values in figures.items() if name not in _AZIMUTHS]
    ends = subject.ends[suspects].ravel()
    special = subject.tables.stations.held.any(1) | subject.new_station
    named = [name for finding in subject.summary["findings"] for name in finding["stations"][:20]]
    found = lookup(pa.array(named, pa.string()), subject.tables.stations.ids)
    rows = _first_of([found, ends[: 3 * _WORST], *worst, ends, np.flatnonzero(special)])
    return rows[rows >= 0]


def _decimals(sizes: list[Floats], quantile: float, least: int) -> int:
    """Enough to show two digits of a typical size."""
    size = abs(np.concatenate([np.zeros(0), *sizes]))
    size = size[size > 0]
    return int(np.clip(1 - np.floor(np.log10(np.quantile(size, quantile))), least, least + 3)) if len(size) else least


def _station_columns(subject: Subject, chart: Chart, figures: dict[str, Floats], rows: Ints) -> dict[str, Column]:
    table, given = subject.stations, subject.tables.stations
    units, decimals = subject.units, dict.fromkeys(_AZIMUTHS, 0) | {"observations": 0, "largest_w": 1}
    decimals |= dict.fromkeys(_VELOCITY, 2)
    for prefixes, quantile in ((_PRECISION, 0.5), ("shift", 0.9), ("moved", 0.99)):
        names = [name for name in figures if name.startswith(prefixes)]
        decimals |= dict.fromkeys(names, _decimals([figures[name] for name in names], quantile, units.small_decimals))
    # Four decimals, and up to two more in a network that is precise to better than a millimetre.
    finest = decimals.get("ellipse_major", decimals.get("sd_u", units.small_decimals))
    metres = 4 + min(finest - units.small_decimals, 2)
    local = isinstance(subject.tables.space, Plane)
    coordinates = dict.fromkeys("xyz", metres) if local else {"lat": metres + 5, "lon": metres + 5, "h": metres}
    own_terms = [
        name for name in ("easting", "northing", "orthometric_height", "geoid") if table[name].null_count < len(table)
    ]
    coordinates |= dict.fromkeys(own_terms, metres)
    if units.length != "m":  # the page converts them, and must not round twice
        coordinates = {name: places + 2 for name, places in coordinates.items()}
    bits = given.held @ np.array([STATION[f"held_{letter}"] for letter in "enu"])
    bits += subject.new_station * STATION["new"] + subject.point_outlier * STATION["outlier"]
    if subject.summary["defect"] and not given.datum.any(1).all():
        bits += given.datum.any(1) * STATION["datum"]
    for prior in subject.priors:
        bits[prior.stations] |= STATION["prior"]
    return {
        "id": given.ids.take(rows),
        "bits": Rounded(bits[rows]),
        **({"description": table["description"].take(rows)} if table["description"].null_count < len(table) else {}),
        **{name: Rounded(numbers(table, name)[rows], places, True) for name, places in coordinates.items()},
        **{name: Rounded(values[rows], decimals[name]) for name, values in figures.items()},
        **({"along": Rounded(chart.xy[rows, 0], 0, True)} if chart.kind == "profile" else {}),
    }


def _lines(subject: Subject, chart: Chart, place: Ints, notable: Ints, budget: int) -> Packed:
    """Flagged lines first, then those at notable stations, then the longest."""
    rows = np.flatnonzero((place[subject.lines.ends] >= 0).all(1))
    ends, bits = subject.lines.ends[rows], subject.lines.bits[rows]
    length = np.nan_to_num(np.hypot(*(chart.xy[ends[:, 0]] - chart.xy[ends[:, 1]]).T))
    flagged = bits & (LINE["outlier"] | LINE["aside"] | LINE["new"]) > 0
    importance = 2.0 * flagged + np.isin(ends, notable).any(1) + length / (2 * length.max(initial=1))
    first, second = np.sort(place[ends], axis=1).T

    def pack_lines(count: int) -> Packed:
        own = np.argpartition(-importance, count)[:count] if count < len(rows) else np.arange(count)
        own = own[np.argsort(first[own] * len(place) + second[own])]
        columns = {"from": Rounded(first[own], 0, True), "step": Rounded(second[own] - first[own])}
        return pack(columns | {"bits": Rounded(bits[own])}, count)

    return most_within(budget, min(len(rows), _MOST_LINES), pack_lines)


def _observations(subject: Subject, place: Ints, suspects: Ints, notable: Ints, budget: int) -> Packed:
    """The suspects, then what was observed at notable stations, then all the rest if there is room."""
    table, total = subject.observations, len(subject.owner)
    rank = np.full(len(place), np.inf)
    rank[notable] = np.arange(len(notable))
    nearness = rank[subject.ends].min(1)
    around = ranked(np.where(np.isfinite(nearness), -nearness, np.nan), _MOST_OBSERVATIONS // 2)
    wanted = _first_of([suspects, around, np.arange(total if total <= _MOST_OBSERVATIONS else 0)])
    wanted = wanted[((place[subject.ends[wanted]] >= 0) | (subject.ends[wanted] < 0)).all(1)]
    small = {name: subject.in_small_units(name) for name in ("residual", "sigma", "mdb")}
    small["external"] = numbers(table, "external") * subject.units.small_length[1]
    epoch = coordinate_epochs(subject.tables.observations)
    is_dated = np.fmin.reduce(epoch, initial=np.inf) < np.fmax.reduce(epoch, initial=-np.inf)

    def pack_observations(count: int) -> Packed:
        rows = np.sort(wanted[:count])
        own, aside = table.take(rows), subject.aside[rows]
        states = {"off": subject.off[rows], "new": subject.new[rows], "aside": aside}
        states |= {"outlier": subject.outlier[rows] & ~aside, "unchecked": subject.unchecked[rows]}
        columns: dict[str, Column] = {
            **{name: own[name] for name in ("id", "component", "group", "reason") if name in own.column_names},
            **{name: Rounded(place[subject.ends[rows, k]]) for k, name in enumerate(("from", "to", "back"))},
            **{name: values[rows].astype(np.float32) for name, values in small.items()},
            "kind": Rounded(subject.kind[rows]),
            "bits": Rounded(sum(LINE[name] * chosen for name, chosen in states.items())),
            "observed": numbers(own, "observed"),
            **{name: Rounded(numbers(own, name), 2) for name in ("w", "w_local", "redundancy")},
        }
        if is_dated:
            columns["epoch"] = Rounded(epoch[subject.owner[rows]], 4)
            columns["local"] = _local_residuals(subject, small["residual"], rows).astype(np.float32)
        return pack(columns, count) | {"total": total}

    return most_within(budget, min(len(wanted), _MOST_OBSERVATIONS), pack_observations)


def _local_residuals(subject: Subject, residual: Floats, rows: Ints) -> Floats:
    """Those of these rows, with a vector's x, y and z turned into east, north and up at its first station."""
    owner, found = subject.owner[rows], residual[rows]
    vector = subject.tables.observations.size[owner] == 3
    first = np.searchsorted(subject.owner, owner[vector])
    xyz = np.column_stack([numbers(subject.stations, axis)[subject.ends[first, 0]] for axis in "xyz"])
    along = frames_at(subject.tables.space, xyz)[np.arange(len(first)), rows[vector] - first]
    found[vector] = (along * residual[first[:, None] + np.arange(3)]).sum(1)
    return found
