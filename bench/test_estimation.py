"""Large problems in bignet.estimation. Each runs in a process of its own, so that its peak memory is its own."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import bignet
from bignet import estimation
from bignet._api.loops import loops
from tests.support.matrices import grid_edges, grid_loops, incidence


def _levelling(count):
    side, rng = int(count**0.5) + 2, np.random.default_rng(0)
    design = incidence(grid_edges(side), side * side)
    variances = rng.uniform(0.5, 2, design.shape[0])
    return side, design, design @ rng.uniform(0, 100, side * side) + rng.normal(0, variances**0.5), variances


def _complete(estimate):
    assert estimate.redundancy_numbers.sum() == pytest.approx(estimate.redundancy)
    assert (estimate.adjusted_cofactors.diagonal() > 0).all()
    return estimate.unit_weight_error


def conditions(count):
    side, _, observed, variances = _levelling(count)
    cells = grid_loops(side)
    return _complete(estimation.conditions(cells, cells @ observed, variances))


def free_parametric(count):
    return _complete(estimation.parametric(*_levelling(count)[1:], free=True))


def derived_conditions(count):
    _, design, observed, variances = _levelling(count)
    derived = estimation.derive_conditions(design)
    return _complete(estimation.conditions(derived, derived @ observed, variances))


def collocation(count):
    """About 50 neighbours each. Filters every point and predicts at as many again, all with errors."""
    rng, covariance = np.random.default_rng(0), estimation.Covariance("wendland", 1.0, 1.25)
    points = rng.uniform(0, count**0.5, (2 * count, 2))
    truth = np.sin(points[:, 0] / 2) * np.cos(points[:, 1] / 3)
    found = estimation.collocate(points[:count], truth[:count] + rng.normal(0, 0.1, count), covariance, 0.01, trend=1)
    predicted = found.predict(points)
    assert (abs(predicted.values - truth) < 6 * predicted.sd).all()


def network_loops(count):
    network = bignet.simulate(count)[0]
    started = time.process_time()
    found = loops(network).loops
    print(f"{len(found):,} loops in {time.process_time() - started:.1f} s of CPU")


def _measure(task, count):
    task(2000)  # loads the kernels
    started = time.process_time()
    unit_weight_error = task(count)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return unit_weight_error, {"cpu_s": round(time.process_time() - started, 1), "peak_gb": round(peak / 1e9, 2)}


@pytest.mark.parametrize("task", [conditions, free_parametric, derived_conditions, collocation, network_loops])
def test_100000_within_4_gb(benchmark, task):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        unit_weight_error, figures = benchmark.pedantic(lambda: pool.submit(_measure, task, 100_000).result(), rounds=1)
    benchmark.extra_info.update(figures)
    print(task.__name__, figures)
    assert unit_weight_error is None or unit_weight_error == pytest.approx(1, abs=0.01)
    assert figures["peak_gb"] < 4
