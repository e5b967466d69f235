"""A change that is too large for the stored factor, in a network that counts as large."""

import numpy as np
import pyarrow as pa
import pytest

import bignet
from bignet.solving import head_start
from tests.support.compare import assert_same_solution
from tests.support.networks import xyz


@pytest.fixture(scope="module")
def base():
    network = bignet.simulate(2000)[0]
    return network, bignet.adjust(network)


@pytest.fixture(autouse=True)
def counts_as_large(monkeypatch):
    monkeypatch.setattr("bignet.updates.stored_factor.LARGEST_AMENDMENT", 0)
    monkeypatch.setattr("bignet.solving.local_system._REUSE_FROM_UNKNOWNS", 0)
    monkeypatch.setattr(head_start, "_LARGE_NETWORK", 0)


def side_shots(network, solution, error_m):
    """A new station beside each of three that have directions, on a baseline and a distance, and roughly placed."""
    ids, places = solution.stations["id"].to_pylist(), xyz(solution)
    occupied = [row["from"] for row in network.observations.to_pylist() if row["type"] == "direction"]
    stations, observations, offset = [], [], np.array([20.0, 30.0, 60.0])
    for k, name in enumerate(occupied[:: len(occupied) // 3][:3]):
        stations.append({"id": f"new{k}"} | dict(zip("xyz", places[ids.index(name)] + offset + error_m, strict=True)))
        line = {"from": name, "to": f"new{k}"}
        weights = dict.fromkeys(("cxy", "cxz", "cyz"), 0.0) | dict.fromkeys(("cxx", "cyy", "czz"), 1e-4)
        observations.append(line | {"id": f"g{k}", "type": "gnss", "dx": 20.0, "dy": 30.0, "dz": 60.0} | weights)
        observations.append(line | {"id": f"d{k}", "type": "slope_distance", "value": 70.004, "sigma": 0.002})
    names = dict.fromkeys(name for row in observations for name in row)
    return bignet.from_tables(pa.Table.from_pylist(stations), {n: [row.get(n) for row in observations] for n in names})


def test_one_factorisation_gives_the_fresh_solution(base, monkeypatch):
    network, before = base
    campaign = side_shots(network, before, 0.3)
    after = before.update(campaign)
    assert (after.summary["lineage"][-1]["route"], after.summary["iterations"]) == ("refactor", 1)
    assert_same_solution(after, bignet.adjust([network, campaign]))
    monkeypatch.setattr(head_start, "_LARGEST_SHARE", 0.0)
    assert before.update(campaign).summary["iterations"] > 1


def test_a_head_start_that_fails_changes_no_figure(base, monkeypatch):
    network, before = base
    monkeypatch.setattr(head_start, "_ITERATIONS", 1)
    after = before.update(campaign := side_shots(network, before, 0.3))
    assert after.summary["iterations"] > 1
    assert_same_solution(after, bignet.adjust([network, campaign]))


def test_new_weights_give_what_they_give_without_a_head_start(base, monkeypatch):
    network, before = base
    directions = [row["id"] for row in network.observations.to_pylist() if row["type"] == "direction"]
    changes = {"scale_observation": {directions[0]: 0.01, directions[40]: 100.0}}
    found = before.update(**changes)
    monkeypatch.setattr(head_start, "_LARGEST_SHARE", 0.0)
    assert_same_solution(found, before.update(**changes))
