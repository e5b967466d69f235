import numpy as np
import pyarrow.csv
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support import moving, oracle
from tests.support.moving import EPOCH, VELOCITY, Campaigns, assert_same, moving_network, own_covariances, until
from tests.support.networks import columns, table, xyz

MOVING = {"velocities": True, "epoch": EPOCH}


def exported(solution, path, **options):
    solution.export(path, overwrite=True, **options)
    return pyarrow.csv.read_csv(path)


def read_sinex(path):
    """The types, values and covariance, by the columns of the specification."""
    text = path.read_text()

    def lines(title):
        body = text[text.index("+" + title) : text.index("-" + title)].splitlines()[1:]
        return [line for line in body if not line.startswith("*")]

    estimates = lines("SOLUTION/ESTIMATE")
    matrix = np.zeros((len(estimates),) * 2)
    for row, column, *values in map(str.split, lines("SOLUTION/MATRIX_ESTIMATE")):
        matrix[int(row) - 1, int(column) - 1 : int(column) - 1 + len(values)] = values
    kinds = [(line[7:13].strip(), line[40:44].strip()) for line in estimates]
    return kinds, np.array([float(line[47:68]) for line in estimates]), matrix + np.tril(matrix, -1).T


def test_an_export_at_an_epoch_equals_an_adjustment_at_that_epoch(tmp_path):
    rows = moving_network(0)
    rows = rows._replace(stations=[row | {"epoch": EPOCH} for row in rows.stations])
    solution, later = rows.adjust(**MOVING), rows.adjust(velocities=True, epoch=2030.0)
    carried = exported(solution, tmp_path / "later.csv", epoch="2030-01-01")
    assert_allclose(
        columns(carried, "x", "y", "z", "h"), columns(later.stations, "x", "y", "z", "h"), rtol=0, atol=2e-6
    )
    assert_allclose(columns(carried, "lat", "lon"), columns(later.stations, "lat", "lon"), rtol=0, atol=2e-11)
    assert_allclose(own_covariances(carried), own_covariances(later.stations), rtol=1e-4, atol=1e-11)
    assert_allclose(columns(carried, "sd_x", "ellipse_major"), columns(later.stations, "sd_x", "ellipse_major"), 1e-4)

    solution.export(tmp_path / "carried.snx", epoch=2030)
    later.export(tmp_path / "later.snx")
    (_, *found), (_, *expected) = (read_sinex(tmp_path / name) for name in ("carried.snx", "later.snx"))
    assert_allclose(found[0], expected[0], rtol=0, atol=2e-6)
    assert_allclose(found[1], expected[1], rtol=1e-4, atol=1e-10)


def test_only_a_moving_result_has_other_epochs(tmp_path):
    survey = Campaigns(1, 3).observe_all("gnss")
    known = survey.rows(given=survey.names, noise=False).adjust(epoch=EPOCH)
    expected = [mark.xyz for mark in survey.at(2000.0).marks.values()]
    assert_allclose(columns(exported(known, tmp_path / "a.csv", epoch=2000), *"xyz"), expected, rtol=0, atol=1e-6)
    with pytest.raises(bignet.InputError, match="stay at the result's own epoch"):
        known.export(tmp_path / "a.parquet", epoch=2000)
    with pytest.raises(bignet.InputError, match="no motion"):
        survey.rows(given=[]).adjust().export(tmp_path / "b.csv", epoch=2000)


def test_sinex_has_the_velocities_and_their_joint_covariance(tmp_path):
    rows = moving_network(2, count=4)
    rows.adjust(**MOVING).export(tmp_path / "a.snx")
    (kinds, values, covariance), dense = read_sinex(tmp_path / "a.snx"), moving.adjust(*rows)
    assert kinds == [(kind + axis, unit) for kind, unit in (("STA", "m"), ("VEL", "m/y")) for axis in "XYZ"] * 4
    turn = np.zeros((24, 24))
    for k, row in enumerate(rows.stations):
        turn[6 * k : 6 * k + 6, 6 * k : 6 * k + 6] = np.kron(np.eye(2), oracle.axes(row["lat"], row["lon"]))
    assert_allclose(values.reshape(4, 6)[:, :3], dense.xyz, rtol=0, atol=2e-6)
    assert_allclose((turn @ values).reshape(4, 6)[:, 3:], dense.velocity, atol=2e-7)
    assert_allclose(turn @ covariance @ turn.T, dense.covariance, rtol=1e-4, atol=1e-11)


@pytest.mark.parametrize("tie", [[], ["S1=S2"]])
def test_sinex_with_velocities_serves_as_a_prior(tie, tmp_path):
    rows = moving_network(3)._replace(covariances=[])
    rows = rows._replace(stations=[row | {"epoch": EPOCH} for row in rows.stations])
    early, late = until(rows, 2020)
    early.adjust(tie_velocity=tie, **MOVING).export(tmp_path / "a.snx", epoch=2012.0)
    geoid = [{key: row[key] for key in ("id", "geoid", "xi", "eta")} for row in rows.stations]
    joined = bignet.adjust(
        bignet.from_tables(table(geoid), table(late.observations)), priors=[tmp_path / "a.snx"], **MOVING
    )
    whole = rows.adjust(tie_velocity=tie, **MOVING)
    assert_allclose(xyz(joined), xyz(whole), rtol=0, atol=5e-6)
    assert_allclose(columns(joined.stations, *VELOCITY), columns(whole.stations, *VELOCITY), atol=1e-6)
    assert_allclose(own_covariances(joined.stations), own_covariances(whole.stations), rtol=1e-3, atol=1e-10)


def test_part_of_a_free_network_is_written_without_the_datum_of_the_rest(tmp_path):
    survey = Campaigns(4, 5)
    rows = survey.at(2010.0).observe_all("gnss").at(2020.0).observe_all("gnss").rows({})
    rows.adjust(free=True, **MOVING).export(tmp_path / "a.snx", stations=["S0", "S1", "S2"])
    covariance = read_sinex(tmp_path / "a.snx")[2]
    assert abs(covariance @ np.tile(np.eye(6), (3, 1))).max() < 1e-6 * covariance.max()


def test_velocities_follow_an_export_into_a_frame_that_is_fixed_to_the_plate(tmp_path):
    survey = Campaigns(2, 3, (-35.0, 149.0))
    pole = np.radians([1.50379, 1.18346, 1.20716]) / 3.6e6  # that of GDA2020's definition, in mas a year
    for name, mark in survey.marks.items():
        survey.velocity[name] = oracle.axes(mark.lat, mark.lon) @ np.cross(pole, mark.xyz)
    rows = survey.at(2010.0).observe_all("gnss").at(2020.0).observe_all("gnss").rows(noise=False)
    solution = rows.adjust(frame="ITRF2014", **MOVING)
    assert abs(columns(solution.stations, "vn")).min() > 0.05
    assert abs(columns(exported(solution, tmp_path / "a.csv", crs="EPSG:7843"), *VELOCITY)).max() < 1e-5


def test_the_same_result_opens_again(tmp_path):
    solution = moving_network(4).adjust(**MOVING)
    solution.save(tmp_path / "a")
    assert_same(bignet.load(tmp_path / "a"), solution, 0)
    assert exported(bignet.load(tmp_path / "a"), tmp_path / "a.csv", epoch=2020) == exported(
        solution, tmp_path / "b.csv", epoch=2020
    )
