"""What was stated stays, and the weights follow from it and the decisions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bignet
from tests.support.compare import assert_same_solution
from tests.support.history import History
from tests.support.networks import columns
from tests.support.paths import DATA, FORMAT_1

INPUTS = [DATA / "example", DATA / "tutorial" / "field-day"]
MODEL = {"type": "slope_distance", "constant": 0.003, "ppm": 2}


@pytest.fixture(scope="module")
def decided(tmp_path_factory):
    """Every author has changed some weights, and the result has been through the disk."""
    solution = bignet.adjust(INPUTS, weights=[MODEL], robust=True, variance_components=True)
    solution = solution.update(scale_sigma={"levelling": 2}, set_sigma={"d1": 0.02}, remove=["d2"])
    solution.save(folder := tmp_path_factory.mktemp("decided"))
    return bignet.load(folder)


def test_stated_sigmas_are_those_of_the_input(decided):
    plain = bignet.adjust(INPUTS).observations
    assert plain["stated_sigma"] == plain["sigma"]
    for solution in (decided, decided.update(), decided.update(scale_observation={"d4": 3}, quick=True)):
        assert solution.observations["stated_sigma"] == plain["sigma"]
        assert (columns(solution.observations, "sigma") != columns(plain, "sigma")).all()


def test_each_decision_is_listed_with_its_author_step_and_reason(decided):
    listed = decided.decisions.to_pylist()
    assert all(row["reason"] for row in listed)
    assert {(row["step"], row["author"], row["action"], row["observation"]) for row in listed} == {
        (0, "user", "weight_model", None),
        (0, "blunder search", "set_aside", "d3"),
        (0, "variance components", "variance_factor", None),
        (1, "user", "switch_off", "d2"),
        (1, "user", "scale", None),
        (1, "user", "set_sigma", "d1"),
    }


def test_the_weights_can_be_worked_out_from_the_list(decided):
    factor = {row["group"]: row["value"] for row in decided.decisions.to_pylist() if row["action"] == "variance_factor"}
    place = dict(zip(decided.stations["id"].to_pylist(), columns(decided.stations, *"xyz"), strict=True))
    for row in decided.observations.to_pylist():
        sigma = row["stated_sigma"]
        if row["type"] == "slope_distance":
            sigma = 0.003 + 2e-6 * np.linalg.norm(place[row["from"]] - place[row["to"]])
        sigma *= factor.get(row["group"], 1) * (2 if row["group"] == "levelling" else 1)
        assert row["sigma"] == pytest.approx(0.02 if row["id"] == "d1" else sigma, rel=1e-3), row["id"]


def test_a_campaign_gets_its_groups_variance_factor_and_estimating_again_starts_afresh():
    history = History(3, count=10)
    first = history.rows.adjust(variance_components=True)
    campaign = history.campaign(2, 6).network()
    factor = {each["group"]: each["factor"] or 1 for each in first.summary["variance_components"]}
    later = first.update(campaign).observations
    expected = [factor.get(group, 1) for group in later["group"].to_pylist()]
    assert len(set(expected)) > 1
    assert_allclose(columns(later, "sigma") / columns(later, "stated_sigma"), expected, rtol=1e-12)

    found, fresh = first.update(campaign, variance_components=True), history.rows.adjust(variance_components=True)
    assert_allclose(columns(found.observations, "sigma"), columns(fresh.observations, "sigma"), rtol=1e-5)
    assert_allclose(columns(found.stations, *"xyz"), columns(fresh.stations, *"xyz"), rtol=0, atol=1e-6)


def test_format_1_keeps_its_sigmas_and_gives_its_models_only_to_campaigns(tmp_path):
    stored = bignet.load(FORMAT_1 / "robust")
    assert stored.observations["stated_sigma"] == stored.observations["sigma"]
    old = next(row for row in stored.observations.to_pylist() if row["id"] == "d1")
    again = {"id": ["again"], "type": [old["type"]], "from": [old["from"]], "to": [old["to"]], "sigma": [1.0]}
    stored.update(bignet.from_tables(None, again | {"value": [old["observed"] + 0.001]})).save(tmp_path)
    later = bignet.load(tmp_path)
    assert later.summary["format_version"] == 2
    *sigmas, added = columns(later.observations, "sigma")
    assert_array_equal(sigmas, columns(stored.observations, "sigma"))
    assert added == pytest.approx(np.hypot(0.003 + 2e-6 * old["observed"], 0.001 * 2**0.5), rel=1e-2)
    assert_same_solution(later.update(), later)
