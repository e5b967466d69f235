"""What was assumed before the first fit leaves no trace, and figures mean what the manual says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.support.networks import Rows, Survey, columns, xyz

MODELS = [{"type": "direction", "constant": 1.0, "centring": 0.003}, {"type": "slope_distance", "ppm": 5}]


def test_weight_models_take_the_adjusted_lines():
    survey = Survey(1, 5).observe_all("direction", "slope_distance", "level", "azimuth")
    rows = survey.rows()
    rough = [rows.stations[0], *(survey.marks[name].moved(5, -9, 4).row for name in survey.names[1:])]
    first, second = rows.adjust(weights=MODELS), rows._replace(stations=rough).adjust(weights=MODELS)
    assert_allclose(xyz(first), xyz(second), rtol=0, atol=1e-6)
    assert_allclose(columns(first.observations, "sigma"), columns(second.observations, "sigma"), rtol=4e-5)


def test_a_borrowed_height_is_the_neighbours_adjusted_one_by_any_road():
    survey = Survey(2, 5, deflected=False).observe_all("horizontal_distance", "direction")
    later = [survey.observe("gnss", "S0", "S1"), survey.observe("ellipsoid_height", "S0")]
    rows = survey.rows({"S0": "en", "S4": "en"})
    bare = [{name: value for name, value in row.items() if name != "h"} for row in rows.stations]
    rough = [row | {"h": 900.0} for row in bare[:2]] + bare[2:]
    old, new = rows.observations[: -len(later)], Rows([], rows.observations[-len(later) :], []).network()
    roads = [rows._replace(stations=each).adjust() for each in (bare, rough)]
    roads += [Rows(each, old, []).adjust().update(new) for each in (bare, rough)]
    for each in roads[1:]:
        assert_allclose(*(columns(one.stations, "lat", "lon") for one in (each, roads[0])), rtol=0, atol=1e-10)


def test_a_parameter_is_tested_with_the_sigma_that_is_shown():
    rows = Survey(3, 5).observe_all("gnss", "slope_distance").rows()
    for a_posteriori in (False, True):
        summary = rows.adjust(estimate={"slope_distance": ["scale", "zero"]}, a_posteriori=a_posteriori).summary
        law = stats.t(summary["dof"]) if a_posteriori else stats.norm
        for each in summary["parameters"]:
            assert each["probability"] == pytest.approx(2 * law.sf(abs(each["value"] / each["sigma"])))


def test_external_is_the_shift_of_an_observations_own_stations():
    survey = Survey(4, 5).observe_all("gnss")
    cluster = [survey.observe("level", "S0", "S1"), survey.observe("level", "S2", "S3", sigma=0.004)]
    rows = survey.rows({"S0": "enu", "S1": "enu"}, survey.correlate(cluster))
    solution = rows.adjust()
    between_held, other = solution.observations.to_pylist()[-2:]
    rows.observations[-1]["value"] += other["mdb"]
    shifts = [columns(each.stations, "shift_e", "shift_n", "shift_u")[2:4] for each in (rows.adjust(), solution)]
    assert (between_held["external"], other["external"]) == (0, pytest.approx(np.abs(np.subtract(*shifts)).max(), 1e-4))
