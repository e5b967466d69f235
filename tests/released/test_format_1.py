"""Results that release 0.1.0 stored. These folders are never written again."""

import json

import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support.networks import columns
from tests.support.paths import DATA, FORMAT_1

STORED = ["plain", "robust", "quick", "with-prior", "free", "updated", "blocks"]
EXAMPLE, CAMPAIGN = DATA / "example", DATA / "tutorial" / "campaign"


def stored_summary(name):
    return json.loads((FORMAT_1 / name / "summary.json").read_text())


def assert_same_stations(found, fresh):
    assert found.summary["dof"] == fresh.summary["dof"]
    found, fresh = found.stations.sort_by("id"), fresh.stations.sort_by("id")
    assert_allclose(columns(found, *"xyz"), columns(fresh, *"xyz"), rtol=0, atol=1e-5)
    assert_allclose(columns(found, "sd_e", "sd_u"), columns(fresh, "sd_e", "sd_u"), rtol=1e-4)


def assert_holds(found, stored, place="summary"):
    """Everything that was stored, though more may have been added."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value, f"{place}.{key}")
    elif isinstance(stored, list):
        for own, value in zip(found, stored, strict=True):
            assert_holds(own, value, place)
    else:
        assert found == stored, place


def assert_has_keys(found, stored, place="summary"):
    if isinstance(stored, dict):
        assert set(stored) <= set(found), place
        for key in set(stored) - {"timings"}:
            assert_has_keys(found[key], stored[key], f"{place}.{key}")
    elif isinstance(stored, list):
        assert isinstance(found, list), place
        for own, value in zip(found, stored, strict=False):
            assert_has_keys(own, value, place)
    elif stored is not None:
        assert isinstance(found, type(stored)), place


@pytest.mark.parametrize("name", STORED)
def test_it_opens_whole_and_can_be_saved_again(name, tmp_path):
    solution = bignet.load(FORMAT_1 / name)
    assert_holds(solution.summary, stored_summary(name))
    solution.save(tmp_path / "again")
    for opened in (solution, bignet.load(tmp_path / "again")):
        for table in ("stations", "observations"):
            stored = pq.read_table(FORMAT_1 / name / f"{table}.parquet")
            assert getattr(opened, table).select(stored.column_names) == stored


@pytest.mark.parametrize("name", ["plain", "robust"])
def test_it_takes_a_campaign_with_its_stored_sigmas(name):
    solution = bignet.load(FORMAT_1 / name)
    assert_same_stations(solution.update(CAMPAIGN), bignet.adjust([solution.network, CAMPAIGN]))


@pytest.mark.parametrize("name", ["quick", "with-prior"])
def test_an_update_of_it_equals_a_fresh_adjustment(name):
    found = bignet.load(FORMAT_1 / name).update(remove=["c2"])
    assert_same_stations(found, bignet.adjust([EXAMPLE, CAMPAIGN]).update(remove=["c2"]))


def test_what_it_set_aside_can_be_restored():
    solution = bignet.load(FORMAT_1 / "robust")
    restored = solution.update(restore=["d3"])
    assert (solution.summary["set_aside"], restored.summary["set_aside"]) == (1, 0)
    assert restored.summary["dof"] == solution.summary["dof"] + 1


@pytest.mark.parametrize("name", ["plain", "robust", "quick", "with-prior"])
def test_the_same_job_today_gives_every_column_and_key(name):
    model = {"type": "slope_distance", "constant": 0.003, "ppm": 2, "centring": 0.001}
    today = {
        "plain": lambda: bignet.adjust(EXAMPLE),
        "robust": lambda: bignet.adjust(
            [EXAMPLE, DATA / "tutorial" / "field-day"], robust=True, variance_components=True, weights=[model]
        ),
        "quick": lambda: bignet.adjust(EXAMPLE).update(CAMPAIGN, quick=True),
        "with-prior": lambda: bignet.adjust(CAMPAIGN, priors=FORMAT_1 / "prior.parquet"),
    }[name]()
    assert_has_keys(today.summary, stored_summary(name) | {"config": None})
    for table in ("stations", "observations"):
        stored = pq.read_schema(FORMAT_1 / name / f"{table}.parquet")
        assert set(stored) <= set(getattr(today, table).schema)
    stored = pq.read_table(FORMAT_1 / name / "stations.parquet")
    assert_allclose(columns(today.stations, *"xyz"), columns(stored, *"xyz"), rtol=0, atol=1e-4)
