"""The same network in every form gives the same result, and bad input gets its file, row and cause."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bignet
from bignet.network.names import NameIndex
from tests.support.compare import assert_same_solution
from tests.support.networks import Rows, Survey, mixed_network, table

STATIONS = "id,lat,lon,h,fix\n007,48.0,11.0,100.0,u\n7,,,,\nŽďár 1,,,,\n"
LEVELS = "id,type,from,to,value,sigma\na,level,007,7,1.5,0.002\nb,level,7,Žďár 1,-0.25,0.002\n"


def write_csv(folder, change=lambda text: text, encoding="utf-8"):
    for name, text in (("stations", STATIONS), ("observations", LEVELS)):
        (folder / f"{name}.csv").write_bytes(change(text).encode(encoding))
    return folder


def faults_of(source):
    with pytest.raises(bignet.InputError) as caught:
        bignet.adjust(source)
    return caught.value


@pytest.mark.parametrize("ending", [".parquet", ".csv"])
def test_files_give_what_tables_give(tmp_path, ending):
    rows = mixed_network(1)
    folder = rows.write(tmp_path / "network", ending)
    for source in (bignet.read(folder), bignet.read(*sorted(folder.iterdir()))):
        assert bignet.adjust(source).stations == rows.adjust().stations


def test_data_frames_with_integer_and_categorical_columns_are_read():
    stations = pd.DataFrame({"ID": [1, 2], "h": [10, np.nan], "fix": ["U", None]})
    observations = pd.DataFrame({"type": pd.Categorical(["Level"]), "from": [1], "to": [2.0], "value": 2, "sigma": 1})
    found = bignet.adjust(bignet.from_tables(stations, observations)).stations
    assert found["id"].to_pylist() == ["1", "2"]
    assert found["h"].to_pylist() == pytest.approx([10, 12])


def test_an_index_that_pandas_stores_as_a_range_is_a_column(tmp_path):
    pd.DataFrame({"h": [1.0, 2.0, 3.0]}, pd.RangeIndex(5, 11, 2, name="id")).to_parquet(tmp_path / "stations.parquet")
    assert bignet.read(tmp_path).stations["id"].to_pylist() == ["5", "7", "9"]


def test_a_plan_needs_no_values():
    tables = {"id": ["A", "B"]}, {"type": ["level"], "from": ["A"], "to": ["B"], "sigma": [0.001]}
    assert "value" not in bignet.from_tables(*tables, plan=True).observations.column_names
    with pytest.raises(bignet.InputError, match="'value' is missing"):
        bignet.from_tables(*tables)


def test_an_id_that_lost_its_zeros_or_case_gets_a_hint():
    observations = {"type": ["level"], "from": ["7"], "to": ["p1"], "value": [1], "sigma": [1]}
    text = str(faults_of(bignet.from_tables({"id": ["007", "P 1"]}, observations)))
    assert "did you mean '007'?" in text
    assert "did you mean 'P 1'?" in text


def test_parts_are_read_in_batches_and_in_their_natural_order(tmp_path, monkeypatch):
    monkeypatch.setattr("bignet.formats.parquet.BATCH_ROWS", 2)
    rows = mixed_network(2)
    folder = rows._replace(observations=[]).write(tmp_path / "network")
    (folder / "observations").mkdir()
    (folder / "observations" / "_SUCCESS").touch()
    for k in range(0, len(rows.observations), 3):
        pq.write_table(table(rows.observations[k : k + 3]), folder / "observations" / f"part-{k}.parquet")
    assert bignet.adjust(folder).observations == rows.adjust().observations


def test_a_partitioned_dataset_keeps_its_partition_column(tmp_path):
    rows = mixed_network(3)
    folder = rows._replace(observations=[]).write(tmp_path / "network")
    pq.write_to_dataset(table(rows.observations), folder / "observations", partition_cols=["type"])
    assert_same_solution(bignet.adjust(folder), rows.adjust())


def test_a_saved_network_is_read_as_the_same(tmp_path):
    rows = mixed_network(4)
    rows.stations[-1]["sigma_u"] = 0.5
    rows.network().save(tmp_path / "network")
    assert bignet.adjust(tmp_path / "network").observations == rows.adjust().observations


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text, "utf-8-sig"),
        (lambda text: text.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (lambda text: text.replace(",", ";").replace(".", ","), "utf-8"),
        (lambda text: "Survey of 2026\n\n" + text.replace(",", " , ").replace("\n", "\n\n") + ",,\n", "utf-8"),
        (lambda text: text.replace("id,", "ID,").replace("level", "LEVEL").replace("-", "−"), "utf-8"),
        (lambda text: text, "cp1250"),
    ],
)
def test_csv_is_read_as_people_save_it(tmp_path, change, encoding):
    found = bignet.adjust(bignet.read(write_csv(tmp_path, change, encoding), encoding="cp1250")).stations
    assert found["id"].to_pylist() == ["007", "7", "Žďár 1"]
    assert found["h"].to_pylist() == pytest.approx([100, 101.5, 101.25])


def test_a_code_page_is_not_guessed(tmp_path):
    assert "stations.csv, row 4: is not UTF-8 text" in str(faults_of(write_csv(tmp_path, encoding="cp1250")))


def test_csv_rows_are_numbered_as_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path)
    (tmp_path / "observations.csv").write_text("Title\n" + LEVELS + "\nc,level\nd,level,7,007,1;5,0.002\n")
    faults = faults_of(tmp_path).faults
    assert [fault.row for fault in faults] == [6, 7]
    assert "truncated" in faults[0].cause
    assert "'1;5'" in faults[1].cause


def test_a_point_among_decimal_commas_is_refused(tmp_path):
    write_csv(tmp_path, lambda text: text.replace(",", ";").replace(".", ",").replace("1,5", "1.500"))
    assert "row 2: value is '1.500'" in str(faults_of(tmp_path))


BAD_OBSERVATIONS = [
    (0, {"to": "nowhere"}, "unknown station 'nowhere'"),
    (0, {"to": "S0"}, "from 'S0' to itself"),
    (1, {"cxy": 1.0}, "not positive definite"),
    (1, {"czz": 0.0}, "not positive definite"),
    (2, {"dy": float("nan")}, "dy must be a finite number"),
    (2, {"hi": float("inf")}, "hi must be a finite number"),
    (3, {"type": "zenit"}, "unknown type 'zenit'; did you mean 'zenith'?"),
    (3, {"type": None}, "type is empty"),
    (3, {"type": "x"}, "needs a local network"),
    (3, {"id": "o1"}, "duplicate observation id 'o1'"),
    (3, {"from": None}, "from is empty"),
    (4, {"sigma": 0.0}, "sigma must be positive"),
    (4, {"sigma": -1.0}, "sigma must be positive"),
    (4, {"sigma": 1e-200}, "out of range"),
    (4, {"value": None}, "value is empty"),
    (4, {"value": 370.0}, "zenith must be 0 to 360"),
    (5, {"type": "slope_distance", "value": -3.0}, "must be positive"),
    (5, {"back": "S0"}, "only an angle"),
    (5, {"enabled": "maybe"}, "true or false"),
]
BAD_STATIONS = [
    (1, {"lat": 95.0}, "within ±90"),
    (1, {"lon": None}, "lon is empty"),
    (1, {"lon": float("nan")}, "NaN"),
    (1, {"fix": "xyz"}, "letters of 'enu'"),
    (0, {"h": None}, "is held, but has no coordinates"),
    (0, {"sigma_u": 0.01}, "that fix holds"),
    (2, {"lat": None, "lon": None, "h": None, "x": 1000.0, "y": 2000.0, "z": 50.0}, "must be geocentric"),
    (2, {"x": 4e6, "y": 1e6, "z": 4.85e6}, "m apart"),
]


@pytest.mark.parametrize("ending", [".parquet", ".csv"])
@pytest.mark.parametrize(
    ("name", "row", "change", "cause"),
    [("observations", *case) for case in BAD_OBSERVATIONS] + [("stations", *case) for case in BAD_STATIONS],
)
def test_a_bad_row_is_named(tmp_path, run, ending, name, row, change, cause):
    rows = Survey(1, 3).observe_all("gnss", "zenith").rows()
    getattr(rows, name)[row].update(change)
    status, out, err = run("adjust", rows.write(tmp_path / "network", ending), "--out", tmp_path / "result")
    assert (status, out) == (2, "")
    assert f"{name}{ending}, row {row + 1 + (ending == '.csv')}: " in err
    assert cause.lower() in err.lower()
    assert [path.name for path in tmp_path.iterdir()] == ["network"]


@pytest.mark.parametrize("column", ["type", "from", "to", "dz", "cxy", "value", "sigma"])
def test_a_missing_column_is_named_once(tmp_path, column):
    rows = Survey(1, 3).observe_all("gnss", "zenith").rows()
    for row in rows.observations:
        row.pop(column, None)
    (fault,) = faults_of(rows.write(tmp_path)).faults
    assert f"the column {column!r} is missing" in fault.cause


def test_faults_of_every_kind_are_listed_at_once_and_counted(tmp_path):
    rows = Survey(1, 6).observe_all("level").rows()
    rows.stations.append(rows.stations[1])
    rows.observations[-1]["to"] = "nowhere"
    for row in rows.observations[:12]:
        row["sigma"] = 0.0
    error = faults_of(rows.write(tmp_path))
    assert (error.count, len(error.faults)) == (14, 7)
    assert all(text in str(error) for text in ("duplicate station id 'S1'", "'nowhere'", "and 7 more"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"covariance": 1.0}, "joint covariance of o0, o1 is not positive definite"),
        ({"first": "gone"}, "unknown observation 'gone'"),
        ({"first_component": None}, "must be x, y or z"),
        ({"second": "o0"}, "own variances"),
    ],
)
def test_a_bad_covariance_is_named(tmp_path, change, cause):
    survey = Survey(1, 3).observe_all("gnss")
    rows = survey.rows(covariances=survey.correlate(survey.observations[:2]))
    rows.covariances[0].update(change)
    (fault,) = faults_of(rows.write(tmp_path)).faults
    assert fault.row == 1
    assert cause in fault.cause


def test_both_halves_of_a_covariance_matrix_may_be_given_if_they_agree():
    rows = mixed_network(5)
    swap = {"first": "second", "second": "first"}
    mirrored = [
        {key.replace(key.split("_")[0], swap.get(key.split("_")[0], key)): value for key, value in row.items()}
        for row in rows.covariances
    ]
    whole = rows._replace(covariances=rows.covariances + mirrored)
    assert whole.adjust().stations == rows.adjust().stations
    mirrored[0]["covariance"] *= 2
    with pytest.raises(bignet.InputError, match="another covariance"):
        whole.network()


@given(share=st.floats(0, 0.999))
def test_a_truncated_parquet_file_is_one_fault(tmp_path, share):
    path = Survey(1, 3).observe_all("gnss").rows().write(tmp_path) / "stations.parquet"
    content = path.read_bytes()
    path.write_bytes(content[: int(len(content) * share)])
    (fault,) = faults_of(tmp_path).faults
    assert (fault.source, "truncated" in fault.cause) == (str(path), True)


def test_missing_and_ambiguous_tables_are_named(tmp_path):
    assert "No such file" in str(faults_of(tmp_path / "absent"))
    assert "holds no stations or observations" in str(faults_of(tmp_path))
    rows = Survey(1, 3).observe_all("gnss").rows()
    assert "no observations" in str(faults_of(rows._replace(observations=[]).write(tmp_path / "a")))
    assert "no stations table" in str(faults_of(rows._replace(stations=[]).write(tmp_path / "b")))
    assert "holds both" in str(faults_of(rows.write(rows.write(tmp_path / "c"), ".csv")))


def test_what_is_ignored_is_reported(tmp_path):
    rows = Survey(1, 3).observe_all("level").rows()
    rows.observations[0] |= {"hi": 1.5, "sigma_ppm": 2}
    (rows.write(tmp_path) / "covariance.csv").touch()
    warnings = " ".join(bignet.adjust(tmp_path).summary["warnings"])
    assert all(text in warnings for text in ("hi is ignored on level", "'sigma_ppm'", "covariance.csv is not read"))


def test_several_inputs_are_adjusted_together(tmp_path):
    rows = Survey(2, 5).observe_all("gnss", "direction").rows({"S1": "enu"})
    loose = [row | {"fix": "", "h": 0.0} for row in rows.stations[:3]]
    first = Rows(loose, rows.observations[::2], []).write(tmp_path / "first")
    second = Rows(rows.stations[1:], rows.observations[1::2], []).write(tmp_path / "second", ".csv")
    assert_same_solution(bignet.adjust([first, bignet.read(second)]), rows.adjust())
    loose[1]["fix"] = "u"
    assert "held at other coordinates" in str(faults_of([Rows(loose, [], []).write(first), second]))


def test_made_ids_are_distinct_and_repeated_files_are_refused(tmp_path):
    rows = Survey(2, 3).observe_all("level").rows()
    bare = [{name: value for name, value in row.items() if name != "id"} for row in rows.observations]
    a, b = (rows._replace(observations=own).write(tmp_path / name) for name, own in (("a", bare[:2]), ("b", bare[2:])))
    ids = bignet.adjust([a, b]).observations["id"].to_pylist()
    assert ids == ["observations.parquet:1", "observations.parquet:2", "observations.parquet:1#2"]
    assert "the same observations" in str(faults_of([a, a]))


@given(listed=st.lists(st.text(max_size=3), unique=True), wanted=st.lists(st.none() | st.text(max_size=2)))
def test_names_are_found_as_a_dictionary_finds_them(listed, wanted):
    index, asked = NameIndex(pa.array(["skipped", *listed])[1:]), wanted + listed[::2]
    rows = index.rows(pa.array(asked, pa.string()))
    names = index.names.to_pylist()
    assert names == list(dict.fromkeys(listed + [name for name in wanted if name is not None]))
    assert [names[row] if row >= 0 else None for row in rows] == asked
