"""Windows' locking, virus scanners, file managers and batch systems, each through a stand-in."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import bignet
from bignet import _files, _memory
from tests.storage.test_storage import contents
from tests.support.compare import assert_same_solution
from tests.support.paths import DATA, ROOT

EXAMPLE, CAMPAIGN = DATA / "example", DATA / "tutorial" / "campaign"


@pytest.fixture(scope="module")
def solution():
    return bignet.adjust(EXAMPLE)


@pytest.fixture
def windows(monkeypatch):
    """No file that this process has mapped or open can be renamed or deleted, under any name, nor can its folder."""
    if not Path("/proc/self/maps").exists():
        pytest.skip("the stand-in reads Linux's list of mappings")

    def locked():
        mapped = {int(line.split()[4]) for line in Path("/proc/self/maps").read_text().splitlines()}
        return mapped | {os.fstat(file.fd).st_ino for file in psutil.Process().open_files() if Path(file.path).exists()}

    def guarded(operation):
        def call(path, *others, **options):
            folder = os.readlink(f"/proc/self/fd/{options['dir_fd']}") if options.get("dir_fd") else ""  # noqa: PTH115
            target = Path(folder, path)
            if {each.stat().st_ino for each in (target, *target.rglob("*")) if each.is_file()} & locked():
                refused.append(target)
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return operation(path, *others, **options)

        return call

    refused = []
    for name in ("rename", "replace", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(_files, "_SMALLEST_MAPPED_BYTES", 1)  # as if every file were large
    monkeypatch.setattr(_files, "_RETRY_SECONDS", ())
    monkeypatch.setattr(_files, "IS_WINDOWS", True)
    return refused


def test_the_stand_in_refuses_what_windows_would(tmp_path, solution, windows, monkeypatch):
    monkeypatch.setattr(_files, "IS_WINDOWS", False)
    solution.save(tmp_path / "result")
    loaded = bignet.load(tmp_path / "result")
    with pytest.raises(bignet.StorageError, match="used by another process"):
        loaded.save(tmp_path / "result", overwrite=True)


def test_nothing_that_is_mapped_is_renamed_or_deleted(tmp_path, run, solution, windows):
    first, second = tmp_path / "first", tmp_path / "second"
    for _ in range(2):
        assert run("adjust", EXAMPLE, "--out", first, "--overwrite")[0] == 0
        assert run("update", first, CAMPAIGN, "--out", second, "--overwrite")[0] == 0
    bignet.load(first).update(CAMPAIGN).save(first, overwrite=True)
    assert_same_solution(bignet.load(first), solution.update(CAMPAIGN))
    assert (windows, sorted(tmp_path.iterdir())) == ([], [first, second])


def test_nor_by_the_process_that_coordinates_blocks(tmp_path, scheduler, windows):
    options = {"scheduler": scheduler, "workspace": tmp_path}
    bignet.adjust(EXAMPLE, blocks=2, **options).save(tmp_path / "result")
    bignet.load(tmp_path / "result").update(CAMPAIGN, **options).save(tmp_path / "result", overwrite=True)
    assert (windows, bignet.load(tmp_path / "result").summary["stations"]) == ([], 42)


@pytest.mark.parametrize("blocked_tries", [3, 1000])
def test_a_rename_waits_for_a_virus_scanner_but_not_for_ever(tmp_path, solution, monkeypatch, blocked_tries):
    def scanned(source, target, rename=os.rename):
        if ".draft-" in str(source) and len(waits) < blocked_tries:
            raise PermissionError(errno.EACCES, "Access is denied")
        rename(source, target)

    solution.save(tmp_path / "result")
    before, later, waits = contents(tmp_path), solution.update(CAMPAIGN), []
    monkeypatch.setattr(os, "rename", scanned)
    monkeypatch.setattr("time.sleep", waits.append)
    if blocked_tries < 1000:
        later.save(tmp_path / "result", overwrite=True)
        assert bignet.load(tmp_path / "result").stations == later.stations
    else:
        with pytest.raises(bignet.StorageError, match="Access is denied"):
            later.save(tmp_path / "result", overwrite=True)
        assert (contents(tmp_path), 1 < sum(waits) < 10) == (before, True)


KILLED_BETWEEN_RENAMES = """
import os, sys
from pathlib import Path
from bignet._files import new_folder
os.rename = lambda source, target, rename=os.rename: (rename(source, target), os._exit(9))
with new_folder(Path(sys.argv[1]), replace=True) as draft:
    (draft / "summary.json").touch()
"""


def test_the_next_command_recovers_from_a_kill_during_an_overwrite(tmp_path, solution):
    solution.save(result := tmp_path / "result [1]")
    before = contents(tmp_path)
    for command, refusal in ((bignet.load, None), (solution.save, "already exists")):
        assert (
            subprocess.run([sys.executable, "-c", KILLED_BETWEEN_RENAMES, result], cwd=ROOT, check=False).returncode
            == 9
        )
        assert not result.exists()
        if refusal:
            with pytest.raises(bignet.StorageError, match=refusal):
                command(result)
        else:
            assert command(result).stations == solution.stations
        assert contents(tmp_path) == before


def test_a_result_that_was_deleted_does_not_come_back(tmp_path, solution):
    solution.save(tmp_path / ".result.old-1234abcd")  # left by a replacement that was finished
    with pytest.raises(bignet.StorageError, match="does not exist"):
        bignet.load(tmp_path / "result")


@pytest.mark.parametrize("is_windows", [False, True])
def test_a_write_protected_result_can_be_updated(tmp_path, run, solution, monkeypatch, is_windows):
    def as_ordinary_user(path, flags, *others, open_=os.open, **options):  # root may write to anything
        if flags & (os.O_RDWR | os.O_WRONLY) and Path(path).exists() and not Path(path).stat().st_mode & 0o200:
            raise PermissionError(errno.EACCES, "Permission denied")
        return open_(path, flags, *others, **options)

    solution.save(tmp_path / "old")
    for path in (tmp_path / "old").rglob("*.*"):
        path.chmod(0o444)
    monkeypatch.setattr(os, "open", as_ordinary_user)
    monkeypatch.setattr(_files, "IS_WINDOWS", is_windows)
    assert run("update", tmp_path / "old", CAMPAIGN, "--out", tmp_path / "new")[0] == 0
    assert (tmp_path / "new/state/factor.arrow").samefile(tmp_path / "old/state/factor.arrow")


@pytest.mark.parametrize("name", [".DS_Store", "Thumbs.db", "desktop.ini", "._summary.json", "state/.DS_Store"])
def test_a_file_managers_litter_blocks_nothing(tmp_path, solution, name):
    (tmp_path / Path(name).name).touch()
    solution.save(tmp_path)
    (tmp_path / name).touch()
    solution.save(tmp_path, overwrite=True)
    assert bignet.load(tmp_path).stations == solution.stations


KERNEL = """
import numpy as np
from bignet._jit import kernel

@kernel
def double(values):
    for i in range(len(values)):
        values[i] *= 2

double(values := np.arange(3.0))
print(values.tolist(), sum(double.stats.cache_hits.values()))
"""


def test_a_damaged_kernel_cache_is_rebuilt(tmp_path):
    def hits():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
        printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment, text=True)
        assert printed.startswith("[0.0, 2.0, 4.0]")
        return int(printed.split()[-1])

    (tmp_path / "script.py").write_text(KERNEL)
    hits()
    for ending in ("nbi", "nbc"):
        (file,) = (tmp_path / "cache").rglob(f"*.{ending}")
        file.write_bytes(file.read_bytes()[:40])
        assert hits() == 0
    assert hits() == 1


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used", "unlimited"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7", "memory.max", "anon", "max"),
        (
            "4:cpuset,memory:/slurm/job_7/step_0",
            "memory/slurm/job_7",
            "memory.limit_in_bytes",
            "total_rss",
            2**63 - 4096,
        ),
    ],
)
def test_the_limit_of_a_batch_job_counts(tmp_path, monkeypatch, line, folder, limit, used, unlimited):
    for place, allowed in ((tmp_path / folder, 5000), (tmp_path / folder / "step_0", unlimited)):
        place.mkdir(parents=True)
        (place / limit).write_text(f"{allowed}\n")
        (place / "memory.stat").write_text(f"file 3000\n{used} 1000\n")
    (tmp_path / "own").write_text(f"9:pids:/other\n{line}\n")
    monkeypatch.setattr(_memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    assert _memory.available_bytes() == 4000


def test_memory_is_known_without_linuxs_files(tmp_path, monkeypatch):
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "none")
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    with pytest.raises(MemoryError, match="GB is available"):
        _memory.require_memory(psutil.virtual_memory().total + psutil.swap_memory().total + 1, "the factor")
