"""The names, units and empty cells of tables as people have them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bignet
from tests.support.mutation import mutated, read_or_refused
from tests.support.networks import Survey, columns
from tests.support.surveying import CRS, US_FOOT, refusal

LEVELS = "type,from,to,value,sigma\nlevel,BM1,A,1.000,0.001\nlevel,A,B,1.000,0.001\nlevel,B,BM1,-2.001,0.001\n"
CONTROL = "Point,East,North,Elev,Fixed\nCP1,3140000,1700000,5280,yes\nCP2,3141500,1700200,5291.5,N\n"
SIGHTS = "Type,Station,Target,Value,StdDev\nHz,CP1,CP2,10,2\nSD,CP1,CP2,1513.7,0.0066\ndH,CP1,CP2,11.5,0.003\n"
BOOK = "Station,Target,HI,Hz I,Hz II,V,SD,dH,sd Hz\nA,B,1.5,10 00 02,190 00 00,88,100,3.4,2\nA,C,1.5,50 00 00,,,,,2\n"


@pytest.fixture
def files(tmp_path):
    def write(**tables):
        for name, text in tables.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return tmp_path

    return write


def kinds(network):
    return [notice.kind for notice in network.notices]


def test_usual_names_are_read_and_each_guess_is_reported(files):
    network = bignet.read(files(Control=CONTROL, Obs=SIGHTS), crs=CRS, length_unit="usft")
    assert network.observations["type"].to_pylist() == ["direction", "slope_distance", "level"]
    assert network.stations["fix"].to_pylist() == ["enu", ""]
    assert network.stations["orthometric_height"].to_pylist() == pytest.approx([5280 * US_FOOT, 5291.5 * US_FOOT])
    text = " ".join(network.warnings)
    for guess in (
        "Control.csv as stations",
        "'Elev' as orthometric_height",
        "'Station' as from",
        "'sd' as slope_distance",
    ):
        assert guess in text


def test_own_names_outrank_usual_ones(files):
    network = bignet.read(files(stations="id,Name,h,Elev,lat,lon,East\nA,x,1,2,3,4,5\n"))
    assert network.stations.select(["id", "h", "lat"]).to_pylist() == [{"id": "A", "h": 1, "lat": 3}]
    assert kinds(network) == ["ignored_column"] * 3


def test_the_file_of_options_maps_the_rest(files, tmp_path):
    folder = files(a="Pkt;Höhe;fest;Notiz\nA;100;u;x\nB;;;\n", b="Art;von;nach;Wert;m0\nNiv;A;B;1,5;2\n")
    text = refusal(folder)
    assert "The names found are: Pkt, Höhe, fest, Notiz. Expected: stations have id" in text
    (config := tmp_path / "job.toml").write_text(
        '[columns]\nPkt = "id"\n"Höhe" = "h"\nfest = "fix"\nNotiz = ""\nArt = "type"\nvon = "from"\nnach = "to"\n'
        'Wert = "value"\nm0 = "sigma (mm)"\n[types]\nNiv = "level"\n'
    )
    solution = bignet.adjust(folder, config=config)
    assert solution.stations["h"].to_pylist() == pytest.approx([100, 101.5])
    assert solution.observations["sigma"].to_pylist() == [0.002]
    assert not {"guessed_column", "guessed_type", "ignored_column"} & set(kinds(solution))
    assert "your name goes on the left" in refusal(folder, columns={"id": "Pkt"})


@pytest.mark.parametrize(
    ("header", "row", "h", "warned"),
    [
        ("id,H,geoid", "100,47.2", 147.2, True),
        ("id,h\uff08mm\uff09,geoid", "100000,47.2", 100, False),
        ("ID,H (m),GEOID", "100,47.2", 147.2, True),
        ("id,h,geoid", "100,47.2", 100, False),
        ("id,lat,lon,H,geoid", "1,2,100,47.2", 147.2, True),
        ("ID,LAT,LON,H,GEOID", "1,2,100,47.2", 100, True),
        ("id,h,H,geoid", "147.2,100,47.2", 147.2, True),
    ],
)
def test_a_capital_h_is_never_silently_ellipsoidal(files, header, row, h, warned):
    network = bignet.read(files(stations=f"{header}\nA,{row}\n"))
    assert network.stations["h"].to_pylist() == pytest.approx([h])
    assert any("'H'" in warning for warning in network.warnings) == warned


def test_yes_holds_what_the_row_gives_and_a_flat_network_takes_grid_names(files):
    folder = files(stations="Point,E,N,RL,Fixed\nA,1,2,3,Y\nB,4,5,,Y\nC,,,6,Y\nD,7,8,9,N\n")
    stations = bignet.read(folder, crs="local:ne").stations
    assert stations["fix"].to_pylist() == ["enu", "en", "u", ""]
    assert columns(stations, "x", "y", "z")[0].tolist() == [2, 1, 3]


def test_a_row_of_a_field_book_is_several_observations(files):
    network = bignet.read(files(observations=BOOK))
    found = {
        row["id"].partition(":")[2]: (row["value"], row["sigma"], row["hi"]) for row in network.observations.to_pylist()
    }
    assert [name[0] for name in found] == list("222223")
    assert found == {
        "2:direction_1": (pytest.approx(10 + 2 / 3600), 2, 1.5),
        "3:direction_1": (50, 2, 1.5),
        "2:direction_2": (10, 2, 1.5),
        "2:zenith": (88, None, 1.5),
        "2:slope_distance": (100, None, 1.5),
        "2:level": (3.4, None, None),
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("From,To,dH,SD\nA,B,1,0.002\n", "may be a slope_distance or a sigma"),
        ("From,To,Hz,Dist\nA,B,1,100\n", "does not say which distance"),
        ("From,To,Hz,SD,sigma\nA,B,1,100,2\n", "one sigma cannot serve"),
        ("type,from,to,value,sigma\nDistance,A,B,1,1\n", "say whether it is a slope_distance"),
        ("type,from,to,value,sigma\nlevel,A,B,1 ft,1\n", "write usft"),
        ("type,from,to,value,sigma\nlevel,A,B,1 yd,1\n", "the units are m, cm, mm, km, usft"),
        ("type,from,to,value,sigma\nazimuth,A,B,N 91 E,1\n", "90° at most"),
        ("type,from,to,value,sigma\ndirection,A,B,N 45 E,1\n", "only an azimuth or a bearing"),
    ],
)
def test_what_is_ambiguous_is_refused(files, text, cause):
    assert cause in refusal(files(observations=text))


@pytest.mark.parametrize(
    ("cell", "options", "metres"),
    [
        ("1000 usft", {}, 1000 * US_FOOT),
        ("1000 US ft", {}, 1000 * US_FOOT),
        ("1000 ift", {"crs": CRS}, 304.8),
        ("1000 ft", {"crs": CRS}, 1000 * US_FOOT),
        ("1000 ft", {"crs": "EPSG:2222"}, 304.8),
        ("1000 ft", {"length_unit": "ift"}, 304.8),
        ("1000", {"length_unit": "usft"}, 1000 * US_FOOT),
        ("1000 m", {"length_unit": "usft", "crs": CRS}, 1000),
    ],
)
def test_feet(cell, options, metres):
    rows = {"type": ["slope_distance"], "from": ["A"], "to": ["B"], "value": [cell], "sigma": ["1 mm"]}
    assert bignet.from_tables(None, rows, **options).observations["value"][0].as_py() == pytest.approx(
        metres, abs=1e-10
    )


@pytest.mark.parametrize(
    ("unit", "size", "crs"), [("m", 1, CRS), ("ift", 0.3048, CRS), ("U.S. survey feet", US_FOOT, "EPSG:26954")]
)
def test_a_stated_unit_outranks_the_projections(unit, size, crs):
    grid = np.array([[3140000.0], [1700000.0]])
    expected = bignet.from_tables({"id": ["A"], "easting": grid[0], "northing": grid[1]}, None, crs=CRS).stations
    east, north = grid * US_FOOT / size
    found = bignet.from_tables({"id": ["A"], f"easting ({unit})": east, f"northing ({unit})": north}, None, crs=crs)
    np.testing.assert_allclose(
        columns(found.stations, "lat", "lon"), columns(expected, "lat", "lon"), atol=2e-9, rtol=0
    )


@pytest.mark.parametrize(
    ("distance", "unit", "said"), [(1513.7, US_FOOT, "read in usft"), (461.38, 1, "read as metres")]
)
def test_bare_lengths_on_a_grid_in_feet_follow_the_coordinates(files, distance, unit, said):
    network = bignet.read(files(stations=CONTROL, observations=SIGHTS.replace("1513.7", str(distance))), crs=CRS)
    assert network.observations["value"].to_pylist() == pytest.approx([10, distance * unit, 11.5 * unit])
    assert network.observations["sigma"].to_pylist() == pytest.approx([2, 0.0066 * unit, 0.003 * unit])
    assert [said in notice.text for notice in network.notices if notice.kind == "assumed_unit"] == [True]


def test_a_converted_job_is_in_metres_and_remembers_its_units(files, tmp_path):
    network = bignet.read(files(stations=CONTROL, observations=SIGHTS), crs=CRS)
    network.save(tmp_path / "saved", format="csv")
    again = bignet.read(tmp_path / "saved", length_unit="usft", angle_unit="gon")
    assert (again.observations, again.warnings) == (network.observations, ())
    assert again._tables.reference["units"] == {"length": "usft"}


@pytest.mark.parametrize(
    ("cell", "unit", "degrees"),
    [
        ("N 23 57 45 E", None, 23.9625),
        ("S23°57'45\"E", None, 156.0375),
        ("S23-57-45W", None, 203.9625),
        ("n 23.9625 w", None, 336.0375),
        ("N23.5745W", "dd.mmss", 336.0375),
        ("100", "gon", 90),
    ],
)
def test_quadrant_bearings_and_the_unit_of_bare_angles(cell, unit, degrees):
    rows = {"type": ["azimuth"], "from": ["A"], "to": ["B"], "value": [cell], "sigma": ['2"']}
    assert bignet.from_tables(None, rows, angle_unit=unit).observations["value"][0].as_py() == pytest.approx(degrees)


def test_section_lengths_weigh_levelling_without_positions_or_sigmas(files, run):
    folder = files(
        stations="id,h,fix\nBM1,100,u\nN1,,\nN2,,\n",
        observations="From,To,dH,Dist km\nBM1,N1,1.234,2\nN1,N2,2.111,0.5\nN2,BM1,-3.351,4.5\n",
    )
    solution = bignet.adjust(bignet.read(folder), weights=[{"type": "level", "root_km": 0.002}])
    assert solution.stations["h"].to_pylist() == pytest.approx([100, 101.23571, 103.34714], abs=5e-6)
    assert solution.summary["vtpv"] == pytest.approx(36 / 28)
    (loop,) = bignet.loops(folder, level_tolerance=2).loops.to_pylist()
    assert (loop["tolerance"], loop["exceeded"], loop["sigma"]) == (pytest.approx(0.002 * 7**0.5), True, None)
    assert "1 out of tolerance\n" in run("loops", folder, "--level-tolerance", 2)[1]
    with pytest.raises(bignet.InputError, match="give --level-tolerance"):
        bignet.loops(folder)
    assert "no weight model gives one" in refusal(folder, weights=[{"type": "level", "centring": 0.001}])


def test_a_model_gives_the_same_result_whether_or_not_rows_have_sigmas():
    rows = Survey(1, 4).observe_all("gnss", "direction", "slope_distance").rows()
    weights = [
        {"type": kind, "constant": size} for kind, size in (("gnss", 0.01), ("direction", 2), ("slope_distance", 0.002))
    ]
    bare = [{key: value for key, value in row.items() if key != "sigma" and key[0] != "c"} for row in rows.observations]
    unplaced = [row if row.get("fix") else {"id": row["id"]} for row in rows.stations]
    stated, modelled = (
        rows._replace(stations=unplaced, observations=own).adjust(weights=weights) for own in (rows.observations, bare)
    )
    assert modelled.summary["vtpv"] == pytest.approx(stated.summary["vtpv"], rel=1e-5)
    campaign = bignet.from_tables(
        None, {"type": ["slope_distance", "level"], "from": ["S0"] * 2, "to": ["S1"] * 2, "value": [1, 1]}
    )
    with pytest.raises(bignet.InputError, match=r"row 2 \(level\) needs it"):
        modelled.update(campaign)


@pytest.mark.parametrize("form", ["csv", "parquet", "dict"])
def test_nan_is_an_empty_cell_where_one_may_be_empty(tmp_path, form):
    nan = float("nan")
    stations = {"id": ["A", "B"], "lat": [48, nan], "lon": [11, nan], "h": [100, nan], "fix": ["u", nan]}
    levels = {"type": ["level", "height"], "from": ["A", "B"], "to": ["B", nan], "value": [1, 101], "sigma": [1, 1]}
    levels |= {name: [nan, nan] for name in ("id", "back", "hi", "length", "set", "enabled", "epoch", "dx")}
    for name, own in (("stations", stations), ("observations", levels)):
        if form == "csv":
            pd.DataFrame(own).to_csv(tmp_path / f"{name}.csv", index=False, na_rep="NaN")
        else:
            arrays = {key: pa.array(cells, from_pandas=isinstance(cells[0], str)) for key, cells in own.items()}
            pq.write_table(pa.table(arrays), tmp_path / f"{name}.parquet")
    network = bignet.from_tables(stations, levels) if form == "dict" else bignet.read(tmp_path)
    assert not network.warnings
    assert bignet.adjust(network).stations["h"].to_pylist() == pytest.approx([100, 101])


def test_eastings_in_single_precision_get_a_warning():
    grid = {"id": ["A"], "easting": np.float32([507000.1]), "northing": np.float32([5538000.1])}
    assert kinds(bignet.from_tables(grid, None, crs="EPSG:25832")) == ["single_precision"] * 2


def test_limits_of_csv_name_the_row(files, monkeypatch):
    assert "row 1: is not Parquet" in (text := refusal(files(stations="id,lat,lon,h," + "x" * 100_000 + "\n")))
    assert "65,536 characters" in text
    monkeypatch.setattr("bignet.formats.csv._BLOCK_BYTES", 1 << 20)
    assert "row 3: reaches the limit for a row" in refusal(files(stations="id,h\nA,1\n" + "B" * 3_000_000 + ",1\n"))


def test_a_row_of_sums_gets_a_warning(files):
    assert kinds(bignet.read(files(stations="id,h\nA,1\nB,2\nTotal,3\n"))) == ["total_row"]


def test_a_folder_may_have_litter(files):
    (files(observations=LEVELS) / "._observations.csv").touch()
    assert not bignet.read(files()).warnings


@pytest.mark.parametrize("text", [CONTROL, SIGHTS, BOOK])
def test_damage_gives_a_typed_error_or_a_network(tmp_path, text):
    def outcome(seed):
        (tmp_path / "a.csv").write_bytes(mutated(text.encode(), seed))
        return read_or_refused(tmp_path / "a.csv", crs="local")

    assert set(map(outcome, range(20))) == {True, False}
