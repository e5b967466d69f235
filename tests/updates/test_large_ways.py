"""The ways that only an update of a large result takes, tried on small ones."""

import weakref

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import bignet
from bignet import _mapped
from tests.support.compare import assert_quick_agrees, assert_same_solution
from tests.support.history import History
from tests.support.sequences import run_sequence


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    for name, value in {
        "_files._SMALLEST_MAPPED_BYTES": 1,
        "_mapped._SMALLEST_BYTES": 1,
        "_mapped._SMALLEST_SPARSE_BYTES": 1,
        "_mapped._LARGEST_SHARE": 10.0,
        "_mapped._in_use": weakref.WeakSet(),
        "_jit.SMALLEST_RANGE": 5,
        "solving.judging.SMALLEST_RANGE": 5,
        "network.tables._MANY_ROWS": 1,
        "linalg.factor._SMALLEST_TASK": 1.0,
        "linalg.inverse.selected._SMALLEST_TASK": 1.0,
    }.items():
        monkeypatch.setattr(f"bignet.{name}", value)


@pytest.mark.parametrize("seed", range(3))
def test_a_saved_chain_matches_fresh_adjustments(tmp_path, seed):
    history = History(seed)
    solution = history.rows.adjust()
    for step in range(4):
        solution.save(tmp_path / str(step))
        solution = bignet.load(tmp_path / str(step)).update(history.campaign(1, 3).network(), quick=step == 1)
        (assert_quick_agrees if step == 1 else assert_same_solution)(solution, history.rows.adjust())


@pytest.mark.parametrize("seed", range(3))
def test_mixed_changes_match_fresh_adjustments(tmp_path, seed):
    assert len(run_sequence(seed, tmp_path).steps) > 1  # it compares each with a fresh adjustment


def test_two_campaigns_on_one_stored_result_do_not_meet(tmp_path):
    network = bignet.simulate(150, seed=3)[0]
    rows, pairs = network.observations, network.covariances
    is_alone = (pc.field("type") == "gnss") & ~pc.field("id").isin(
        [*pairs["first"].to_pylist(), *pairs["second"].to_pylist()]
    )
    campaigns = [rows.filter(is_alone)[at : at + 2] for at in (10, 90)]
    first = rows.filter(~pc.field("id").isin(pa.concat_tables(campaigns)["id"]))
    bignet.adjust(bignet.from_tables(network.stations, first, pairs)).save(tmp_path / "first")
    parent = bignet.load(tmp_path / "first")
    children = [parent.update(bignet.from_tables(None, campaign)) for campaign in campaigns]
    for child, campaign in zip(children, campaigns, strict=True):
        assert _mapped._mapping_of(child._result.state.tables.observations.values)
        assert child.summary["update"]["route"] == "schur"
        fresh = bignet.adjust(bignet.from_tables(network.stations, pa.concat_tables([first, campaign]), pairs))
        assert_same_solution(child, fresh)
    assert parent.network.observations.equals(bignet.load(tmp_path / "first").network.observations)
    assert np.array_equal(parent.network.observations["id"], first["id"])
