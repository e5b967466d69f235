"""The whole job against baseline.py, and how it grows."""

import sqlite3
import sys
from contextlib import closing

import pytest

from bench.answers import same_adjustment, same_coordinates, true_to_simulation
from bench.race import OUT, Runner, baseline, bignet, once

_WITHOUT_EXTRAS = (
    "import sys; sys.modules.update(dict.fromkeys(['sksparse', 'sparseqr', 'pymetis', 'distributed', 'matplotlib'])); "
    "from bignet.cli import main; sys.exit(main())"
)


def _plain_install(network):
    return Runner((sys.executable, "-c", _WITHOUT_EXTRAS, "adjust", network, "--out", OUT))


def test_headline(contest, workload, tmp_path):
    pytest.importorskip("sksparse")
    before = once(bignet("adjust", workload.network), tmp_path / "before").out
    fresh = once(bignet("adjust", workload.network, workload.campaign), tmp_path / "fresh")
    theirs, ours, plain = (
        baseline(workload.network),
        bignet("adjust", workload.network),
        _plain_install(workload.network),
    )
    complete, quick = (bignet("update", before, workload.campaign, *flags) for flags in ([], ["--quick"]))
    contest.run({
        "`baseline.py`": theirs,
        "`adjust`": ours,
        "`adjust`, plain `pip install`": plain,
        "`update`": complete,
        "`update --quick`": quick,
    })  # fmt: skip
    if workload.simulated:
        true_to_simulation(ours, workload.truth)
    same_coordinates(theirs, ours)
    same_adjustment(plain, ours)
    same_adjustment(complete, fresh)
    same_adjustment(quick, fresh, everywhere=False)
    contest.record()


def test_growth(contest, simulated, size):
    workloads = {f"`adjust`, {count:,} stations": simulated(count) for count in (size // 10, size)}
    runners = {name: _plain_install(workload.network) for name, workload in workloads.items()}
    contest.run(runners)
    for name, runner in runners.items():
        true_to_simulation(runner, workloads[name].truth)
    contest.record()


def test_exchange(contest, workload, tmp_path):
    pytest.importorskip("sksparse")
    result, out = once(bignet("adjust", workload.network), tmp_path / "result"), f"{OUT}-export.gpkg"
    code = "import bignet, sys; print(bignet.read(sys.argv[1]))"
    reading = Runner((sys.executable, "-c", code, workload.dynaml))
    export = Runner((sys.executable, "-m", "bignet", "export", result.out, "--out", out))
    contest.run({"`baseline.py`": baseline(workload.network), "Reading DynaML": reading, "GeoPackage export": export})
    assert f"{result.summary['stations']:,} stations" in reading.printed
    with closing(sqlite3.connect(out.replace(OUT, str(export.out)))) as package:
        assert package.execute("SELECT count(*) FROM stations").fetchone() == (result.summary["stations"],)
    contest.record()
