"""The listing, and the words that it shares with the terminal and the report."""

import html
import re
import shutil

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose
from pyproj import Transformer

import bignet
from bignet.report.terminal import describe
from tests.support import oracle, reports
from tests.support.moving import moving_network
from tests.support.networks import Rows, Survey, columns
from tests.support.paths import FORMAT_1
from tests.support.reports import MARKUP

US_FOOT = 1200 / 3937


def listed(solution, folder, name="listing.txt", **options):
    solution.report(folder / name, listing=True, overwrite=True, **options)
    return (folder / name).read_text(encoding="utf-8")


def table_in(text, heading):
    """The columns of a section's table, cut where the rule under their titles is."""
    lines = re.search(rf"\d\. {heading}\n(.*?)\n\n\n", text, re.S)[1].split("\n\n")[-1].splitlines()
    rule = next(k for k, line in enumerate(lines) if line.startswith("--"))
    spans = [slice(*found.span()) for found in re.finditer("-+", lines[rule])]
    return {lines[0][span].strip(): [line[span].strip() for line in lines[rule + 1 :]] for span in spans}


def dms(degrees):
    minutes, tenths = divmod(round(degrees % 360 * 36000), 600)
    return f"{minutes // 60}°{minutes % 60:02}'{tenths / 10:04.1f}\""


def test_a_workbook_in_feet_on_two_faces_goes_to_a_listing_in_two_commands(run, tmp_path):
    survey = Survey(7, 5, (39.7, -105.0), deflected=False)
    survey.marks = {name: oracle.Mark(mark.row | {"geoid": -17.0}) for name, mark in survey.marks.items()}
    for _ in ("left", "right"):
        for start in survey.names:
            for end in sorted(set(survey.names) - {start}):
                for kind, sigma in (("direction", 2.0), ("zenith", 3.0), ("slope_distance", 0.003)):
                    survey.observe(kind, start, end, hi=1.5, ht=1.8, sigma=sigma, refraction=0)
    right = range(len(survey.observations) // 2, len(survey.observations))
    stations, observations, _ = survey.observe_all("level").rows({"S0": "enu", "S1": "enu"})

    book, grid = openpyxl.Workbook(), Transformer.from_crs(4269, 2232)
    control, sights = book.active, book.create_sheet("Obs")
    control.append(["Point", "East", "North", "Elev (usft)", "Geoid (m)", "Fix", "Desc"])
    for row in stations:
        place = [*grid.transform(row["lat"], row["lon"]), (row["h"] + 17) / US_FOOT] if row["fix"] else [None] * 3
        control.append([row["id"], *place, -17, row["fix"], "iron pin"])
    sights.append(["Id", "Type", "Station", "Target", "Value (usft)", "StdDev (usft)", "HI (usft)", "HT (usft)"])
    for k, row in enumerate(observations):
        value, sigma = row["value"] / US_FOOT, row["sigma"] / US_FOOT
        if row["type"] in oracle.ANGULAR:
            row["value"] = round(row["value"] * 36000) / 36000
            turned = row["value"] + 180 if row["type"] == "direction" else 360 - row["value"]
            value, sigma = dms(turned if k in right else row["value"]), row["sigma"]
        kind = {"direction": "Hz", "zenith": "V", "slope_distance": "SD", "level": "dH"}[row["type"]]
        heights = [row[key] / US_FOOT for key in ("hi", "ht") if key in row]
        sights.append([row["id"], kind, row["from"], row["to"], value, sigma, *heights])
    book.save(tmp_path / "job.xlsx")

    status, printed, error = run("adjust", tmp_path / "job.xlsx", "--crs", "EPSG:2232", "--out", tmp_path / "result")
    assert (status, "usft horizontal" in printed) == (0, True), error
    assert run("report", tmp_path / "result", "--listing", "--out", tmp_path / "job.txt")[0] == 0

    assert "in metres, not in the input's usft" in run("export", tmp_path / "result", "--out", tmp_path / "a.csv")[2]

    text, dense = (tmp_path / "job.txt").read_text(encoding="utf-8"), oracle.adjust(stations, observations)
    points, precision = table_in(text, "Adjusted coordinates"), table_in(text, "Uncertainty and shifts")
    found = np.array([points[name] for name in ("Easting", "Northing", "Orthometric H")], float).T
    expected = [[*grid.transform(mark.lat, mark.lon), mark.orthometric / US_FOOT] for mark in dense.marks.values()]
    assert_allclose(found, expected, rtol=0, atol=6e-5)
    sigmas = np.array([precision[f"sd {word}"] for word in ("east", "north", "up")], float).T.ravel()
    assert_allclose(sigmas, np.sqrt(dense.covariance.diagonal()) / US_FOOT, rtol=0, atol=6e-5)
    assert float(re.search(r"vtpv +([\d.]+)", text)[1]) == pytest.approx(dense.vtpv, abs=2e-3)
    assert (points["Description"], table_in(text, "Control")["Station"]) == (["iron pin"] * 5, ["S0", "S1"])

    rows = table_in(text, "Observations")
    assert rows["Id"] == [row["id"] for row in observations]
    assert rows["Observed"][0] == dms(observations[0]["value"]).replace('"', '0"')
    for cell, residual in zip(rows["Residual"], dense.residual, strict=True):
        size, within = (US_FOOT, 2e-5) if cell.endswith(" usft") else (1, 6e-3)
        assert float(cell.rstrip('" usft')) * size == pytest.approx(residual, abs=within)
    assert_allclose(np.array([rows["w"], rows["r"]], float), [dense.w, dense.redundancy], rtol=0, atol=6e-3)


@pytest.mark.parametrize("name", reports.KINDS)
def test_every_kind_of_result_is_listed_whole(name, tmp_path):
    solution = reports.solution(name)
    text, page = listed(solution, tmp_path), listed(solution, tmp_path, "listing.html", title=MARKUP)
    assert not re.search(r"\b(nan|inf|null)\b", text)
    assert not re.search("<(script|img|b)[ >]", page)
    first_cells = [html.unescape(cell) for cell in re.findall("<tr><td[^>]*>(.*?)</td>", page)]
    ids = solution.observations["id"].to_pylist()
    assert first_cells[len(first_cells) - len(ids) :] == ids
    assert set(solution.stations["id"].to_pylist()) <= set(first_cells)
    assert all(" ".join(notice.text.split()) in " ".join(text.split()) for notice in solution.notices)


def test_a_stored_result_is_listed_in_pieces_and_outlives_its_folder(tmp_path, monkeypatch):
    def undated(solution):
        return re.sub("Listed .*", "", listed(solution, tmp_path))

    expected = undated(solution := reports.solution("robust"))
    assert "robust = true" in expected
    assert table_in(expected, "Decisions")["Observation"] == ["o0"]
    solution.save(tmp_path / "result")
    loaded = bignet.load(tmp_path / "result")
    monkeypatch.setattr("bignet.results.pieces._ROWS", 7)
    assert undated(loaded) == expected
    assert not loaded._result.has_observations  # the whole table was never read
    shutil.rmtree(tmp_path / "result")
    assert undated(loaded) == expected


@pytest.mark.parametrize("name", ["blocks", "quick", "robust", "with-prior"])
def test_a_result_of_format_1_is_listed(name, tmp_path):
    solution = bignet.load(FORMAT_1 / name)
    found = table_in(listed(solution, tmp_path), "Adjusted coordinates")
    assert_allclose(np.array(found["Ellipsoidal h"], float), columns(solution.stations, "h"), rtol=0, atol=5.1e-5)


def test_a_notice_is_listed_with_all_its_stations(tmp_path):
    names = [f"spare{k}" for k in range(12)]
    rows = reports.survey()
    solution = rows._replace(stations=rows.stations + [{"id": name, "h": 1.0} for name in names]).adjust()
    assert f"Stations: {', '.join(names)}" in " ".join(listed(solution, tmp_path).split())


def test_the_edits_of_an_update_are_listed_and_reported(tmp_path):
    solution = reports.solution("clean").update(remove_station=["S4"], rename={"S5": "T5"})
    text = listed(solution, tmp_path)
    assert set(table_in(text, "Decisions")["Station"]) == {"S4", "S5"}
    assert table_in(text, "Adjusted coordinates")["Station"][3:5] == ["S3", "T5"]
    assert "1 station renamed" in text.split("Step 1")[1]
    solution.report(tmp_path / "a.html")
    assert "1 station removed" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_what_was_done_before_adjusting_is_listed_with_the_total_uncertainty(tmp_path):
    solution = reports.survey().adjust(exclude_stations=["S9"], type_b=[0.003, 0.004, 0.006])
    text = listed(solution, tmp_path)
    assert solution.summary["preparation"][0]["text"] in " ".join(text.split())
    assert "S9" in text.split("Before adjusting: changes")[1].split("Options")[0]
    found = table_in(text, "Uncertainty with type B added")
    assert [found[f"sd {word}"][0] for word in ("east", "north", "up")] == ["3.0", "4.0", "6.0"]  # a held station


def test_gon_are_given_with_milligon(tmp_path):
    solution = reports.solution("clean")
    solution.report(tmp_path / "a.html", listing=True, units="gon")
    row = next(row for row in solution.observations.to_pylist() if row["type"] == "direction")
    figures = f"{row['observed'] / 0.9:.5f} gon</td><td>{row['adjusted'] / 0.9:.5f} gon</td><td>"
    assert f"{figures}{row['residual'] / 3.24:.2f} mgon" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_outliers_are_counted_once_and_in_the_same_words(tmp_path):
    rows = Survey(1, 6).observe_all("gnss").rows()
    rows.observations[3]["dx"] += 0.07
    plain, robust = rows.adjust(), rows.adjust(robust=True)
    failing = {row["id"] for row in plain.observations.to_pylist() if row["outlier"]}
    assert plain.summary["outliers"] > len(failing) > 0
    for solution, words in ((plain, f"{len(failing)} left, 0 set aside ("), (robust, "0 left, 1 set aside (")):
        solution.report(tmp_path / "a.html", overwrite=True)
        assert f"Outliers      {words}" in describe(solution._result)
        assert f"Outliers      {words}" in listed(solution, tmp_path)
        assert f"<td>{words}" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_an_id_with_a_line_break_stays_on_its_line(run, tmp_path):
    name = "B\nGlobal test   passed\x1b[0m"
    levels = [{"type": "level", "from": "A", "to": name, "value": value, "sigma": 0.001} for value in (1.0, 1.1)]
    folder = Rows([{"id": "A", "h": 100.0, "fix": "u"}, {"id": name}], levels, []).write(tmp_path / "network")
    printed = run("adjust", folder, "--out", tmp_path / "result")[1]
    others = run("between", tmp_path / "result", "A", name)[1], listed(bignet.load(tmp_path / "result"), tmp_path)
    for text in (printed, *others):
        assert ("\nGlobal test   passed" in text, "\x1b" in text, r"B\nGlobal test" in text) == (False, False, True)
    heading, first = printed.split("Worst residuals\n")[1].splitlines()[:2]
    assert heading.index("residual") + len("residual") == first.index(" mm") + len(" mm")


def test_frames_and_velocities_are_shown(tmp_path):
    rows = moving_network(0)
    folder = rows.write(tmp_path / "network")
    solution = bignet.adjust(folder, input_frame="ITRF2020", velocities=True)
    text, terminal = listed(solution, tmp_path), describe(solution._result)
    solution.report(tmp_path / "a.html")
    for shown in (text, terminal, (tmp_path / "a.html").read_text(encoding="utf-8")):
        assert (
            "observations.parquet: ITRF2020 (" in shown or "stations.parquet, observations.parquet: ITRF2020 (" in shown
        )
    velocities = columns(solution.stations, "ve", "vn", "vu") * 1000
    found = table_in(text, "Velocities")
    assert_allclose(np.array([found[word] for word in ("East", "North", "Up")], float).T, velocities, atol=0.0051)
    fastest = np.hypot(*velocities.T[:2]).argmax()
    assert f"fastest horizontal at S{fastest}: east {velocities[fastest, 0]:.1f}" in terminal


def test_a_wrong_ending_or_unit_is_refused_with_advice(run, tmp_path):
    for arguments, message in (
        (("a.txt",), "give --listing"),
        (("a.pdf", "--listing"), "print that from a browser"),
        (("a.html", "--units", "ft"), "the US survey foot"),
    ):
        status, _, error = run("report", FORMAT_1 / "plain", "--out", tmp_path / arguments[0], *arguments[1:])
        assert (status, message in error, list(tmp_path.iterdir())) == (2, True, [])
