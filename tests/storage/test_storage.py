import errno
import json
import shutil

import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import bignet
from tests.support.networks import mixed_network


@pytest.fixture(scope="module")
def solution():
    return mixed_network(1).adjust()


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_loaded_result_is_the_one_saved(tmp_path, backend):
    folder = mixed_network(1).write(tmp_path / "network")
    solution = bignet.adjust(folder)
    solution.save(tmp_path / "result")
    shutil.rmtree(folder)
    loaded = bignet.load(tmp_path / "result")
    assert (loaded.stations, loaded.observations) == (solution.stations, solution.observations)
    assert loaded.summary | {"timings": None} == solution.summary | {"timings": None}
    assert_array_equal(loaded.covariance(["S5", "S3"]), solution.covariance(["S5", "S3"]))
    assert bignet.adjust(loaded.network).stations == solution.stations


def test_the_files_hold_what_the_interface_promises(tmp_path, solution):
    solution.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    keys = "format_version stations observations unknowns defect dof vtpv variance_factor converged iterations solver"
    assert {*keys.split(), "global_test", "timings", "inputs"} <= set(summary)
    stations = "id x y z sd_x sd_y sd_z lat lon h sd_e sd_n sd_u cxy cnu ellipse_major ellipse_azimuth shift_u"
    assert set(stations.split()) <= set(pq.read_schema(tmp_path / "stations.parquet").names)
    observations = pq.read_table(tmp_path / "observations.parquet")
    figures = "observed adjusted residual sigma sigma_adjusted sigma_residual redundancy w mdb outlier"
    assert {"id", "component", "type", "from", "to", "group", *figures.split()} <= set(observations.column_names)
    assert len(observations) == summary["observations"] == summary["unknowns"] + summary["dof"]


def test_a_result_is_replaced_only_when_asked(tmp_path, solution):
    solution.save(tmp_path / "result")
    before, other = contents(tmp_path), mixed_network(2).adjust()
    with pytest.raises(bignet.StorageError, match="already exists"):
        other.save(tmp_path / "result")
    assert contents(tmp_path) == before
    other.save(tmp_path / "result", overwrite=True)
    assert bignet.load(tmp_path / "result").stations == other.stations
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_nothing_but_a_result_is_ever_replaced(tmp_path, solution):
    solution.save(tmp_path / "result")
    (tmp_path / "result" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for target in (tmp_path, tmp_path / "result", tmp_path / "result" / "notes.txt"):
        with pytest.raises(bignet.StorageError):
            solution.save(target, overwrite=True)
    assert contents(tmp_path) == before


def test_a_failed_write_leaves_the_old_result_and_no_draft(tmp_path, solution, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    solution.save(tmp_path / "result")
    before = contents(tmp_path)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(bignet.StorageError, match="No space left"):
        solution.save(tmp_path / "result", overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("harm", ["flip", "truncate", "delete"])
def test_damage_to_any_file_is_found(tmp_path, harm):
    mixed_network(1).adjust().save(tmp_path)
    for name, content in contents(tmp_path).items():
        middle = next(k for k in range(len(content) // 2, len(content)) if not content[k : k + 1].isspace())
        (tmp_path / name).unlink()
        if harm != "delete":
            rest = bytes([content[middle] ^ 1]) + content[middle + 1 :]
            (tmp_path / name).write_bytes(content[:middle] + rest * (harm == "flip"))
        with pytest.raises(bignet.StorageError, match=name.name):
            bignet.load(tmp_path)
        (tmp_path / name).write_bytes(content)


def test_a_newer_format_asks_for_an_upgrade(tmp_path, solution):
    solution.save(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps(solution.summary | {"format_version": 99}))
    with pytest.raises(bignet.StorageError, match=r"format 99.*upgrade"):
        bignet.load(tmp_path)


def test_an_unknown_station_has_no_covariance(solution):
    with pytest.raises(bignet.InputError, match="unknown station 'Q'"):
        solution.covariance(["S1", "Q"])
