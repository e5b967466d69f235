"""Real schedulers and workers on loopback, and their failures."""

import socket
import subprocess
import sys
import threading

import pytest

import bignet
from tests.support.cluster import Cluster, wait_for
from tests.support.compare import assert_same_solution

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

# No guard for __main__, which a user would not think of.
SCRIPT = """
import sys, bignet
def pause(text):
    if text.startswith("Iteration 2: reducing"):
        print(flush=True)
        sys.stdin.readline()
bignet.adjust(sys.argv[1], blocks=4, workspace=".", progress=pause).save("result")
"""


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network") / "network"
    bignet.simulate(6000)[0].save(folder)
    return folder, bignet.adjust(folder)


def test_a_worker_killed_within_a_task_costs_only_that(network, tmp_path):
    with Cluster(tmp_path, 2) as cluster, distributed.Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(2)
        lost = []

        def kill():
            for worker in cluster.workers:  # so that their tasks cannot end meanwhile
                psutil.Process(worker.pid).suspend()
            lost.extend(wait_for(lambda: all(own := client.processing().values()) and list(own)))
            cluster.workers[0].kill()
            psutil.Process(cluster.workers[1].pid).resume()

        def progress(text):
            if text.startswith("Iteration 2: reducing"):
                killer.start()

        killer = threading.Thread(target=kill)
        found = bignet.adjust(network[0], blocks=8, scheduler=cluster.address, progress=progress)
        killer.join()
        assert len(client.nthreads()) == 1
    assert [all("reduce_block" in key for key in keys) for keys in lost] == [True, True]
    assert_same_solution(found, network[1])


def test_a_scheduler_that_dies_is_reported(network, tmp_path):
    (tmp_path / "work").mkdir()
    with Cluster(tmp_path, 1) as cluster:

        def progress(text):
            if text.startswith("Partitioning"):
                cluster.scheduler.kill()

        with pytest.raises(bignet.InputError, match="connection to the Dask scheduler was lost"):
            bignet.adjust(
                network[0], blocks=2, scheduler=cluster.address, workspace=tmp_path / "work", progress=progress
            )
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.parametrize("listens", [False, True])
def test_an_unreachable_scheduler_is_named(network, tmp_path, listens):
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        if listens:  # and never answers
            own.listen()
        address = f"tcp://127.0.0.1:{own.getsockname()[1]}"
        command = ["adjust", network[0], "--out", tmp_path / "out", "--blocks", "2", "--scheduler", address]
        done = subprocess.run(
            [sys.executable, "-m", "bignet", *command], capture_output=True, text=True, timeout=60, check=False
        )
    assert done.returncode == 2
    assert done.stderr == f"bignet: {address}: no Dask scheduler can be reached there: it does not answer\n"
    assert not list(tmp_path.iterdir())


def test_the_local_cluster_listens_on_loopback_replaces_a_worker_and_leaves_nothing(network, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "script.py", network[0]], cwd=tmp_path, **pipes) as process:
        assert process.stdout.readline()
        family = [own := psutil.Process(process.pid), *own.children(recursive=True)]
        listening = [each.laddr.ip for member in family for each in member.net_connections() if each.status == "LISTEN"]
        for member in family:
            if "spawn_main" in " ".join(member.cmdline()):
                member.kill()
        errors = process.communicate(timeout=300)[1]
    assert (process.returncode, errors) == (0, b"")
    assert (len(listening) >= 4, set(listening)) == (True, {"127.0.0.1"})
    wait_for(lambda: all(not each.is_running() or each.status() == psutil.STATUS_ZOMBIE for each in family))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["result", "script.py"]
    assert_same_solution(bignet.load(tmp_path / "result"), network[1])
