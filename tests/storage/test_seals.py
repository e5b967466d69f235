"""A command reads each large file once for its checksum, and still finds all damage."""

import os
from collections import Counter

import pytest
import xxhash

import bignet
from bignet import _seals
from bignet._seals import Seal, read_ahead
from tests.support.networks import mixed_network


@pytest.fixture
def result(tmp_path, monkeypatch):
    monkeypatch.setattr(_seals, "_LARGE_BYTES", 0)
    mixed_network(1).adjust().save(tmp_path / "result")
    return tmp_path / "result"


@pytest.fixture
def readings(monkeypatch):
    """How often each file was read, under any of its names."""
    counts, read = Counter(), _seals._read
    monkeypatch.setattr(_seals, "_read", lambda path, *rest: counts.update([path.stat().st_ino]) or read(path, *rest))
    return counts


def test_a_command_reads_the_factor_once(result, readings, run, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    assert run("adjust", mixed_network(1).write(tmp_path / "network"), "--out", first)[0] == 0
    factor = (first / "state/factor.arrow").stat().st_ino
    assert readings[factor] == 1
    assert run("update", first, "--out", second)[0] == 0
    assert (second / "state/factor.arrow").stat().st_ino == factor
    assert readings[factor] == 2
    assert bignet.load(second).summary["dof"] == bignet.load(first).summary["dof"]
    assert readings[factor] == 4


@pytest.mark.parametrize("name", ["state/factor.arrow", "state/observations-0.arrow", "observations.parquet"])
def test_an_update_refuses_a_damaged_result(result, run, tmp_path, name):
    content = bytearray((result / name).read_bytes())
    content[len(content) // 2] ^= 1
    (result / name).write_bytes(content)
    status, _, error = run("update", result, "--out", tmp_path / "later")
    assert status == 2
    assert "its checksum differs" in error
    assert not (tmp_path / "later").exists()


@pytest.mark.parametrize("harm", ["written", "replaced"])
def test_a_file_that_changes_meanwhile_is_read_again(result, harm):
    file = result / "state/factor.arrow"
    other, before = file.read_bytes()[::-1], file.stat()
    with read_ahead(result):
        assert Seal.of(file) == (before.st_size, xxhash.xxh3_128(file.read_bytes()).hexdigest())
        target = file if harm == "written" else file.with_name("other")
        target.write_bytes(other)
        os.utime(target, ns=(0, before.st_mtime_ns + 10**9 * (harm == "written")))
        target.replace(file)
        assert Seal.of(file) == (before.st_size, xxhash.xxh3_128(other).hexdigest())
