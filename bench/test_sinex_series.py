"""Reading many SINEX solutions, in CPU time against turning the same lines into numbers with plain Python."""

import time

import bignet
from tests.support import sinex

STATIONS = 100


def test_a_series_against_splitting_its_lines(benchmark, request, tmp_path):
    codes, xyz, covariance = sinex.sites(STATIONS)
    text = sinex.solution(sinex.named(codes), xyz, covariance)
    paths = [tmp_path / f"{week}.snx" for week in range(20 if request.config.getoption("--quick") else 500)]
    for week, path in enumerate(paths):
        path.write_text(text.replace(sinex.EPOCH, f"{10 + week // 52}:{1 + week % 52 * 7:03}:43200"))
    bignet.read(*paths[:2])  # loads the kernels

    started = time.process_time()
    network = benchmark.pedantic(bignet.read, paths, rounds=1)
    read = time.process_time()
    for path in paths:
        with path.open() as file:
            sum(sum(map(float, line.split())) for line in file if line[0] == " " and "STA" not in line)
    benchmark.extra_info["ratio"] = ratio = round((read - started) / (time.process_time() - read), 2)
    print(f"\n{benchmark.name}: {read - started:.1f} s, {ratio} times")
    assert len(network.observations["group"].unique()) == len(paths)
