"""Comparing results, planning, and the uncertainty between connected stations."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bignet
from tests.support.history import History
from tests.support.networks import Rows, Survey, columns, mixed_network
from tests.support.paths import DATA


@pytest.mark.parametrize("relation", ["independent", "nested"])
def test_shifts_without_movement_have_uniform_probabilities(relation):
    survey, found = Survey(1, 4).observe_all("gnss", "slope_distance", "level"), []
    for _ in range(150):
        rows = survey.rows()
        if relation == "independent":
            first, second = rows.adjust(), survey.rows().adjust()
        else:
            first = rows._replace(observations=rows.observations[:6]).adjust()
            second = first.update(Rows([], rows.observations[6:], []).network())
        comparison = first.compare(second)
        assert comparison.summary["relation"] == relation
        found.append(comparison.stations["probability"][2].as_py())
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_a_station_that_moved_is_significant(tmp_path, run):
    before, after = Survey(2).observe_all("gnss"), Survey(2)
    after.marks["S3"] = after.marks["S3"].moved(0.06, 0, 0)
    for name, survey in (("a", before), ("b", after.observe_all("gnss"))):
        survey.rng = np.random.default_rng(ord(name))
        survey.rows().adjust().save(tmp_path / name)
    status, out, _ = run("compare", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "shifts.parquet")
    shifts = pq.read_table(tmp_path / "shifts.parquet")
    assert (status, "1 of 5" in out) == (0, True)
    assert shifts["significant"].to_pylist() == [None, False, False, True, False, False]
    assert shifts["shift_e"][3].as_py() == pytest.approx(0.06, abs=3 * shifts["sd_e"][3].as_py())


def test_results_that_share_observations_otherwise_are_not_tested():
    rows = mixed_network(3)
    first = rows.adjust()
    for second in (
        first.update(scale_sigma={"gnss": 2}),
        rows._replace(observations=rows.observations[:-1], covariances=[]).adjust(),
    ):
        summary = first.compare(second).summary
        assert (summary["relation"], summary["tested"], len(summary["warnings"])) == ("overlapping", 0, 1)


def test_connected_pairs_match_those_asked_for_by_name():
    history = History(4)
    plain = history.rows.adjust()
    free = history.rows._replace(stations=[row | {"fix": ""} for row in history.rows.stations]).adjust(free=True)
    for solution in (plain, free, plain.update(history.campaign(1, 3).network(), quick=True)):
        connected = solution.between()
        named = solution.between(columns(connected, "from", "to").tolist())
        figures = ["sd_distance", "sd_azimuth", "ellipse_major", "ru_horizontal", "ru_vertical"]
        assert_allclose(columns(connected, *figures), columns(named, *figures), rtol=1e-4)


def unobserved(rows):
    empty = dict.fromkeys(["value", "dx", "dy", "dz", "x", "y", "z"])
    return rows._replace(observations=[row | empty for row in rows.observations])


def test_a_plan_gives_the_precision_that_observing_will(tmp_path, run):
    history = History(5)
    real = history.rows.adjust()
    folder = unobserved(history.rows).write(tmp_path / "network")
    assert run("adjust", folder, "--out", tmp_path / "plan")[0] == 2
    assert run("adjust", folder, "--plan", "--out", tmp_path / "plan")[0] == 0
    first = real, bignet.load(tmp_path / "plan")
    campaign = history.campaign(2, 6)
    planned = bignet.read(unobserved(campaign).write(tmp_path / "campaign"), plan=True)
    second = real.update(campaign.network()), real.update(planned, plan=True)
    for observed, plan in (first, second):
        assert_allclose(columns(plan.stations, "sd_e", "sd_u"), columns(observed.stations, "sd_e", "sd_u"), rtol=2e-3)
        assert_allclose(
            columns(plan.observations, "redundancy"), columns(observed.observations, "redundancy"), atol=2e-3
        )
        assert (plan.summary["global_test"], plan.observations["residual"].null_count) == (None, len(plan.observations))
        with pytest.raises(bignet.InputError, match="plan"):
            plan.export(tmp_path / "prior.parquet")
    assert abs(columns(plan.stations, "moved_e", "moved_u")[:6]).max() < 1e-6
    with pytest.raises(bignet.InputError, match="only be planned"):
        real.update(planned)


def test_the_sideways_error_of_a_chain_of_triangles_grows_as_its_length_to_the_power_one_and_a_half():
    network = bignet.read(DATA / "chain", crs="local", plan=True)
    sideways = columns(bignet.adjust(network, plan=True).stations, "sd_n")
    assert np.log2(sideways[40] / sideways[20]) == pytest.approx(1.5, abs=0.05)


def test_free_epochs_are_tested_only_in_one_datum():
    survey = Survey(6).observe_all("gnss")
    first, second = survey.rows({}), survey.rows({})
    assert first.adjust(free=True).compare(second.adjust(free=True)).summary["tested"] == 0
    summary = first.adjust(free=True).compare(second._replace(stations=first.stations).adjust(free=True)).summary
    assert (summary["tested"], summary["significant"]) == (6, 0)
