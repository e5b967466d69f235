"""The files in DynAdjust's layout, read by their columns, against the dense adjustment and DynAdjust's own."""

import itertools

import numpy as np
import pytest

import bignet
from bignet.formats.listings.columns import Sheet
from tests.support import oracle
from tests.support.networks import Rows, Survey, mixed_network

EDGES = [67, 86, 105, 117, 130, 143, 156, 167, 179, 193]


def exported(solution, path, **options):
    solution.export(path, **options)
    return path.read_text(encoding="utf-8")


def section(text, title):
    lines = text.split(f"\n{title}\n")[1].split("\n")[4:]
    return list(itertools.takewhile(bool, lines))


def field(text, name):
    return next(line[35:] for line in text.split("\n") if line.startswith(name))


def figures(line):
    """Angles in arcseconds."""

    def number(text):
        parts = [abs(float(part)) for part in text.split()]
        return float(text) if len(parts) == 1 else np.dot(parts, [3600, 60, 1]) * (-1 if "-" in text else 1)

    return [number(line[a:b]) for a, b in itertools.pairwise(EDGES)]


def test_numbers_are_written_as_python_writes_them():
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=300) * 10.0 ** rng.integers(-12, 7, 300), 0, 9.9999999999e-5, 1e-5]
    sheet = Sheet(len(values), 34)
    sheet.fixed(values, 15)
    sheet.scientific(values, 19)
    assert sheet.strings().to_pylist() == [f"{value:z15.4f}{value:19.9e}" for value in values]

    sheet = Sheet(4, 44)
    angles = np.array([-0.5, 29.99999999999, -37.797798750, np.nan])
    sheet.packed(angles, 14, 5)
    sheet.spaced(angles, 19, 4)
    sheet.fixed(np.array([1e9, -12345.0, -1234.0, np.inf]), 11)
    assert sheet.strings().to_pylist() == [
        "  -0.300000000      -0 30 00.0000  1.000e+09",
        "  30.000000000      30 00 00.0000 -1.234e+04",
        " -37.475207550     -37 47 52.0755 -1234.0000",
        "           nan                nan        inf",
    ]


def test_directions_are_listed_as_the_angles_between_them(tmp_path):
    survey = Survey(1, 5).observe_all("direction", "gnss")
    rows = survey.rows()
    rows.observations[5]["enabled"] = False
    directions = [row for row in rows.observations[:20] if row.get("enabled", True)]
    text = exported(rows.adjust(), tmp_path / "a.adj")
    lines = section(text, "Adjusted Measurements")

    dense, used = oracle.adjust(*rows), directions + rows.observations[20:]
    unknowns = oracle.free_components(rows.stations, used)
    design = oracle.linearise(used, dense.marks, unknowns)[0]
    weight = np.linalg.inv(oracle.covariance_matrix(used, []))
    adjusted = design @ np.linalg.inv(design.T @ weight @ design) @ design.T
    chi_squared = dense.vtpv - np.sum((dense.residual[:19] / dense.sigma[:19]) ** 2)
    for k, (row, line) in enumerate(zip(directions, lines, strict=False)):
        if k == 0 or directions[k - 1]["from"] != row["from"]:
            assert line.split() == ["D", row["from"], row["to"], "2" if row["from"] == "S1" else "3"]
            continue
        correction, sigma = dense.residual[k] - dense.residual[k - 1], np.hypot(*dense.sigma[k - 1 : k + 1])
        of_adjusted = np.sqrt(adjusted[k, k] + adjusted[k - 1, k - 1] - 2 * adjusted[k, k - 1])
        left, value, chi_squared = (
            np.sqrt(sigma**2 - of_adjusted**2),
            row["value"] * 3600,
            chi_squared + (correction / sigma) ** 2,
        )
        assert line[:62].split() == [row["to"]]
        assert figures(line)[:6] == pytest.approx(
            [value, value + correction, correction, sigma, of_adjusted, left], abs=2e-4, rel=0
        )
        assert figures(line)[6:8] == pytest.approx([correction / left, sigma / left], abs=0.006)
    assert field(text, "Number of unknown parameters") == "12"
    assert field(text, "Number of measurements").split()[0] == str(30 + 14)
    assert float(field(text, "Chi squared")) == pytest.approx(chi_squared, abs=0.006)


def test_the_station_files_have_the_totals_with_type_b(tmp_path):
    survey = Survey(2, 4).observe_all("gnss")
    rows = survey.rows({"S0": "enu", "S2": "e"})
    rows.stations[1]["description"] = "Tårn <&>\nnorth"
    solution, dense = rows.adjust(type_b=(0.01, 0.02, 0.03)), oracle.adjust(*rows)
    xyz = section(exported(solution, tmp_path / "a.xyz"), "Adjusted Coordinates")
    apu = section(exported(solution, tmp_path / "a.apu"), "Positional uncertainty of adjusted station coordinates")
    cor = section(exported(solution, tmp_path / "a.cor"), "Corrections to stations")
    assert [line[20:23] for line in xyz] == ["CCC", "FFF", "FCF", "FFF"]
    assert xyz[1].endswith("  Tårn <&> north")
    for k, (stated, mark) in enumerate(zip(rows.stations, dense.marks.values(), strict=True)):
        total = dense.covariance[3 * k : 3 * k + 3, 3 * k : 3 * k + 3] + np.diag([0.01, 0.02, 0.03]) ** 2
        expected = [mark.row["h"] - stated["geoid"], mark.row["h"], *mark.xyz, *np.sqrt(total.diagonal())]
        assert list(map(float, xyz[k].split()[4:12])) == pytest.approx(expected, abs=5.1e-5, rel=0)
        axes = oracle.axes(mark.lat, mark.lon)
        terms = [float(term) for line in apu[3 * k : 3 * k + 3] for term in line[112:].split()]
        assert terms == pytest.approx((axes.T @ total @ axes)[np.triu_indices(3)], rel=1e-5)
        shift = axes @ (mark.xyz - oracle.Mark(stated).xyz)
        assert list(map(float, cor[k].split()[-3:])) == pytest.approx(shift, abs=5.1e-5)


@pytest.mark.parametrize("deflected", [False, True])
def test_dynaml_stations_are_read_back(deflected, tmp_path):
    rows = Survey(3, 4, deflected=deflected).observe_all("gnss").rows({"S0": "enu", "S2": "e"})
    rows.stations[1]["description"] = "a <&> b"
    solution = rows.adjust()
    solution.export(tmp_path / "a.xml")
    back = bignet.read(tmp_path / "a.xml")._tables.stations
    heights = solution.stations["h"].to_numpy() - [row.get("geoid", 0) for row in rows.stations]
    assert back.geodetic[:, 0] == pytest.approx(solution.stations["lat"].to_numpy(), abs=1e-10, rel=0)
    assert back.geodetic[:, 2] == pytest.approx(heights, abs=1e-5, rel=0)
    assert back.orthometric.tolist() == [deflected] * 4
    assert back.held.sum(0).tolist() == [2, 1, 1]
    assert back.description[1].as_py() == "a <&> b"


def test_what_the_layout_cannot_hold_is_said(tmp_path):
    solution = mixed_network(0).adjust()
    assert any("no letter for horizontal_distance" in text for text in solution.export(tmp_path / "a.adj"))
    with pytest.raises(bignet.InputError, match="own frame"):
        solution.export(tmp_path / "b.adj", crs="EPSG:25832")

    rows = Survey(0, 3).observe_all("gnss").rows()
    (tmp_path / "names").write_text("old,new\nS1,a name of twenty-one.\n")
    long = rows.adjust(renaming=tmp_path / "names")
    with pytest.raises(bignet.InputError, match="20 letters at most"):
        long.export(tmp_path / "c.xyz")
    assert not (tmp_path / "c.xyz").exists()

    levelled = {"id": "l", "type": "level", "from": "S0", "to": "B", "value": 1.0, "sigma": 0.003}
    solution = Rows([*rows.stations, rows.stations[1] | {"id": "B"}], [*rows.observations, levelled], []).adjust()
    assert any("10 m" in text for text in solution.export(tmp_path / "d.xyz"))
    line = section((tmp_path / "d.xyz").read_text(), "Adjusted Coordinates")[0]
    assert line.split()[-3:] == ["10.0000", "10.0000", "0.0030"]


def test_the_gnss_sample_is_listed_as_dynadjust_lists_it(reference, run, tmp_path):
    """DynAdjust has parameters of its own from ITRF2008 to GDA2020, which change a baseline by up to 0.16 mm."""
    case = reference / "cases" / "dna-gnss"
    (tmp_path / "job.toml").write_text(f"frame = 'GDA2020'\ngeoid = '{case / 'gnss-network-geoid.gsb'}'\n")
    assert (
        run(
            "adjust",
            *case.glob("*.stn"),
            *case.glob("*.msr"),
            "--config",
            tmp_path / "job.toml",
            "--out",
            tmp_path / "r",
        )[0]
        == 0
    )
    assert run("export", tmp_path / "r", "--out", tmp_path / "a.adj", "--out", tmp_path / "a.apu")[0] == 0
    ours, theirs = (tmp_path / "a.adj").read_text(), (reference / "dynadjust" / "gnss.simult.adj.expected").read_text()
    for name in (
        "Number of unknown",
        "Number of measurements",
        "Degrees of",
        "Global (Pelzer)",
        "Reference fr",
        "Epoch",
    ):
        assert field(ours, name) == field(theirs, name)
    limits = np.array([2, 1, 2, 0, 0, 0, 300, 0, 0]) * 1e-4 + 1e-7
    for a, b in zip(*(section(text, "Adjusted Measurements") for text in (ours, theirs)), strict=True):
        assert (a[:67], a[193:]) == (b[:67], b[193:])
        assert (abs(np.subtract(figures(a), figures(b))) <= limits).all()
    for a, b in zip(*(section(text, "Adjusted Coordinates") for text in (ours, theirs)), strict=True):
        assert (a[:25], a[121:]) == (b[:25], b[121:])
        difference = np.array(a[25:121].split(), float) - np.array(b[25:121].split(), float)
        assert (abs(difference) <= [1.1e-9] * 2 + [1.1e-4] * 5).all()
