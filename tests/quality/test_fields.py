import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import bignet
from bignet import estimation
from bignet._api.collocating import collocate
from bignet.cli.commands.collocate import _MODELS
from bignet.estimation._covariance import MODELS
from bignet.geodesy.ellipsoid import GRS80
from bignet.quality import fields
from tests.support import oracle


def wave(lat, lon):
    return 0.05 * np.sin(3 * lat) * np.cos(2 * (lon % 360)) + 0.01 * lat


def samples(count=500, centre=8.0):
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(45, 49, count), (rng.uniform(-3, 3, count) + centre + 180) % 360 - 180
    value = wave(lat, lon) + rng.normal(0, 0.002, count)
    return pd.DataFrame({"id": [f"S{k}" for k in range(count)], "lat": lat, "lon": lon, "value": value})


@pytest.mark.parametrize("centre", [8.0, 180.0])
def test_a_grid_recovers_the_field_within_its_errors(run, tmp_path, centre):
    samples(centre=centre).to_csv(tmp_path / "values.csv", index=False)
    status, out, _ = run("collocate", tmp_path / "values.csv", "--grid", 0.25, "--out", tmp_path / "field.csv")
    grid = pd.read_csv(tmp_path / "field.csv")
    error = grid.value - wave(grid.lat, grid.lon)
    assert (status, len(grid), "wendland" in out) == (0, 17 * 25, True)
    assert error.std() < 0.004
    assert 0.5 < (error / grid.sd_value).std() < 1.3


def test_a_blunder_is_named_and_a_station_without_a_value_is_predicted(run, tmp_path):
    table = samples().rename(columns={"value": "Uplift (mm/yr)"})
    table.iloc[7, 3] += 0.05
    table.iloc[9, 3] = None
    table.to_csv(tmp_path / "values.csv", index=False, sep=";", decimal=",")
    _, out, _ = run("collocate", tmp_path / "values.csv", "--value", "uplift", "--out", tmp_path / "field.parquet")
    found = pd.read_parquet(tmp_path / "field.parquet")
    assert out.split("contradict\n")[1].splitlines()[1].split()[:2] == ["uplift", "S7"]
    assert found.loc[9, ["observed_uplift", "w_uplift"]].isna().all()
    assert found.uplift[9] == pytest.approx(wave(found.lat[9], found.lon[9]), abs=3 * found.sd_uplift[9])


def test_a_stated_model_on_a_plane_is_the_librarys():
    rng = np.random.default_rng(1)
    points, places = rng.uniform(0, 1e3, (2, 30, 2)) + np.array([5e5, 6.35e6])
    value, sigma = rng.normal(size=30), rng.uniform(0.1, 0.3, 30)
    table = {"x": points[:, 0], "y": points[:, 1], "z": np.full(30, 400.0), "value": value, "sigma": sigma}
    found = collocate(table, at={"x": places[:, 0], "y": places[:, 1]}, model="hirvonen", length_m=200, signal_sd=2)
    direct = estimation.collocate(points, value, estimation.Covariance("hirvonen", 4, 200), sigma**2, trend=1)
    assert_allclose(found.places["value"], direct.predict(places).values)
    assert_allclose(found.places["sd_value"], direct.predict(places).sd)
    assert set(_MODELS) == set(MODELS)


def test_values_that_are_only_noise_get_a_warning():
    table = samples(200)
    noise = table.assign(value=np.random.default_rng(1).normal(size=200))
    assert collocate(table).summary["warnings"] == []
    assert "almost no signal in value" in collocate(noise).summary["warnings"][0]


def test_geocentric_coordinates_give_the_same():
    table = samples(60)
    xyz = GRS80.to_cartesian(np.c_[np.radians(table[["lat", "lon"]]), np.full(60, 500.0)])
    cartesian = dict(zip("xyz", xyz.T, strict=True)) | {"value": table.value, "sigma": [None] * 60}
    assert_allclose(collocate(cartesian).stations["value"], collocate(table).stations["value"], rtol=1e-5)


def positioned(table, east, up):
    lon, lat, _ = oracle.GEOD.fwd(table.lon.to_numpy(), table.lat.to_numpy(), np.full(len(table), 90.0), east)
    xyz = GRS80.to_cartesian(np.c_[np.radians(lat), np.radians(lon), up])
    observations = pd.DataFrame({"type": "position", "from": table.id, **dict(zip("xyz", xyz.T, strict=True))})
    observations = observations.assign(cxx=1e-6, cyy=1e-6, czz=1e-6, cxy=0.0, cxz=0.0, cyz=0.0)
    return bignet.adjust(bignet.from_tables(table[["id", "lat", "lon"]].assign(h=0.0), observations))


def test_the_shifts_between_two_results(run, tmp_path):
    table = samples(150)
    positioned(table[:4:-1], np.full(145, 0.3), np.zeros(145)).save(tmp_path / "old")
    later = positioned(table, table.value.to_numpy(), -2 * table.value)
    later.save(tmp_path / "new")
    arguments = "--since", tmp_path / "old", "--value", "shift_e", "--value", "shift_u", "--out", tmp_path / "field.csv"
    assert run("collocate", tmp_path / "new", *arguments)[0] == 0
    found = pd.read_csv(tmp_path / "field.csv")
    assert_allclose(found.observed_shift_e[5:], table.value[5:] - 0.3, atol=1e-6)
    assert_allclose(found.observed_shift_u[5:], -2 * table.value[5:], atol=1e-6)
    assert (abs(found.shift_e + 0.3 - wave(table.lat, table.lon)) < 4 * found.sd_shift_e).all()
    assert_allclose(collocate(later, columns=["shift_e"]).stations["observed_shift_e"], table.value, atol=1e-6)


def test_a_length_too_long_to_stay_sparse_is_cut_with_a_warning(monkeypatch):
    monkeypatch.setattr(fields, "MOST_DENSE_POINTS", 100)
    monkeypatch.setattr(fields, "_AFFORDABLE_COVARIANCES", 1500 * 120)
    table = samples(1500)
    found = collocate(table)
    error = found.stations["value"].to_numpy() - wave(table.lat, table.lon)
    assert "is cut from" in found.summary["warnings"][0]
    assert error.std() < 0.002
    assert 0.6 < (error / found.stations["sd_value"].to_numpy()).std() < 1.3


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda t: t.drop(columns="value"), {}, "no column 'value'"),
        (lambda t: t.drop(columns=["lat", "lon"]), {}, "lat and lon, or x and y"),
        (lambda t: t.assign(lat=t.lat.mask(t.id == "S2", 95)), {}, "row 3: lat must be within"),
        (lambda t: t.assign(sigma=-1.0), {}, "row 1: sigma must not be negative"),
        (lambda t: t.assign(**{"sigma (mm)": 1.0}), {}, "the same unit"),
        (lambda t: t.assign(value=1.0), {}, "at every station"),
        (lambda t: t[:0], {}, "has no rows"),
        (lambda t: t[:3], {}, "too few"),
        (lambda t: t[:2], {"length_m": 1e4, "signal_sd": 1, "noise_sd": 1}, "trend of degree 1"),
        (lambda t: pd.concat([t, t[4:5].assign(id="twin")]), {"noise_sd": 0}, "too close: S4, twin"),
        (lambda t: t, {"grid": 1000}, "1000 degrees"),
        (lambda t: t, {"grid": 1e-5}, "does not suit"),
        (lambda t: t, {"at": pa.table({"x": [1.0], "y": [2.0]})}, "must have lat, lon"),
        (lambda t: t, {"at": "nowhere.csv"}, "cannot be read"),
        (lambda t: t, {"columns": ["lat"]}, "rename the column"),
        (lambda t: t, {"since": "old"}, "only where the values are a result"),
    ],
)
def test_bad_input(change, options, words):
    with pytest.raises(bignet.InputError, match=words):
        collocate(change(samples(60)), **options)
