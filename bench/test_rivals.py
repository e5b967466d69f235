"""GTSAM and DynAdjust."""

import shutil
from importlib.util import find_spec

import numpy as np
import pyarrow as pa
import pytest

from bench.answers import same_coordinates, same_precision
from bench.networks import axes, replaced, write
from bench.race import bignet, module, once
from bench.rivals import dynadjust, tables

_EARTH_RADIUS_M = 6_371_008.8

needs_gtsam = pytest.mark.skipif(not find_spec("gtsam"), reason="gtsam is not installed")


@needs_gtsam
def test_gtsam(contest, simulated, size):
    network = simulated(size, True).network
    ours, theirs = bignet("adjust", network), module("rivals.factor_graph", network)
    contest.run({"GTSAM": theirs, "bignet": ours})
    same_coordinates(theirs, ours, 1e-5)
    same_precision(theirs, ours)
    contest.record()


@needs_gtsam
def test_isam2(contest, simulated, size, tmp_path):
    workload = simulated(size, True)
    before = once(bignet("adjust", workload.network), tmp_path / "before").out
    fresh = once(bignet("adjust", workload.network, workload.campaign), tmp_path / "fresh")
    ours = module("in_memory", before, workload.campaign)
    theirs = module("rivals.factor_graph", workload.network, workload.campaign)
    contest.run({"iSAM2": theirs, "bignet": ours})
    for runner in (ours, theirs):
        same_coordinates(runner, fresh, 1e-5)
        same_precision(runner, fresh, everywhere=False)
    contest.record()


def _geocentric(stations):
    """`dnaimport --geo-file` adds the geoid height to a given height, even to one marked as ellipsoidal."""
    if not {"lat", "lon", "h", "geoid"} <= set(stations.column_names):
        return stations
    others = {name: stations[name] for name in stations.column_names if name not in ("lat", "lon", "h")}
    return pa.table(others | axes(tables.coordinates(stations)))


def _without_refraction(stations, observations):
    """DynAdjust takes zenith angles as already corrected."""
    if "refraction" not in observations.column_names:
        return observations
    coefficient = tables.numbers(observations, "refraction")[:, 0]
    rows, xyz = np.flatnonzero(coefficient), tables.coordinates(stations)
    at, to = (tables.rows_of(observations[end].take(rows), stations["id"]) for end in ("from", "to"))
    value = observations["value"].to_numpy().copy()
    flat = np.linalg.norm(xyz[to] - xyz[at], axis=1) * np.sin(np.radians(value[rows]))
    value[rows] += np.degrees(coefficient[rows] * flat / (2 * _EARTH_RADIUS_M))
    return replaced(observations, value=pa.array(value, from_pandas=True)).drop_columns("refraction")


@pytest.mark.skipif(not all(map(shutil.which, dynadjust.PROGRAMS)), reason="DynAdjust's programs are not on PATH")
def test_dynadjust(contest, workload, tmp_path):
    own = workload.tables()
    own["observations"] = _without_refraction(own["stations"], own["observations"])
    network = write(tmp_path / "network", **own | {"stations": _geocentric(own["stations"])})
    files = once(bignet("convert", network), tmp_path / "network.stn").out
    ours, theirs = bignet("adjust", network), module("rivals.dynadjust", files)
    contest.run({"DynAdjust": theirs, "bignet": ours})
    same_coordinates(theirs, ours, 1e-3)
    contest.record()
