from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bignet.geodesy.ellipsoid import GRS80
from bignet.geodesy.space import PLANE_AXES, Plane
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.kinds import CODE, KINDS
from tests.support import oracle
from tests.support.networks import CENTRES, Survey


def test_every_type_has_a_model():
    assert set(MODELS) == set(CODE)


@pytest.mark.parametrize("name", oracle.OBSERVES)
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), centre=st.sampled_from(CENTRES), deflected=st.booleans())
def test_values_and_partials_match_an_independent_model(name, seed, centre, deflected):
    kind, survey = KINDS[CODE[name]], Survey(seed, 3, centre, deflected)
    # Masts, so that the swing of the plumb line shows far above the tolerance.
    masts = {column: 150.0 for column in kind.sight_columns if column != "refraction"}
    row = survey.observe(name, *survey.names[: kind.ends], **masts)
    marks = list(survey.marks.values())
    geoid = np.array([[mark.row.get(column, np.nan) for column in ("geoid", "xi", "eta")] for mark in marks])
    geometry = Geometry.at(GRS80, np.array([mark.xyz for mark in marks]), geoid)
    sight = np.array([[row.get(column, 0.0) for column in ("hi", "ht", "refraction")]])

    computed, partials = MODELS[name](GRS80, geometry, np.arange(kind.ends, dtype=np.int32)[None], sight)

    unit = np.degrees(1) if kind.angular else 1
    assert_allclose(
        oracle.difference(row, computed[0] * unit, oracle.compute(row, survey.marks)),
        0,
        atol=1e-5 if kind.angular else 2e-8,
    )
    expected = [[oracle.partial(row, survey.marks, end, axis, 0.1) for axis in range(3)] for end in oracle.ends(row)]
    expected = np.transpose(expected, (2, 0, 1)) / (3600 if kind.angular else 1)
    assert_allclose(partials[0] * unit, expected, rtol=0, atol=3e-7 * abs(expected).max())


@pytest.mark.parametrize(
    ("kind", "space"),
    [
        pytest.param(kind, space, id=f"{kind.name}-{space}")
        for kind in KINDS
        for space in [GRS80, *map(Plane, PLANE_AXES)]
        if space == GRS80 or not kind.name.startswith("astronomic")  # which a local network refuses
    ],
)
def test_partials_match_finite_differences_of_the_model_itself(kind, space):
    space = replace(space, projection="EPSG:25832") if space == GRS80 else space
    xyz = np.array([mark.xyz for mark in Survey(4, 3).marks.values()])
    geoid, sight = np.full((3, 3), 7.0), np.array([[1.5, 2.5, 0.13]])
    ends = np.arange(kind.ends, dtype=np.int32)[None]
    geometry = Geometry.at(space, xyz, geoid)
    partials = MODELS[kind.name](space, geometry, ends, sight)[1][0]
    for end, axis in np.ndindex(kind.ends, 3):
        step = np.outer(np.arange(3) == end, 0.1 * geometry.axes[end, axis])
        ahead, behind = (
            MODELS[kind.name](space, Geometry.at(space, xyz + s, geoid), ends, sight)[0] for s in (step, -step)
        )
        assert_allclose(partials[:, end, axis], (ahead - behind)[0] / 0.2, rtol=0, atol=3e-7 * abs(partials).max())


@given(lat=st.floats(-90, 90), lon=st.floats(-180, 180), h=st.floats(-1e4, 1e5))
def test_geodetic_conversions_match_proj(lat, lon, h):
    xyz = np.array([oracle.CARTESIAN.transform(lon, lat, h)])
    assert_allclose(GRS80.to_cartesian(np.array([[lat, lon, h]]) * GRS80.table_unit), xyz, rtol=0, atol=1e-8)
    assert_allclose(GRS80.to_cartesian(GRS80.to_geodetic(xyz)), xyz, rtol=0, atol=1e-8)


def test_the_geodesic_from_flinders_peak_to_buninyong_has_its_published_length():
    def degrees(d, m, s):
        return np.radians(d + m / 60 + s / 3600)

    flinders = np.array([[-degrees(37, 57, 3.72030), degrees(144, 25, 29.52440), 0]])
    buninyong = np.array([[-degrees(37, 39, 10.15610), degrees(143, 55, 35.38390), 0]])
    assert GRS80.geodesics(flinders, buninyong)[0] == pytest.approx([54972.271], abs=1e-3)


@pytest.mark.parametrize("centre", CENTRES)
def test_the_types_of_classical_networks_match_independent_formulas(centre):
    survey = Survey(2, 2, centre)
    a, b = survey.marks.values()
    geoid = np.array([[mark.row[column] for column in ("geoid", "xi", "eta")] for mark in (a, b)])
    geometry = Geometry.at(GRS80, np.array([a.xyz, b.xyz]), geoid)

    def model(name):
        ends = np.arange(KINDS[CODE[name]].ends, dtype=np.int32)[None]
        value = MODELS[name](GRS80, geometry, ends, np.zeros((1, 3)))[0][0, 0]
        return np.degrees(value) if KINDS[CODE[name]].angular else value

    def chord(heights):
        ends = [oracle.CARTESIAN.transform(mark.lon, mark.lat, h) for mark, h in zip((a, b), heights, strict=True)]
        return np.linalg.norm(np.subtract(*ends))

    east, north, _ = oracle.axes(a.lat, a.lon) @ (b.xyz - a.xyz)
    zenith = oracle.compute({"type": "zenith", "from": "S0", "to": "S1"}, survey.marks)[0]
    assert model("geodetic_azimuth") == pytest.approx(np.degrees(np.arctan2(east, north)), abs=1e-9)
    assert model("vertical_angle") == pytest.approx(90 - zenith, abs=1e-8)
    assert model("chord_distance") == pytest.approx(chord([0, 0]), abs=1e-8)
    assert model("sea_level_distance") == pytest.approx(
        2 * 6.38e6 * np.arcsin(chord(geoid[:, 0]) / 2 / 6.38e6), abs=1e-7
    )
    assert model("astronomic_latitude") == pytest.approx(a.lat + geoid[0, 1] / 3600, abs=1e-11)
    longitude = a.lon + geoid[0, 2] / 3600 / np.cos(np.radians(a.lat))
    assert (model("astronomic_longitude") - longitude + 180) % 360 == pytest.approx(180, abs=1e-9)
    assert [model(f"geocentric_{axis}") for axis in "xyz"] == a.xyz.tolist()
