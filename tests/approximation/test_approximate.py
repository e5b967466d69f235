import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bignet
from bignet.approximation import frame
from bignet.approximation.approximate import approximate
from tests.support import oracle
from tests.support.networks import CENTRES, Survey
from tests.support.plane import Site, corridor, lattice, traverse

POINTS = [0, 400 + 30j, 150 + 380j, 220 + 140j, 90 - 170j]
DISTANCE, SLOPE = "horizontal_distance", "slope_distance"

FIGURES = {
    "polar point": (2, {"direction": [(0, 1), (0, 2)], DISTANCE: [(2, 0)]}),
    "polar point by azimuth": (1, {"azimuth": [(1, 0)], DISTANCE: [(0, 1)]}),
    "intersection": (2, {"angle": [(0, 2, 1), (1, 0, 2)]}),
    "lateral intersection": (2, {"angle": [(0, 2, 1), (2, 0, 1)]}),
    "three distances": (3, {DISTANCE: [(0, 3), (1, 3), (2, 3)]}),
    "two distances and a ray": (3, {DISTANCE: [(0, 3), (1, 3)], "angle": [(2, 3, 0)]}),
    "distances that decide each other": (3, {DISTANCE: [(0, 3), (2, 3), (0, 4), (1, 4), (3, 4)]}),
    "resection": (3, {"direction": [(3, 0), (3, 1), (3, 2)]}),
    "free station": (2, {"direction": [(2, 0), (2, 1)], DISTANCE: [(2, 0), (2, 1)]}),
    "Hansen": (2, {"direction": [(2, 0), (2, 1), (2, 3), (3, 0), (3, 1), (3, 2)]}),
    "traverse without orientation": (2, {"angle": [(2, 3, 0), (3, 1, 2)], DISTANCE: [(0, 2), (2, 3), (3, 1)]}),
    "traverse that ends in a ray": (
        2,
        {"angle": [(4, 3, 0), (3, 1, 4), (3, 2, 4)], DISTANCE: [(0, 4), (4, 3), (3, 2)]},
    ),
}


@pytest.mark.parametrize("name", FIGURES)
@given(turn=st.floats(0, 7), mirrored=st.booleans())
def test_classical_figures(name, turn, mirrored):
    known, observed = FIGURES[name]
    points = np.array(POINTS[: 1 + max(np.max(ends) for ends in observed.values())])
    site = Site((points.conj() if mirrored else points) * np.exp(1j * turn) + 5e6, noise=0)
    for kind, ends in observed.items():
        site.observe(kind, ends)
    assert site.error(range(known)) < 1e-3


def test_a_free_station_in_line_with_its_targets():
    sights = [(2, 0), (2, 1)]
    assert Site([0, 200, 80]).observe("direction", sights).observe(DISTANCE, sights).error([0, 1]) < 0.02


@pytest.mark.parametrize(
    "site",
    [
        Site(POINTS[:3]).observe(DISTANCE, [(0, 2), (1, 2)]),
        Site([0, 100, 300, 50 + 80j]).observe(DISTANCE, [(0, 3), (1, 3), (2, 3)]),
        Site(POINTS[:4], heights=[0, 10, 20, 200]).observe(SLOPE, [(0, 3), (1, 3), (2, 3)]),
    ],
)
def test_an_ambiguity_is_never_guessed(site):
    last = len(site.points) - 1
    with pytest.raises(bignet.SingularError, match="two positions") as caught:
        site.found(range(last))
    assert caught.value.stations == (str(last),)


def test_a_resection_on_the_dangerous_circle_is_refused():
    site = Site(100 * np.exp(1j * np.array([0, 1, 2, 4])), noise=0).observe("direction", [(3, 0), (3, 1), (3, 2)])
    with pytest.raises(bignet.SingularError):
        site.found(range(3))


def test_trigonometric_heights_with_other_targets_for_the_distances():
    points, lines = traverse(8)
    site = Site(points, heights=40 * np.sin(np.arange(8)), noise=0).observe("direction", np.r_[lines, lines[:, ::-1]])
    site.observe(SLOPE, lines, hi=1.6, ht=0.2).observe("zenith", lines[:, ::-1], hi=1.4, ht=2.5)
    assert site.error([0, 7]) < 1e-3


def test_intersection_in_space():
    site = Site(POINTS, heights=[0, 10, 20, 150, -90], noise=0).observe(SLOPE, [(k, 4) for k in range(4)], hi=1, ht=2)
    assert site.error(range(4)) < 1e-3


@pytest.mark.parametrize("kind", [DISTANCE, SLOPE, "direction"])
def test_a_free_network_without_coordinates_has_its_shape(kind):
    pairs = np.array([(a, b) for a in range(5) for b in range(5) if a != b])
    site = Site(POINTS, heights=np.array([0, 10, 20, 150, -90]) * (kind == SLOPE), noise=0).observe(kind, pairs)
    found, true = (
        np.hypot(abs(np.diff(points[pairs])), np.diff(heights[pairs]))
        for points, heights in (site.found([], datum="enu"), (site.points, site.heights))
    )
    np.testing.assert_allclose(found / true, (found / true)[0, 0] if kind == "direction" else 1, rtol=1e-5)
    with pytest.raises(bignet.SingularError):
        site.found([])


def meshes(side):
    points, lines = lattice(side)
    both, rng = np.r_[lines, lines[:, ::-1]], np.random.default_rng(1)
    wrong = [(rng.random(len(own)) < 0.01) * rng.uniform(20, 100, len(own)) for own in (both, lines)]
    return {
        "triangulation": Site(points).observe("direction", both),
        "trilateration": Site(points).observe(DISTANCE, lines),
        "one way": Site(points).observe("direction", lines).observe(DISTANCE, lines),
        "blunders": Site(points).observe("direction", both, wrong[0]).observe(DISTANCE, lines, wrong[1]),
    }


@pytest.mark.parametrize("name", meshes(3))
def test_errors_stay_small_across_a_wide_mesh(name):
    assert meshes(50)[name].error([0, 49, 2499]) < 2  # of lines of 200 m, over 10 km


def test_a_long_chain_of_free_stations():
    points, sights = corridor(800)
    site = Site(points).observe("direction", sights).observe(DISTANCE, sights)
    assert site.error(range(0, 1604, 40)) < 0.5


def test_interpreted_and_compiled_agree(monkeypatch):
    site = meshes(8)["one way"]
    interpreted = site.found([0, 7, 63])[0]
    monkeypatch.setattr(frame, "COMPILED_FROM", 0)
    np.testing.assert_allclose(site.found([0, 7, 63])[0], interpreted, atol=1e-6)


def stripped(network, kept):
    tables = network._tables
    geodetic = np.where(np.isin(np.arange(len(tables.stations)), kept)[:, None], tables.stations.geodetic, np.nan)
    found = approximate(tables.space, replace(tables.stations, geodetic=geodetic), tables.observations)
    return np.linalg.norm(found - approximate(tables.space, tables.stations, tables.observations), axis=1).max()


@pytest.mark.parametrize("centre", CENTRES)
def test_on_the_ellipsoid(centre):
    survey = Survey(1, 6, centre, deflected=False).observe_all("direction", SLOPE, "zenith")
    survey.observe("azimuth", "S3", "S4")
    assert stripped(survey.rows(offset=0, noise=False).network(), [0]) < 0.1


def test_a_traverse_of_azimuths_over_600_km():
    survey = Survey(1, 1, (60.0, 10.0), deflected=False)
    for k in range(1, 31):
        survey.marks[f"S{k}"] = oracle.Mark({"id": f"S{k}", "lat": 60 + 0.05 * k, "lon": 10 + 0.36 * k, "h": 0.0})
        for kind in ("azimuth", "ellipsoid_distance", "level"):
            survey.observe(kind, f"S{k - 1}", f"S{k}")
    assert stripped(survey.rows(offset=0, noise=False).network(), [0]) < 20


def test_a_simulated_country_without_its_towns():
    assert stripped(bignet.simulate(1500)[0], range(450)) < 3  # the given coordinates are themselves a metre out


def test_baselines_alone_do_not_import_the_search():
    script = (
        "import sys, bignet\n"
        "from tests.approximation.test_approximate import stripped\n"
        "for name in [name for name in sys.modules if 'placing' in name]: del sys.modules[name]\n"
        "assert stripped(bignet.simulate(50, gnss_only=True)[0], [0]) < 3\n"
        "assert not any('placing' in name for name in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=__file__.rpartition("tests")[0])
