"""DNA and DynaML: files typed out from the format's columns, round trips, and damage."""

import csv
import json

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import RectBivariateSpline

import bignet
from bignet.formats.dynadjust.export import write_stations
from bignet.formats.dynadjust.fields import number
from tests.support import oracle
from tests.support.compare import assert_same_solution
from tests.support.networks import CENTRES, Survey, columns, table

HEADER = "!#=DNA 3.01 {}    01.02.2024       GDA2020    01.01.2020         1\n* A comment\n\n"


def station(name, constraints, kind, first, second, third, rest=""):
    return f"{name:20}{constraints} {kind}{first:>20}{second:>20}{third:>20}{rest}\n"


def line(start, first="", second="", third="", rest=""):
    return f"{start:2}{first:20}{second:20}{third:20}{rest}\n"


def linear(value, sigma="0.002", rest=""):
    return f"{value:>14}{'':14}{sigma:>9}{rest}"


def angular(degrees, minutes, seconds, rest=""):
    return f"{degrees:>17} {minutes:>2}{seconds:>8}{'1.5':>9}{rest}"


def scales(*values, frame="GDA2020"):
    return "".join(f"{value:>10}" for value in values) + f"{frame:>20}{'01.01.2020':>20}"


def numbers(coordinates, matrix, k):
    """The lines of a cluster's member k."""
    own = matrix[3 * k : 3 * k + 3]
    lines = [f"{coordinates[i]:>82}" + "".join(f"{v:20.12e}" for v in own[i, 3 * k : 3 * k + i + 1]) for i in range(3)]
    for at in range(3 * k + 3, len(matrix), 3):
        lines += [" " * 82 + "".join(f"{v:20.12e}" for v in row[at : at + 3]) for row in own]
    return "\n".join(lines) + "\n"


ROOT = np.random.default_rng(0).normal(size=(6, 9))
MATRIX = ROOT @ ROOT.T * 1e-6
STATIONS = (
    station("007", "CFC", "LLH", "-37.3", "145.0030", "10.5", "    A trig point")
    + station("B 2", "CFF", "LLh", "-0.1214", "-0.0001", "20")
    + station("C", "CFF", "UTM", "320000", "5813000", "30", "S55")
    + station("D", "FFF", "UTM", "320000", "5813000", "30", "N32")
    + station("E", "FCF", "XYZ", "-4131186.4", "2897197.7", "-3888283.1")
)
SCALARS = (
    line("A", "007", "B 2", "C", angular("91", "41", "49.5"))
    + line("Z*", "007", "C", "", angular("-0", "12", "14", "  1.500 -0.100"))
    + line("D", "C", "007", "2", angular("0", "0", "0", f"{'15.06.2019':>43}{31:10}{5:10}"))
    + line("D*", "", "", "D", angular("10", "0", "0"))
    + line("D", "", "", "E", angular("20", "30", "0"))
    + line("P", "C", rest=linear("-37.3015"))
    + line("J", "C", rest=angular("145", "0", "36"))
    + "".join(line(letter, "C", "D", rest=linear("123.4567")) for letter in "CELMs")
    + "".join(line(letter, "C", rest=linear("-5")) for letter in "HR")
    + "".join(line(letter, "C", "D", rest=angular("1", "2", "3")) for letter in "BKV")
    + "".join(line(letter, "C", rest=linear("1.0203")) for letter in "IQ")
)
BASELINES = (
    line("X", "007", "C", "2", scales(4, 1, 9, 25)) + numbers(["1", "2", "3"], MATRIX, 0)
    + line("X", "007", "D") + numbers(["4", "5", "-6"], MATRIX, 1)
)  # fmt: skip
POINTS = (
    line("Y", "C", "LLH", "2", scales(2, 1, 1, 3)) + numbers(["-37.30", "145.0030", "3"], MATRIX * 1e-6, 0)
    + line("Y", "D") + numbers(["-37.31", "145.0130", "4"], MATRIX * 1e-6, 1)
)  # fmt: skip
EVERYTHING = SCALARS + BASELINES + POINTS


def write(folder, measurements=EVERYTHING, stations=STATIONS, encoding="utf-8"):
    for ending, text in (("stn", stations), ("msr", measurements)):
        (folder / f"a.{ending}").write_bytes((HEADER.format(ending.upper()) + text).encode(encoding))
    return folder / "a.stn", folder / "a.msr"


def joint(network, rows=slice(None)):
    return oracle.covariance_matrix(network.observations.to_pylist()[rows], pairs(network))


def pairs(network):
    return [{"first_component": None, "second_component": None} | row for row in network.covariances.to_pylist()]


def test_every_coordinate_type_and_constraint(tmp_path):
    network = bignet.read(write(tmp_path)[0])
    a, b, c, d, e = network.stations.to_pylist()
    assert [row["fix"] for row in (a, b, c, d, e)] == ["nu", "n", "e", "", ""]
    assert (a["id"], a["lat"], a["h"], a["orthometric_height"], a["description"]) == (
        "007",
        -37.5,
        None,
        10.5,
        "A trig point",
    )
    assert [b["lat"], b["lon"], b["h"]] == pytest.approx([-734 / 3600, -1 / 3600, 20], abs=1e-14)
    for row, code in ((c, 7855), (d, 25832)):
        expected = pyproj.Proj(code)(320000, 5813000, inverse=True)
        assert [row["lon"], row["lat"]] == pytest.approx(expected, abs=1e-12)
    assert network.observations.select(["type", "from", "value"]).to_pylist() == [
        {"type": "geocentric_y", "from": "E", "value": e["y"]}
    ]


def test_utm_without_a_frame_is_reported(tmp_path):
    (tmp_path / "a.stn").write_text(STATIONS)
    assert "read on GRS80" in bignet.read(tmp_path / "a.stn").warnings[0]


def test_every_scalar_type(tmp_path):
    rows = bignet.read(write(tmp_path, SCALARS)[1]).observations.to_pylist()
    assert [row["type"] for row in rows] == [
        *("angle", "vertical_angle", "direction", "direction", "direction", "latitude", "astronomic_longitude"),
        *("chord_distance", "ellipsoid_distance", "level", "sea_level_distance", "slope_distance", "height"),
        *("ellipsoid_height", "geodetic_azimuth", "azimuth", "zenith", "astronomic_latitude", "longitude"),
    ]
    expected = [91 + 2509.5 / 3600, -734 / 3600, 0, 10, 20.5, -37.5 - 15 / 3600, 145.01, *[123.4567] * 5, -5, -5]
    assert [row["value"] for row in rows] == pytest.approx(expected + [3723 / 3600] * 5, abs=1e-13)
    assert [rows[0][key] for key in ("id", "from", "back", "to")] == ["a.msr:4", "007", "B 2", "C"]
    assert [rows[1][key] for key in ("hi", "ht", "sigma")] == [1.5, -0.1, 1.5]
    assert [(row["to"], row["enabled"]) for row in rows[1:5]] == [
        ("C", False),
        ("007", True),
        ("D", False),
        ("E", True),
    ]
    assert len({(row["from"], row["set"], row["epoch"]) for row in rows[2:5]}) == 1
    assert (rows[2]["id"], rows[2]["epoch"]) == ("31", pytest.approx(2019 + 165 / 365))


def test_scales_multiply_the_variances_north_east_and_up(tmp_path):
    found = joint(bignet.read(*write(tmp_path, BASELINES)), slice(1, None))
    axes = np.kron(np.eye(2), oracle.axes(-37.5, 145 + 30 / 3600))
    roots = 2 * np.tile([3, 1, 5], 2)
    assert_allclose(axes @ found @ axes.T, axes @ MATRIX @ axes.T * np.outer(roots, roots), rtol=1e-9)


def test_a_geographic_cluster_observes_latitude_longitude_and_orthometric_height(tmp_path):
    network = bignet.read(write(tmp_path, POINTS)[1])
    assert network.observations["type"].to_pylist() == ["latitude", "longitude", "height"] * 2
    assert network.observations["value"].to_pylist()[:3] == pytest.approx([-37.5, 145 + 30 / 3600, 3])
    roots = np.tile([206264.80624709636, 206264.80624709636, 3**0.5], 2)
    assert_allclose(joint(network), 2e-6 * MATRIX * np.outer(roots, roots), rtol=1e-11)


@pytest.mark.parametrize(("header", "name", "width", "scale"), [("", 10, 11, 14), ("!#=DNA 3.00 MSR\n", 20, 14, 7)])
def test_older_versions_have_their_own_columns(tmp_path, header, name, width, scale):
    names = f"{'A':{name}}{'B':{name}}{'':{name}}"
    angle = f"{90:4}{30:4}{36.0:6}" if name == 10 else f"{90:4}{30:2}{36.0:8}"
    text = f"V {names}{'':14}{angle}{2:9}{1.5:7}{1.25:7}\nG {names}{4:{scale}}\n"
    for value, terms in ((1, [1e-6]), (2, [0, 4e-6]), (3, [0, 0, 9e-6])):
        text += " " * (2 + 3 * name) + f"{value:14.4f}" + "".join(f"{term:{width}.4e}" for term in terms) + "\n"
    (tmp_path / "old.msr").write_text(header + text)
    zenith, baseline = bignet.read(tmp_path / "old.msr").observations.to_pylist()
    assert [zenith[key] for key in ("value", "sigma", "hi", "ht")] == [90.51, 2, 1.5, 1.25]
    assert [baseline[key] for key in ("dx", "dz", "cxx", "czz")] == pytest.approx([1, 3, 4e-6, 36e-6])


@pytest.mark.parametrize(
    ("text", "heights"),
    [("   1.545  0.125", [1.545, 0.125]), ("   1.545", [1.545, None]), ("          0.125", [None, 0.125]),
     ("1.23456-0.1234", [1.23456, -0.1234]), ("1.234561.23456", [1.23456, 1.23456])],
)  # fmt: skip
def test_heights_that_touch_or_stand_a_column_late_are_read_whole(tmp_path, text, heights):
    network = bignet.read(write(tmp_path, line("S", "C", "D", rest=linear("5", rest=text)))[1])
    assert [network.observations.to_pylist()[0].get(key) for key in ("hi", "ht")] == heights
    assert not network.warnings


def test_flags_and_ids_on_the_lines_of_numbers_and_repeated_free_stations_are_accepted(tmp_path):
    lines = BASELINES.splitlines()
    marked = "".join(f"{text[0]}*{text[2:]:140}{k}\n" for k, text in enumerate(lines))
    network = bignet.read(*write(tmp_path, marked, STATIONS + station("007", "FFF", "LLH", "1", "2", "3")))
    assert network.observations.select(["id", "enabled"]).to_pydict() == {
        "id": ["E:y", "0", "7"],
        "enabled": [True, False, False],
    }
    assert network.stations["lat"][0].as_py() == -37.5
    assert [notice.kind for notice in network.notices] == [
        "ignored_value",
        "repeated_station",
        "differs_from_dynadjust",
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1250", "bytes"])
def test_accents_are_read_whether_columns_count_bytes_or_characters(tmp_path, encoding):
    name = "Žďár" + " " * (1 if encoding == "bytes" else 4)
    texts = (text.replace("007     ", name).replace("\n", "\r\n") for text in (EVERYTHING, STATIONS))
    found = bignet.read(*write(tmp_path, *texts, encoding.replace("bytes", "utf-8")), encoding="cp1250")
    assert found.stations["id"][0].as_py() == found.observations["from"][1].as_py() == "Žďár"
    assert_allclose(*(columns(own.observations, "value") for own in (found, bignet.read(*write(tmp_path)))))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("A 007", "W 007", r"a\.msr, row 4: must begin with a measurement type"),
        ("91 41", "91 61", "row 4: 91 61 49.5 is not an angle"),
        ("-37.3015", "-37.6015", "row 9: -37.6015 is not an angle in packed"),
        ("      123.4567 ", "       123.4567", "the value runs past its column 76"),
        ("  0.002\n", "  0.0025\n", "the standard deviation runs past its column 99"),
        ("123.4567", "123,4567", "measurement must be a number, not '123,4567'"),
        ("007                 2", "007                 3", "row 6: states a count of 3, but 2 follow"),
        ("C                   2 ", "C                   9999", "2,000 members at most"),
        ("  25  ", " -25  ", "scale must not be negative"),
        ("CFC LLH", "CFC llh", r"a\.stn, row 4: the coordinate type must be"),
        ("CFC", "CXC", "three letters C or F"),
        ("N32", "32S", "the zone must be"),
    ],
)
def test_a_fault_names_its_file_line_and_cause(tmp_path, old, new, cause):
    with pytest.raises(bignet.InputError, match=cause):
        bignet.read(*write(tmp_path, EVERYTHING.replace(old, new, 1), STATIONS.replace(old, new, 1)))


def test_pasted_blanks_and_decomposed_accents_name_the_same_station(tmp_path):
    stations = STATIONS.replace("007   ", "e\u0301\0  ").replace("B 2", "B\xa02")
    network = bignet.read(*write(tmp_path, EVERYTHING.replace("007 ", "é  "), stations))
    assert network.stations["id"].to_pylist()[:2] == ["é", "B 2"]
    assert network._tables.stations.listed.all()
    (tmp_path / "a.msr").write_text("")
    with pytest.raises(bignet.InputError, match=r"a\.msr: is empty"):
        bignet.read(tmp_path / "a.msr")


def test_dynaml_as_the_schema_orders_it_and_what_it_does_not_know(tmp_path):
    reading = "<Value>{}</Value><StdDev>2</StdDev>".format
    (tmp_path / "a.xml").write_text(
        '<DnaXmlFormat type="Measurement File" referenceframe="ITRF1997" epoch="02.07.2000"><DnaMeasurement>'
        f"<Type>D</Type><Source>A &amp; B</Source><Ignore/><First>1</First><Second>2</Second>{reading('0.3')}"
        f"<Total>1</Total><Directions><Ignore>*</Ignore><Target>3</Target>{reading('10.0036')}</Directions>"
        "<Weather><Value>3</Value></Weather></DnaMeasurement></DnaXmlFormat>"
    )
    network = bignet.read(tmp_path / "a.xml")
    assert [
        [row[key] for key in ("from", "to", "value", "group", "enabled")] for row in network.observations.to_pylist()
    ] == [
        ["1", "2", 0.5, "A & B", True],
        ["1", "3", 10.01, "A & B", False],
    ]
    assert network._tables.reference == {"frame": "ITRF97", "crs": "EPSG:7908", "epoch": 2000.5}
    assert "1 element <Weather>" in network.warnings[0]


def assert_same_network(found, expected, labels=("id", "set")):
    def rows(table):
        kept = [{key: value for key, value in row.items() if value is not None} for row in table.to_pylist()]
        return sorted(kept, key=lambda row: row["id"]) if "id" in labels else kept

    for a, b in zip(rows(found.stations), rows(expected.stations), strict=True):
        assert a == pytest.approx(
            b | ({"geoid": pytest.approx(b["geoid"], abs=1e-6)} if "geoid" in b else {}), abs=1e-12
        )
    ours, theirs = rows(found.observations), rows(expected.observations)
    matrices = [oracle.covariance_matrix(own, pairs(network)) for own, network in ((ours, found), (theirs, expected))]
    assert_allclose(*matrices, rtol=1e-11)
    for a, b in zip(ours, theirs, strict=True):
        for key in {"id", "set"} - set(labels):
            a[key] = b[key] = ""
        assert a == {key: pytest.approx(v, rel=1e-12, abs=1e-12) if type(v) is float else v for key, v in b.items()}


@pytest.mark.parametrize("name", ["out.stn", "out.xml", "out.csv", "out"])
def test_convert_keeps_every_type(tmp_path, run, name):
    paths = write(tmp_path, EVERYTHING.replace("GDA2020", "  GDA94"))
    status, out, _ = run("convert", *paths, "--out", tmp_path / name)
    assert (status, "5 stations, 28 observations" in out) == (0, True)
    assert_same_network(bignet.read(*sorted(tmp_path.glob("out*"))), bignet.read(*paths), labels=())
    status, _, error = run("convert", *paths, "--out", tmp_path / name)
    assert (status, "already exists, and a network is never replaced" in error) == (2, True)


def random_network(seed, centre):
    survey = Survey(seed, 5, centre)
    names = survey.names
    baselines = [survey.observe("gnss", names[k - 1], names[k], hi=0.0, ht=0.0) for k in range(5)]
    survey.observe_at_random(
        [kind for kind in oracle.OBSERVES if kind not in ("gnss", "position", "horizontal_distance")] * 2
    )
    points = [survey.observe("position", name, hi=0.0) for name in names[:2]]
    rows = survey.rows(
        {"S0": "enu", "S1": "n", "S2": "eu"}, survey.correlate(baselines[1:4]) + survey.correlate(points)
    )
    for k, row in enumerate(rows.observations):
        row |= {"hi": None, "ht": None} if row["type"] in oracle.VECTORS else {}
        row |= {"id": str(k)} if k % 3 and k > 4 and row["type"] != "position" else {}
        row |= {
            "enabled": k == 0 or row["type"] in oracle.VECTORS or survey.rng.random() > 0.2,
            "group": "<a & é>" * (k % 2) or None,
        }
    return rows


@pytest.mark.parametrize("format", ["dna", "dynaml"])
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), centre=st.sampled_from(CENTRES))
def test_a_round_trip_loses_nothing(tmp_path_factory, format, seed, centre):
    network, folder = random_network(seed, centre).network(), tmp_path_factory.mktemp("trip")
    network.save(folder, format=format)
    again = bignet.read(folder)
    assert_same_network(again, network)
    assert_same_solution(bignet.adjust(again), bignet.adjust(network))


def test_an_edited_field_outranks_its_comment(tmp_path):
    rows = [{"type": "level", "from": "A", "to": "B", "value": 1 / 3, "sigma": 0.002}]
    bignet.from_tables(None, table(rows)).save(tmp_path / "a.msr")
    assert bignet.read(tmp_path / "a.msr").observations["value"].to_pylist() == [1 / 3]
    (tmp_path / "a.msr").write_text((tmp_path / "a.msr").read_text().replace("0.333333333333 ", "0.500000000000 "))
    assert bignet.read(tmp_path / "a.msr").observations["value"].to_pylist() == [0.5]
    (tmp_path / "a.msr").write_text((tmp_path / "a.msr").read_text().replace('"value"', '"valve"'))
    with pytest.raises(bignet.InputError, match="row 3: its bignet comments are damaged"):
        bignet.read(tmp_path / "a.msr")


@settings(max_examples=200)
@given(value=st.floats(-1e9, 1e9) | st.floats(-1e-3, 1e-3), width=st.sampled_from([9, 14, 19, 20]))
def test_a_number_fits_its_field(value, width):
    assert len(number(value, width)) <= width
    assert float(number(value, width)) == pytest.approx(value, rel=10.0 ** (8 - width), abs=1e-300)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"type": "horizontal_distance", "value": 5.0, "sigma": 1.0}, "the type horizontal_distance"),
        ({"hi": 1.5}, "antenna heights"),
        ({"enabled": False}, "switched off in part"),
        ({"to": "a name that is far too long"}, "20 bytes at most"),
    ],
)
def test_what_the_format_cannot_hold_is_refused(tmp_path, change, cause):
    rows = random_network(1, CENTRES[0])
    rows.observations[0 if "type" in change else 1] |= change
    with pytest.raises(bignet.InputError, match=cause):
        rows.network().save(tmp_path / "a.stn")
    assert not list(tmp_path.iterdir())


def test_adjusted_stations_are_written(tmp_path):
    solution = random_network(2, CENTRES[1]).adjust()
    write_stations(solution.stations, {"frame": "ITRF2014", "epoch": 2020.5}, tmp_path / "a.stn")
    found = bignet.read(tmp_path / "a.stn")
    assert found.stations["fix"].to_pylist() == solution.stations["fix"].to_pylist()
    assert_allclose(*(columns(own.stations, "lat", "lon", "h") for own in (found, solution)), rtol=0, atol=1e-12)
    assert found._tables.reference == {"frame": "ITRF2014", "crs": "EPSG:7912", "epoch": 2020.5}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    bignet.read(*write(folder)).save(folder / "a.xml")
    random_network(1, CENTRES[0]).network().save(folder / "b.stn")
    return folder


PIECES = st.binary(max_size=3) | st.sampled_from(
    [b"\n", b"*", b"-", b"1e999", b"1e300", b"nan", b"0", b"X", b"D", "é".encode()]
)


@pytest.mark.parametrize("name", ["a.stn", "a.msr", "a.xml", "b.msr", "b.geo"])
@settings(max_examples=40)
@given(data=st.data())
def test_damage_gives_a_typed_error_or_a_network(samples, name, data):
    lines = (samples / name).read_bytes().splitlines(keepends=True)
    for _ in range(data.draw(st.integers(1, 3))):
        i, how = data.draw(st.integers(0, len(lines) - 1)), data.draw(st.sampled_from("rrridtc"))
        at, piece = data.draw(st.integers(0, len(lines[i]))), data.draw(PIECES)
        edits = {"r": lines[i][:at] + piece + lines[i][at + len(piece) :], "i": lines[i][:at] + piece + lines[i][at:]}
        lines[i] = edits.get(how, lines[i] * 2 if how == "t" else lines[i][:at] * (how == "c"))
        lines = lines[: i + 1] if how == "c" else lines
    path = samples / f"damaged{name[1:]}"
    path.write_bytes(b"".join(lines))
    try:
        network = bignet.read(path, *([samples / "b.stn", samples / "b.msr"] * name.endswith("geo")))
    except bignet.InputError as error:
        assert error.faults  # noqa: PT017
    else:
        assert len(network.observations) < 60


@pytest.mark.parametrize(("name", "metres"), [("dna-gnss", 3e-4), ("dna-urban", 1e-3), ("dynaml-urban", 1e-3)])
def test_dynadjusts_samples_agree_once_its_geoid_heights_are_allowed_for(reference, name, metres):
    """DynAdjust's urban geoid is 1.4 mm high at the station that holds the heights; see docs/dynadjust.md."""
    folder = reference / "cases" / name
    case = json.loads((folder / "case.json").read_text())
    options = {"geoid": next(folder.glob("*.gsb")), "frame": "GDA2020" if "--frame" in case["options"] else None}
    solution = bignet.adjust(bignet.read(*(folder / file for file in case["inputs"]), **options))
    assert (solution.summary["dof"], solution.summary["vtpv"]) == (case["dof"], pytest.approx(case["vtpv"], rel=0.005))
    expected = {row["id"]: row for row in csv.DictReader((folder / "expected.csv").read_text().splitlines())}
    for row in solution.stations.to_pylist():
        apart = oracle.axes(row["lat"], row["lon"]) @ [float(expected[row["id"]][k]) - row[k] for k in "xyz"]
        assert_allclose(apart, [0, 0, 0.00136 * name.endswith("urban")], atol=metres)
        for sigma in (column for column, text in expected[row["id"]].items() if column.startswith("sd_") and text):
            assert row[sigma] == pytest.approx(float(expected[row["id"]][sigma]), rel=1e-3)


def test_the_urban_geoid_matches_a_spline_where_dynadjusts_does_not(reference):
    folder = reference / "cases" / "dna-urban"
    nodes = np.fromfile(folder / "urban-network-geoid.gsb", "<f4", 80, offset=352)[::4].reshape(5, 4).astype(float)
    network = bignet.read(folder / "urban-network.stn", geoid=folder / "urban-network-geoid.gsb")
    held = next(row for row in network.stations.to_pylist() if row["id"] == "2215")
    row, column = (held["lat"] * 3600 + 136200) / 60, (521940 - held["lon"] * 3600) / 60
    assert held["geoid"] == pytest.approx(RectBivariateSpline(range(5), range(4), nodes)(row, column).item(), abs=1e-4)
