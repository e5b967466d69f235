"""Estimating velocities against a static adjustment, and stacking weekly solutions against reading them.

`--sizes N` scales both: N stations, and N / 200 solutions.
"""

import sys
from datetime import date, timedelta

import numpy as np
import pyarrow.parquet as pq
import pytest

from bench.race import OUT, Runner, alternate, bignet, once
from bignet import simulate
from tests.support import oracle, sinex
from tests.support.moving import VELOCITY
from tests.support.networks import columns

FULL_SIZE, SITES = 100_000, 100


@pytest.fixture
def size(request):
    return (request.config.option.sizes or [FULL_SIZE])[0]


def _race(request, benchmark, runners, folder):
    """The first runner's time as a multiple of the second's, and its peak memory."""
    alternate(benchmark, runners, folder, request.config.option.rounds, request.config.option.patience)
    figures = {name: runner.figures() for name, runner in runners.items()}
    for name, own in figures.items():
        phases = ", ".join(f"{key[6:]} {value:.1f}" for key, value in own.items() if key.startswith("phase "))
        print(f"\n{name}: {own['seconds']:.1f} s, {own['peak'] / 1e9:.2f} GB. {phases}")
    subject, plain = figures.values()
    benchmark.extra_info.update(ratio=subject["seconds"] / plain["seconds"], peak=subject["peak"])
    print(f"{benchmark.extra_info['ratio']:.2f} times")
    return benchmark.extra_info["ratio"], subject["peak"]


def _check_velocities(runner, truth):
    stations = pq.read_table(runner.out / "stations.parquet")
    sigma = columns(stations, *(f"sd_{name}" for name in VELOCITY))
    assert abs(runner.summary["variance_factor"] - 1) < 0.05
    assert abs((columns(stations, *VELOCITY) - truth)[sigma > 0] / sigma[sigma > 0]).max() < 6


def test_velocities_against_static(request, benchmark, size, tmp_path):
    network, truth = simulate(size, epochs=[2010, 2016, 2024])
    network.save(tmp_path / "moving")
    network.save(tmp_path / "static")
    stations = tmp_path / "static" / "stations.parquet"
    pq.write_table(pq.read_table(stations).drop_columns(list(VELOCITY)), stations)
    runners = {
        "With velocities": bignet("adjust", tmp_path / "moving", "--velocities"),
        "Static": bignet("adjust", tmp_path / "static"),
    }
    ratio, _ = _race(request, benchmark, runners, tmp_path)
    _check_velocities(runners["With velocities"], columns(truth, *VELOCITY))
    assert ratio <= 5


def write_weeks(folder, count):
    """Returns the files and the true velocities. A few covariances recur, as printing one takes longer than reading."""
    rng, (codes, start, _) = np.random.default_rng(1), sinex.sites(SITES)
    velocity, paths = rng.normal(0, 0.02, start.shape), []
    covariances = [sinex.covariance(start.size, seed) for seed in range(5)]
    matrices = [
        (np.linalg.cholesky(own), sinex.triangle("SOLUTION/MATRIX_ESTIMATE L COVA", own)) for own in covariances
    ]
    folder.mkdir()
    for week in range(count):
        day, (root, matrix) = date(2010, 1, 6) + timedelta(7 * week), matrices[week % len(matrices)]
        years = day.year - 2010 + (day - date(day.year, 1, 1)) / (date(day.year + 1, 1, 1) - date(day.year, 1, 1))
        values = (start + years * velocity).ravel() + root @ rng.normal(size=start.size)
        names = sinex.named(codes, epoch=f"{day:%y:%j}:00000")
        estimates = sinex.listing("SOLUTION/ESTIMATE", names, values, np.linalg.norm(root, axis=1))
        paths.append(folder / f"week{week:04}.snx")
        paths[-1].write_text(sinex.text(start.size, estimates, matrix))
    lon, lat, _ = oracle.CARTESIAN.transform(*start.T, direction="INVERSE")
    return paths, np.einsum("nij,nj->ni", list(map(oracle.axes, lat, lon)), velocity)


def test_stacking_against_reading(request, benchmark, size, tmp_path):
    paths, truth = write_weeks(tmp_path / "weeks", max(size // 200, 30))
    # The first and the last week keep their frames, which gives the stack its datum.
    own_frames = [f"--estimate={path.name}=translation,rotation,scale" for path in paths[1:-1]]
    once(bignet("adjust", *paths[::10], "--velocities"), tmp_path / "kernels")
    read = "import sys, bignet; bignet.read(*sys.argv[2:])"
    runners = {
        "Stacking": bignet("adjust", *paths, "--velocities", *own_frames),
        "Reading": Runner((sys.executable, "-c", read, OUT, *paths)),
    }
    ratio, peak = _race(request, benchmark, runners, tmp_path)
    _check_velocities(runners["Stacking"], truth)
    assert peak < 2e9
    assert ratio <= 3
