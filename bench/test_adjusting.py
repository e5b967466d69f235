"""Whole adjustments: by each solver, free, and robust."""

from importlib.util import find_spec

import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from bench.answers import same_adjustment, true_to_simulation
from bench.race import bignet


def test_solvers(contest, workload):
    runners = {}
    for name, needs, solver, backend in (
        ("Cholesky, in bignet's order", "scipy", "cholesky", "bignet"),
        ("Cholesky, in CHOLMOD's order", "sksparse", "cholesky", "cholmod"),
        ("QR, SuiteSparseQR", "sparseqr", "qr", ""),
    ):
        if find_spec(needs):
            runners[name] = bignet("adjust", workload.network, "--solver", solver, BIGNET_BACKEND=backend)
        else:
            contest.without(name, f"{needs} is not installed")
    contest.run(runners)
    first, *others = runners.values()
    for name, runner in runners.items():
        assert runner.summary["solver"] in name.lower()
        assert runner.summary["solver"] == "qr" or runner.summary["backend"] in name.lower()
    for runner in others:
        same_adjustment(runner, first)
    contest.record()


def test_free(contest, workload, tmp_path):
    held, free = bignet("adjust", workload.network), bignet("adjust", workload.unheld(tmp_path / "network"), "--free")
    contest.run({"Stations held": held, "`--free`, nothing held": free})
    assert free.summary["held_stations"] == 0
    assert free.summary["defect"] > 0
    assert free.summary["vtpv"] <= held.summary["vtpv"] * (1 + 1e-9)
    if workload.simulated:  # releasing true coordinates lowers vtpv by a chi-square
        released = held.summary["dof"] - free.summary["dof"]
        assert released == 3 * held.summary["held_stations"] - 3
        assert held.summary["vtpv"] - free.summary["vtpv"] < released + 10 * (2 * released) ** 0.5
    contest.record()


def test_robust(contest, workload, tmp_path):
    network, planted = workload.with_blunders(tmp_path / "network")
    if not planted:
        pytest.skip("the network has no well-checked baselines to plant blunders in")
    robust = bignet("adjust", network, "--robust")
    contest.run({"No blunders": bignet("adjust", workload.network), f"`--robust`, {len(planted):,} blunders": robust})
    rows = pq.read_table(robust.out / "observations.parquet", columns=["id", "reason"])
    found = set(rows.filter(pc.not_equal(rows["reason"], ""))["id"].to_pylist())
    assert planted <= found
    if workload.simulated:
        assert len(found - planted) <= 2 + len(planted) // 20
        true_to_simulation(robust, workload.truth)
    contest.record()
