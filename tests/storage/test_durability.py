"""Nothing is lost: not to a kill, a full disk, a deleted neighbour or a new release."""

import shutil
import signal
import subprocess
import sys
import time

import pytest
from numpy.testing import assert_allclose

import bignet
from tests.storage.test_storage import contents
from tests.support.compare import assert_quick_agrees, assert_same_solution
from tests.support.history import History
from tests.support.paths import FORMAT_1

# Each file that is flushed to the disk first reports itself and waits, so that a kill can land between any two.
PAUSING = """
import os, sys, threading
def pause(descriptor, sync=os.fsync, turn=threading.Lock()):
    with turn:
        print(flush=True)
        sys.stdin.readline()
    sync(descriptor)
os.fsync = pause
from bignet.cli import main
sys.exit(main())
"""
LIMITED = """
import resource, sys
from bignet.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
sys.exit(main())
"""


@pytest.fixture
def stored(tmp_path):
    """The arguments of an update, and the solution that it should give. Kernels are compiled by then."""
    history = History(1)
    history.rows.adjust().save(tmp_path / "old")
    campaign = history.campaign(1, 4).write(tmp_path / "campaign")
    return ["update", tmp_path / "old", campaign, "--out", tmp_path / "new", "--quiet"], bignet.load(
        tmp_path / "old"
    ).update(campaign)


@pytest.mark.parametrize(
    ("flushes", "kill"),
    [(0, signal.SIGKILL), (1, signal.SIGKILL), (7, signal.SIGKILL), (7, signal.SIGTERM), (None, signal.SIGKILL)],
)
def test_a_kill_leaves_the_old_result_and_no_half_of_the_new(tmp_path, stored, flushes, kill):
    (arguments, expected), before = stored, contents(tmp_path / "old")
    with subprocess.Popen(
        [sys.executable, "-c", PAUSING, *arguments], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        time.sleep(0.5)
        seen = 0
        while seen != flushes and process.stdout.readline() and not (tmp_path / "new").exists():
            if (seen := seen + 1) != flushes:
                process.stdin.write(b"\n")
                process.stdin.flush()
        process.send_signal(kill)
        process.communicate(timeout=60)  # which lets go of any thread that is still paused
    assert contents(tmp_path / "old") == before
    assert (tmp_path / "new").exists() == (flushes is None)
    if flushes is None:  # killed just after the new result took its name
        assert_same_solution(bignet.load(tmp_path / "new"), expected)
    if kill == signal.SIGTERM:
        assert sorted(path.name for path in tmp_path.iterdir()) == ["campaign", "old"]


def test_a_disk_that_takes_no_more_leaves_nothing_behind(tmp_path, stored):
    before = contents(tmp_path)
    done = subprocess.run([sys.executable, "-c", LIMITED, *stored[0]], capture_output=True, text=True, check=False)
    assert (done.returncode, "cannot be written" in done.stderr, "Traceback" in done.stderr) == (2, True, False)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("links", [True, False])
def test_a_chain_shares_its_files_and_each_result_survives_the_others(tmp_path, monkeypatch, links):
    def refuse(*_):
        raise OSError("another file system")

    if not links:
        monkeypatch.setattr("os.link", refuse)
    history = History(2)
    history.rows.adjust().save(tmp_path / "0")
    for k in range(3):
        bignet.load(tmp_path / str(k)).update(history.campaign(1, 2).network(), quick=k == 1).save(
            tmp_path / str(k + 1)
        )
    for name in ("factor.arrow", "observations-0.arrow"):
        assert (tmp_path / "3" / "state" / name).samefile(tmp_path / "0" / "state" / name) == links
    loaded = bignet.load(tmp_path / "3")
    for k in range(4):
        shutil.rmtree(tmp_path / str(k))
    loaded.update(**history.change()).save(tmp_path / "4")
    assert_same_solution(bignet.load(tmp_path / "4"), history.rows.adjust())
    assert len(loaded.observations) == loaded.summary["observations"]


@pytest.mark.parametrize("name", ["updated", "free"])
def test_results_of_format_1_open_whole(name):
    """These folders are never written again. `updated` has a prior, a blunder set aside and a quick update."""
    solution = bignet.load(FORMAT_1 / name)
    assert solution.summary["format_version"] == 1
    complete, ids = solution.update(), solution.stations["id"].to_pylist()
    assert_quick_agrees(solution, complete)
    assert_allclose(
        solution.covariance(ids).diagonal() ** 0.5,
        [value for row in complete.stations.select(["sd_x", "sd_y", "sd_z"]).to_pylist() for value in row.values()],
        rtol=1e-4,
    )
    assert complete.observations["reason"] == solution.observations["reason"]
    assert complete.update(scale_sigma={"gnss": 2}).summary["vtpv"] < solution.summary["vtpv"]
