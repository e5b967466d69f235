"""A job in feet stays in feet in every command, and its units are not guessed from too little."""

import re
from datetime import UTC, datetime, timedelta

import pytest

import bignet
from tests.report.test_listing import listed, table_in
from tests.support.paths import FORMAT_1
from tests.support.surveying import CRS, US_FOOT

CONTROL = {"id": ["A", "B"], "easting": [3140000, 3140300], "northing": [1700000, 1700400], "fix": ["enu", ""]}
SIGHT = {"type": ["slope_distance"], "from": ["A"], "to": ["B"], "sigma": [0.01]}


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job").mkdir()
    (tmp_path / "job/stations.csv").write_text(
        "Pkt,easting,northing,orthometric_height,fix\nA,3140000,1700000,100,enu\nB,3140300,1700400,101,en\n"
    )
    (tmp_path / "job/observations.csv").write_text(
        "id,type,from,to,value,sigma,hi,ht,length\n"
        "out,level,A,B,1.00,0.01,,,800\nback,level,B,A,-1.02,0.01,,,700\nsd,slope_distance,A,B,500,1,5.25,6.5,\n"
    )
    (tmp_path / "job.toml").write_text(f'crs = "{CRS}"\nlength_unit = "usft"\n[columns]\nPkt = "id"\n')
    return bignet.adjust("job", config="job.toml")


def test_the_terminal_keeps_to_feet(job, run):
    job.save("old")
    job.update(remove=["back"]).save("new")
    assert re.search(r"Misclosure usft.*\n.* 1500 +-?0.0200 ", run("loops", "job", "--config", "job.toml")[1])
    for command in (("compare", "old", "new"), ("update", "old", "--remove", "back", "--what-if")):
        assert re.search(r"shifts \(usft\)\n.*\n +B .* -0.0100", run(*command)[1])
    assert run("convert", "job", "--config", "job.toml", "--out", "converted")[0] == 0
    assert bignet.adjust("converted").summary["vtpv"] == pytest.approx(job.summary["vtpv"], rel=1e-6)


def test_the_listing_has_the_set_ups_and_no_false_ellipsoidal_height(job, tmp_path):
    text = listed(job, tmp_path)
    rows = table_in(text, "Set-ups and sections")
    assert (rows["Instrument height"], rows["Target height"]) == (["", "", "5.2500"], ["", "", "6.5000"])
    assert rows["Length"] == ["800.0", "700.0", ""]
    assert "Ellipsoidal h" not in text


def test_the_date_is_that_of_the_adjustment(job, tmp_path):
    def date(solution):
        found = re.search(r"adjusted on (.*) UTC", listed(solution, tmp_path))
        return found and datetime.fromisoformat(found[1]).replace(tzinfo=UTC)

    job.save("result")
    released = bignet.load(FORMAT_1 / "plain")
    assert date(bignet.load("result")) == date(job)
    assert date(released) is None
    for recent in (job, released.update(remove=["m2"], quick=True)):
        assert datetime.now(UTC) - date(recent) < timedelta(hours=1)


def test_an_exported_workbook_is_read_in_the_units_that_it_states(job):
    job.export("result.xlsx")
    rows = bignet.read("result.xlsx", crs=CRS).observations
    assert rows["value"].to_pylist() == pytest.approx([US_FOOT, -1.02 * US_FOOT, 500 * US_FOOT])
    assert rows["sigma"].to_pylist() == pytest.approx([0.01 * US_FOOT, 0.01 * US_FOOT, US_FOOT])


@pytest.mark.parametrize(("value", "unit"), [(500.2, US_FOOT), (470.0, 1)])
def test_one_line_must_fit_closely_to_be_taken_as_feet(value, unit):
    network = bignet.from_tables(CONTROL | {"Elev (ft)": [100, 101]}, SIGHT | {"value": [value]}, crs=CRS)
    assert network.observations["value"].to_pylist() == pytest.approx([value * unit])


def test_bare_heights_in_a_system_of_heights_in_feet_get_a_warning():
    stations = {"id": ["A"], "easting": [957000], "northing": [518000], "orthometric_height": [5280]}
    assert any("read as metres" in text for text in bignet.from_tables(stations, None, crs="EPSG:26954+6360").warnings)


@pytest.mark.parametrize("northing", [6358000, 5500000])
def test_grid_coordinates_named_x_y_z_are_not_taken_as_geocentric(northing):
    with pytest.raises(bignet.InputError, match="name the columns easting, northing"):
        bignet.from_tables({"id": ["A"], "x": [500000], "y": [northing], "z": [10]}, None, crs="EPSG:25832")
