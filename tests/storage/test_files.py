import pytest

from bignet import StorageError
from bignet._files import new_file


def test_a_file_appears_only_when_whole(tmp_path):
    with new_file(tmp_path / "deep" / "a.csv") as draft:
        draft.write_text("whole")
        assert not (tmp_path / "deep" / "a.csv").exists()
    assert [(path.name, path.read_text()) for path in (tmp_path / "deep").iterdir()] == [("a.csv", "whole")]


def write(path, replace, meanwhile=lambda: None):
    with new_file(path, replace) as draft:
        draft.write_text("new")
        meanwhile()


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "a.csv").write_text("old")
    with pytest.raises(ZeroDivisionError):
        write(path, True, lambda: 1 / 0)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
    write(path, True)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "new")


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "a.csv"
    with pytest.raises(StorageError, match="already exists"):
        write(path, False, lambda: path.write_text("another writer's"))
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "another writer's")
    with pytest.raises(StorageError, match="not a file"):
        write(tmp_path, True)
