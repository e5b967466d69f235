import hashlib
import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure

import bignet
from tests.support.networks import Survey, mixed_network
from tests.support.paths import DATA

EXAMPLE = DATA / "example"


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True)


def test_the_example_ends_with_a_summary(tmp_path, run):
    status, out, _ = run("adjust", EXAMPLE, "--out", tmp_path / "result")
    assert status == 0
    assert all(text in out for text in ("Stations", "Global test   passed", "Worst residuals", str(tmp_path)))
    for file in json.loads((tmp_path / "result" / "summary.json").read_text())["inputs"]:
        assert file["sha256"] == hashlib.sha256(Path(file["path"]).read_bytes()).hexdigest()


def test_a_failed_test_is_a_finding_and_ids_cannot_steer_the_terminal(tmp_path, run):
    rows = Survey(1).observe_all("level").rows()
    rows.observations[2] |= {"value": 0.0, "id": "\x1b[2Jbad"}
    status, out, _ = run("adjust", rows.write(tmp_path / "network"), "--out", tmp_path / "result")
    assert (status, "FAILED" in out, "\x1b" in out, "\\x1b[2Jbad" in out) == (0, True, False, True)


def test_an_existing_result_is_refused_before_any_reading(tmp_path, run):
    assert run("adjust", EXAMPLE, "--out", tmp_path, "--quiet") == (0, "", "")
    status, _, err = run("adjust", "absent", "--out", tmp_path)
    assert (status, "--overwrite" in err) == (2, True)
    assert run("adjust", EXAMPLE, "--out", tmp_path, "--overwrite")[0] == 0


def test_fix_holds_a_station(tmp_path, run):
    folder = Survey(1).observe_all("gnss").rows({}).write(tmp_path / "network")
    assert run("adjust", folder, "--out", tmp_path / "result")[0] == 3
    assert run("adjust", folder, "--out", tmp_path / "result", "--fix", "nobody")[0] == 2
    assert run("adjust", folder, "--out", tmp_path / "result", "--fix", "S2")[0] == 0
    assert bignet.load(tmp_path / "result").stations["fix"].to_pylist() == ["", "", "enu", "", "", ""]


@pytest.mark.parametrize("option", ["--refraction=nan", "--max-iterations=0"])
def test_a_bad_option_is_named(tmp_path, run, option):
    status, _, err = run("adjust", EXAMPLE, "--out", tmp_path, option)
    assert (status, option[2:5] in err) == (2, True)


def test_simulate_is_seeded_and_keeps_what_exists(tmp_path, run):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert run("simulate", 50, "--seed", seed, "--out", tmp_path / name)[0] == 0
    a, b, c = (pq.read_table(tmp_path / name / "observations.parquet") for name in "abc")
    assert a == b != c
    assert len(pq.read_table(tmp_path / "a" / "truth.parquet")) == 50
    assert run("simulate", 50, "--out", tmp_path / "a")[0] == run("simulate", 1, "--out", tmp_path / "d")[0] == 2


@pytest.mark.parametrize("count", [*range(4, 16), 40, 100, 470, 950])
def test_every_simulated_network_can_be_adjusted(count):
    for seed in range(4):
        summary = bignet.adjust(bignet.simulate(count, seed=seed, gnss_only=seed == 3)[0]).summary
        assert summary["stations"] == count
        assert 1e-4 < summary["global_test"]["probability"] < 1 - 1e-4


def test_progress_shows_on_a_terminal(tmp_path):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "bignet", "adjust", EXAMPLE, "--out", tmp_path]
    with subprocess.Popen(command, stderr=terminal, stdout=subprocess.DEVNULL) as process:
        shown = b""
        while b"Writing the result" not in shown and b"bignet:" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert process.returncode == 0
    assert b"Iteration 1" in shown


def test_a_bar_shows_where_the_total_is_known(tmp_path):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "bignet", "simulate", "50", "--out", tmp_path]
    with subprocess.Popen(command, stderr=terminal, stdout=subprocess.DEVNULL) as process:
        os.close(terminal)
        shown = b""
        while b"| 3/3" not in shown:
            shown += os.read(screen, 4096)  # which fails if the command has ended without it
    os.close(screen)
    assert (process.returncode, b"Simulating the network" in shown) == (0, True)


def test_without_suitesparse_it_adjusts_and_asks_for_nothing(tmp_path):
    code = "import sys; sys.modules['sksparse'] = None; from bignet.cli import main; sys.exit(main())"
    lines = python(code, "adjust", EXAMPLE, "--out", tmp_path).stderr.splitlines()
    assert sum("pip install" in line for line in lines) == 0
    assert bignet.load(tmp_path).summary["backend"] == "bignet"


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    code = "import os, sys; before = dict(os.environ); import bignet, bignet.cli; bignet.cli._parser(); "
    assert python(code + "print({'numba', 'numpy'} & set(sys.modules), before == os.environ)").stdout == "set() True\n"


def test_the_library_prints_nothing_and_exports_what_it_lists(capfd):
    lines = []
    mixed_network(1).adjust(progress=lines.append)
    assert (capfd.readouterr(), len(lines) > 4) == (("", ""), True)
    assert all(hasattr(bignet, name) for name in bignet.__all__)


def test_a_solution_reports_plots_and_shows_itself(tmp_path):
    solution = bignet.adjust(EXAMPLE)
    solution.report(tmp_path / "report.html", title="Example")
    assert "Example" in (tmp_path / "report.html").read_text()
    assert "passed" in solution._repr_html_().lower()
    assert solution.plot(Figure().add_subplot()).collections
