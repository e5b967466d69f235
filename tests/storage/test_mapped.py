"""Appending to a stored array shares its memory, and changes neither it nor its file."""

import os
import weakref

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from bignet import _mapped
from bignet._mapped import Mapping, appended, are_equal, sparse_zeros

NUMBERS = np.arange(30_000.0)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(_mapped, "_SMALLEST_BYTES", 1)
    monkeypatch.setattr(_mapped, "_in_use", weakref.WeakSet())
    NUMBERS.tofile(tmp_path / "numbers")
    return tmp_path / "numbers"


def stored(path, start=1001, rows=5000):
    with path.open("rb") as file:
        return np.frombuffer(Mapping.of(file), float, 3 * rows, 8 * start).reshape(-1, 3)


def more(value, rows=7):
    return np.full((rows, 3), float(value))


def test_branches_and_chains_each_keep_their_own_rows(path):
    first = stored(path)
    left, right = appended(first, more(-1)), appended(first, more(-2, 300))
    cases = [(left, [first, more(-1)]), (right, [first, more(-2, 300)])]
    for value, start in enumerate((left, left, right, right[:-100], first[:-3], first[600:]), 3):
        cases.append((appended(start, more(-value)), [start.copy(), more(-value)]))
        cases.append((appended(cases[-1][0], more(0.5)), [start.copy(), more(-value), more(0.5)]))
    for found, parts in cases:
        assert _mapped._mapping_of(found)
        assert_array_equal(found, np.concatenate(parts))
    assert_array_equal(first.ravel(), NUMBERS[1001:16001])
    assert_array_equal(np.fromfile(path), NUMBERS)


@pytest.mark.parametrize("fate", ["deleted", "replaced", "too short", "strided", "other type"])
def test_it_copies_where_the_file_cannot_serve(path, fate):
    first, rest = stored(path, 15_000 if fate == "too short" else 0), more(-1)
    if fate in ("deleted", "replaced"):
        path.unlink()
    if fate == "replaced":
        (-NUMBERS).tofile(path)
    first = first[::2] if fate == "strided" else first.view(np.int64) if fate == "other type" else first
    found = appended(first, rest)
    assert not _mapped._mapping_of(found)
    assert_array_equal(found, np.concatenate([first, rest]))


@pytest.mark.skipif(os.name != "posix", reason="Windows maps no results")
def test_many_living_branches_do_not_use_up_the_open_files(path):
    first, before = stored(path), psutil.Process().num_fds()
    branches = [appended(first, more(k)) for k in range(200)]
    assert psutil.Process().num_fds() - before < 50
    assert [branch[-1, 0] for branch in branches] == list(range(200))
    del branches
    assert _mapped._mapping_of(appended(first, more(0)))


def test_only_the_same_bytes_of_a_file_are_equal_unread(path, monkeypatch):
    first = stored(path)
    left, right, cut = appended(first, more(-1)), appended(first, more(-2)), appended(first[:-7], more(-1))
    (-NUMBERS).tofile(other := path.with_name("other"))
    for a, b in ((left, right), (left, stored(path, rows=5007)), (cut, first), (first[1:], first[:-1])):
        assert not are_equal(a, b)
    assert not are_equal(first, stored(other))
    assert are_equal(first, first.copy())
    monkeypatch.setattr(np, "array_equal", None)
    assert are_equal(first[10:], left[10:5000])


@pytest.mark.skipif(os.name != "posix", reason="elsewhere they are ordinary zeros")
def test_sparse_zeros_are_separate():
    first, second = sparse_zeros(200_000, float), sparse_zeros(200_000, float)
    first[[0, -1]] = 1.0
    assert (first.sum(), len(second), second.any()) == (2.0, 200_000, False)
