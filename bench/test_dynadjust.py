"""Reading DynAdjust's files, in CPU time against adjusting the same network in the same run."""

import time

import pytest

import bignet

STATIONS = 30_000


@pytest.fixture(scope="module")
def network():
    bignet.adjust(bignet.simulate(100)[0])  # loads the kernels
    return bignet.simulate(STATIONS)[0]


@pytest.mark.parametrize("format", ["dna", "dynaml"])
def test_reading_against_adjusting(benchmark, network, tmp_path, format):
    network.save(tmp_path, format=format)
    started = time.process_time()
    again = benchmark.pedantic(bignet.read, (tmp_path,), rounds=1)
    read = time.process_time()
    bignet.adjust(again)
    benchmark.extra_info["ratio"] = ratio = round((read - started) / (time.process_time() - read), 2)
    print(f"\n{benchmark.name}: {ratio} times")
