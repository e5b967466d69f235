import csv
import io
import unicodedata
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bignet
from tests.support.networks import mixed_network, table

HEADER = "type,from,to,value,sigma\n"
LEVELS = "id,type,from,to,value,sigma,group\na,level,007,Žďár 1,1234.5,0.002,\nb,level,007,B,-0.25,0.002,new\n"


@pytest.fixture
def read(tmp_path):
    def network(content, **options):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return bignet.read(tmp_path / "a.csv", **options)

    return network


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (unicodedata.normalize("NFD", LEVELS), ""),
        (LEVELS.replace("r 1", "r\u00a01").replace("007", "\u200b007\0"), ""),
        (LEVELS.replace("007", '="007"'), ""),
        ("# " + LEVELS, ""),
        (LEVELS.replace(",007", ', "007"'), ""),
        (LEVELS.replace("1234.5", '"1,234.5"'), ""),
        (LEVELS.replace("1234.5", "1'234.5").replace("-0.25", "\uff0d\uff10.\uff12\uff15"), ""),
        ("sep=;\n" + LEVELS.replace(",", ";").replace(".", ",").replace("1234", "1.234"), ""),
        (LEVELS.replace(",", ";").replace(".", ",").replace("1234", "1\u202f234").replace("0,002", "2.0e-3"), ""),
        (LEVELS.replace("\n", ",\n").replace("group,", "group"), ""),
        (LEVELS.replace("group", "group,,"), ""),
        (LEVELS.replace("0.002,\n", "0.002\n"), "1 short row"),
        (LEVELS.replace("\na,", "\n,,,,[m],[mm],\na,").replace("0.002", "2"), ""),
        (LEVELS.replace("sigma", "Sigma (mm)").replace("0.002", "2"), ""),
        (LEVELS.replace("\nb", "\n# second day\nb"), "1 comment line"),
        ("All in gons\n\n" + LEVELS, "1 line above its header, not read: 'All in gons'"),
        (LEVELS.replace("group", "group,note,note").replace(",\n", ",,x,y\n").replace("new", "new,,"), "'note'"),
        ('"' + LEVELS.replace("group", "group,back,hi").replace(",", '",', 1).replace(",\n", ",NA,NA,NA\n")
         .replace("new", "new,NA,NA"), ""),
    ],
)  # fmt: skip
def test_ordinary_files_give_what_a_clean_one_gives(read, text, warning):
    network = read(text)
    assert network.observations == read(LEVELS).observations
    assert warning in " ".join(network.warnings) if warning else not network.warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LEVELS.replace("1234.5", '"1,234"'), "row 2: value is '1,234', which may have decimals or thousands"),
        (LEVELS.replace("1234.5", "1234,5"), "row 2: has 8 fields"),
        (LEVELS.replace("0.002,\n", '0.002,"\n'), "row 2: a cell runs on"),
        (LEVELS[: LEVELS.rindex("2,new")], "row 3: has 6 fields"),
        (LEVELS.replace("group", "value"), "'value' appears twice"),
        (LEVELS.replace("value", "value (yd)"), "cannot be in the unit 'yd'; the units are m, cm"),
        (LEVELS.replace("1234.5", "12°"), "row 2: value is '12°', whose unit does not suit it"),
        ("id,lat,lon\nA,1,2\n" + LEVELS, "row 3: a second header"),
        (b"PK\x03\x04\x14\0", "is a workbook"),
        ("x" * 70_000 + "\n" + LEVELS, "nor CSV with a header"),
        ("id,lat,lon\nA°é,1,2\n".encode("cp1252"), "row 2: is not UTF-8"),
    ],
)
def test_ambiguous_files_name_the_cause(read, content, message):
    with pytest.raises(bignet.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("cell", "degrees"),
    [
        *((cell, -734 / 3600) for cell in ("−0°12′14″", "-0 12 14", "-0:12:14", "-0-12-14", "-0d12m14s", "-12'14\"")),
        *((cell, -734 / 3600) for cell in ("0°12'14''S", "S 0º 12\u2019 14,0”", "0 12 14 s", "0d12'14\"S")),
        ("47°30.6′N", 47.51),
        ("47.51° n", 47.51),
        ("47.3015", 47.3015),
        ("50.5 gon", 45.45),
        ("-50,5g", -45.45),
    ],
)
def test_angles_in_cells(read, cell, degrees):
    stations = read(f"id;lat;lon\nA;{cell};8°W\n").stations
    assert (stations["lat"][0].as_py(), stations["lon"][0].as_py()) == pytest.approx((degrees, -8), abs=1e-13)


@pytest.mark.parametrize(
    "cell",
    [
        "1°60′0″",
        "1°2′60″",
        "1.5°2′3″",
        "-1°2′3″S",
        "1°2′3″E",
        "1°-2′3″",
        "N1°S",
        "1 2",
        "1.30.15",
        "5 grad",
        "1 m",
        "°",
    ],
)
def test_a_doubtful_angle_is_refused(read, cell):
    with pytest.raises(bignet.InputError, match="row 2: lat "):
        read(f"id;lat;lon\nA;{cell};8\n")


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "direction,A,B,100.5 gon,5cc\nlevel,A,B,1.5,2 mm\n",
        HEADER + "direction,A,B,90°27′0″,1.62″\nlevel,A,B,1.5,0.002\n",
        "type,from,to,value [gon],sigma (mm/mgon)\ndirection,A,B,100.5,0.5\nlevel,A,B,1.5,2\n",
        "type,from,to,value (DD.MMSS),sigma\ndirection,A,B,90.27,1.62\nlevel,A,B,1.5,0.002\n",
        "type,from,to,value,unit,sigma,Sigma Unit\ndirection,A,B,100.5,GON,5,cc\nlevel,A,B,1.5,,2,mm\n",
        (HEADER + "direction,A,B,90°27',1.62\nlevel,A,B,1.5,0.002\n").encode("cp1252"),
    ],
)
def test_units_of_values_and_sigmas(read, text):
    network = read(text)
    assert network.observations["value"].to_pylist() == pytest.approx([90.45, 1.5], abs=1e-13)
    assert network.observations["sigma"].to_pylist() == pytest.approx([1.62, 0.002], abs=1e-13)
    assert not network.warnings


def test_units_are_never_guessed(read):
    warnings = " ".join(read(HEADER + "direction,A,B,100 gon,5\ndirection,A,C,200,5\n").warnings)
    assert "are read as degrees" in warnings
    assert "are read as arcseconds" in warnings
    packed = [float(f"{d}.{m:02}{s:02}") for d, m, s in np.random.default_rng(0).integers(0, 60, (40, 3))]
    text = HEADER + "".join(f"direction,A,B,{value},1\n" for value in packed)
    network = read(text)
    assert network.observations["value"].to_pylist() == packed
    assert "look like packed DD.MMSS" in network.warnings[0]
    with pytest.raises(bignet.InputError, match="if it is packed"):
        read(text.replace("value", "value (dms)"))
    with pytest.raises(bignet.InputError, match="below 60"):
        read("id,lat (dd.mmss),lon\nA,47.61,8\n")


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 359), st.integers(0, 59), st.integers(0, 5999999)), min_size=1))
def test_sexagesimal_and_packed_angles_are_exact(angles):
    expected = [(-1) ** minus * (d + m / 60 + s / 3.6e8) for minus, d, m, s in angles]
    for name, cells in (
        ("value", [f"{'-' * minus}{d}°{m}′{s / 1e5:.5f}″" for minus, d, m, s in angles]),
        ("value (dd.mmss)", [float(f"{'-' * minus}{d}.{m:02}{s:07}") for minus, d, m, s in angles]),
    ):
        rows = [{"type": "azimuth", "from": "A", "to": "B", name: cell, "sigma": 1} for cell in cells]
        found = bignet.from_tables(None, table(rows)).observations["value"].to_pylist()
        assert found == pytest.approx(expected, abs=1e-12)


def test_short_rows_keep_their_place_across_batches(read, monkeypatch):
    monkeypatch.setattr("bignet.formats.csv._BLOCK_BYTES", 128)
    ends = np.random.default_rng(1).choice(["", ",g"], 200)
    ends[:20] = ends[90:130] = ends[-20:] = ""
    rows = [f"level,A,B,{k},1{end}\n" for k, end in enumerate(ends)]
    found = read(HEADER.replace("\n", ",group\n") + "".join(rows)).observations
    assert found["value"].to_pylist() == list(range(200))
    assert found["id"].to_pylist() == [f"a.csv:{k + 2}" for k in range(200)]


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([1, 22], pa.uint8()),
        pa.array([1, 22]).dictionary_encode(),
        pa.array([Decimal(1), Decimal(22)]),
        pa.array(["1", "22"], pa.string_view()),
        pa.array(["1", "22"], pa.large_string()).dictionary_encode(),
    ],
)
def test_parquet_ids_of_any_type(tmp_path, ids):
    try:
        pq.write_table(pa.table({"id": ids, "h": [Decimal("700.0907"), None]}), tmp_path / "a.parquet")
    except pa.ArrowNotImplementedError:
        pytest.skip("this version of Arrow cannot write that type")
    stations = bignet.read(tmp_path / "a.parquet").stations
    assert (stations["id"].to_pylist(), stations["h"].to_pylist()) == (["1", "22"], [700.0907, None])


ROWS = mixed_network(1)._replace(covariances=[])


def saved(rows, delimiter=",", mark=".", **dialect):
    out = io.StringIO()
    writer = csv.DictWriter(out, table(rows).column_names, delimiter=delimiter, **dialect)
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {key: cell if isinstance(cell, str) else str(cell).replace(".", mark) for key, cell in row.items()}
        )
    return out.getvalue()


@given(
    label=st.text("aZé0Ж中 ,;\t\"'.#|", min_size=1).map(lambda text: f"0{text}x"),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gb18030"]),
)
def test_any_dialect_round_trips(tmp_path_factory, label, delimiter, mark, quoting, ending, encoding):
    rows = [row | {"id": label + row["id"]} for row in ROWS.observations] + [ROWS.observations[0] | {"id": "中Ж"}]
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(saved(rows, delimiter, mark, quoting=quoting, lineterminator=ending).encode(encoding))
    network = bignet.read(path, encoding="gb18030")
    assert (network.observations, network.warnings) == (bignet.from_tables(None, table(rows)).observations, ())


DAMAGE = [b"", b"\n", b"\r", b",", b";", b'"', b"\xff", b"\0", b"e999", b"(", b"(gon)", "°".encode(), b" ", b"-", b"{"]


@settings(max_examples=200)
@given(
    rows=st.sampled_from([ROWS.stations[:3], ROWS.observations[4:12]]),
    parquet=st.sampled_from([False, False, False, True]),
    edits=st.lists(
        st.tuples(st.integers(0, 999), st.sampled_from([0, 1, 9, 9999]), st.sampled_from(DAMAGE)), max_size=3
    ),
)
def test_damage_gives_a_typed_error_or_a_network(tmp_path_factory, rows, parquet, edits):
    path = tmp_path_factory.getbasetemp() / "damaged"
    pq.write_table(table(rows), path)
    content = path.read_bytes() if parquet else saved(rows).encode()
    for place, length, new in edits:
        at = place * len(content) // 1000
        content = content[:at] + new + content[at + (len(new) if parquet and length < 99 else length) :]
    path.write_bytes(content)
    try:
        network = bignet.read(path)
    except bignet.InputError as error:
        assert error.faults[0].source == str(path)  # noqa: PT017
    else:
        assert len(network.stations) + len(network.observations) <= len(rows) + len(edits)
