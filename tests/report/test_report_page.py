"""The report as a reader uses it, in headless Chromium."""

import time

import numpy as np
import pyarrow as pa
import pytest

import bignet
from bignet._api.reporting import write_report
from bignet.formats.export.units import sexagesimal
from bignet.report import page as page_module
from bignet.report.chart import chart
from bignet.report.packing import Rounded, pack
from bignet.report.subject import Subject
from tests.support import oracle, reports
from tests.support.browser import Page, start_chromium
from tests.support.moving import moving_network
from tests.support.networks import columns, table
from tests.support.reports import MARKUP


@pytest.fixture(scope="module")
def driver():
    started = start_chromium()
    yield started
    started.quit()


@pytest.fixture
def show(driver, tmp_path):
    pages = []

    def opened(solution, **options):
        path = tmp_path / f"{len(pages)}.html"
        write_report(solution, path, **options)
        pages.append(Page(driver, path))
        return pages[-1]

    yield opened
    assert pages[-1].complaints() == []


def by_id(page, solution, *arrays):
    """Arrays of the page's script with a row for each station, in the solution's order."""
    ids, *found = page.run(f"return [report.stations.id, ...[{', '.join(arrays)}].map((each) => Array.from(each))]")
    return np.array(found, float).T[[ids.index(name) for name in solution.stations["id"].to_pylist()]]


@pytest.mark.parametrize("name", reports.KINDS)
def test_every_kind_of_result_is_drawn_where_it_lies(show, name):
    solution = reports.solution(name)
    page, where = show(solution), chart(Subject(solution._result))
    assert page.run("return report.map.layers.visible.length") == len(solution.stations)
    assert sorted(page.column("#station-list", "Station")) == sorted(solution.stations["id"].to_pylist())
    assert not {"NaN", "undefined", "null", "nan", "None"} & set(" ".join(page.texts("section")).split())
    if where.kind == "profile":
        assert "this is a profile" in page.one("#map-note").text
    else:
        north = "report.stations.id.map((_, i) => report.projection.north(i))"
        found = by_id(page, solution, "report.projection.x", "report.projection.y", north)
        assert found == pytest.approx(np.column_stack([where.xy, where.north]), abs=2e-4)


def test_markup_stays_text(show):
    page = show(reports.solution("blunder"), title=MARKUP)
    page.search("onerror")
    assert page.texts("h1") == page.texts("#station h3") == page.texts("#matches button") == [MARKUP]
    page.choose("#observation-filter", "Switched off")
    assert page.column("#observation-list", "Observation") == [MARKUP]
    page.point_at(MARKUP).perform()
    assert page.texts("#tip b") == [MARKUP]
    assert page.run("return [window.hit, document.images.length, document.scripts.length]") == [None, 0, 4]


def test_a_blunder_is_found_from_the_verdict_to_the_map(show):
    solution = reports.solution("blunder")
    page, worst = show(solution), solution.observations.to_pylist()[0]
    assert page.texts("section h2")[0].startswith("Needs attention")
    shown = [page.column("#observation-list", title)[0] for title in ("Observation", "w", "Residual", "Remark")]
    assert shown == ["o0", f"{worst['w']:.2f}", f"{worst['residual'] * 1000:.1f} mm", "outlier"]
    page.one("#observation-list tbody td").click()
    assert page.run("return report.map.chosen.map((i) => report.stations.id[i])") == [worst["from"], worst["to"]]
    assert {"Outlier", "Chosen line", "Held"} <= set(page.marks())
    page.choose("#histogram-of", "Type level")
    assert sum(page.run("return report.histogram.data.height")) == solution.summary["observations_by_type"]["level"]


def test_what_was_set_aside_comes_first_with_its_reason(show):
    solution = reports.solution("robust")
    page = show(solution)
    assert page.column("#observation-list", "Remark")[0] == solution.observations["reason"][0].as_py()
    assert len(page.marks()["Set aside"]["x0"]) == 1
    assert "Outlier" not in page.marks()


def test_tables_sort_both_ways(show):
    solution = reports.solution("estimates")
    page = show(solution)
    assert page.texts("#residuals h3") == ["Variance components", "Systematic parameters"]
    heights = [f"{size * 1000:.1f}" for size in np.sort(columns(solution.stations, "pu_vertical"))]
    for expected in (heights[::-1], heights):
        page.sort("#station-list", "Vertical 95%")
        assert page.column("#station-list", "Vertical 95%") == expected
    page.sort("#observation-list", "Effect")
    largest = np.nanmax(columns(solution.observations, "external")) * 1000
    assert page.column("#observation-list", "Effect")[0] == f"{largest:.1f} mm"
    page.sort("#residuals table:first-child", "Scalars")
    assert page.column("#residuals .scrolling > :first-child", "Scalars") == ["60", "44", "20", "20"]


def test_the_map_zooms_and_a_station_can_be_clicked(show):
    solution = reports.solution("clean")
    page, station = show(solution), solution.stations.to_pylist()[3]
    page.point_at("S3").click().perform()
    card = page.one("#station").text
    assert f"latitude {station['lat']:.9f}°" in card
    assert f"ellipsoidal height {station['h']:.4f} m" in card
    before = page.run("return report.map.layers.view.pixel")
    page.scroll_map(-200)
    deadline = time.monotonic() + 20
    while (after := page.run("return report.map.layers.view.pixel")) == before and time.monotonic() < deadline:
        time.sleep(0.05)
    assert after < 0.8 * before
    page.one("#whole").click()
    assert page.run("return report.map.layers.view.pixel") == before


def test_ellipses_and_shifts_agree_with_their_scale_bars(show):
    solution = reports.solution("local")
    page = show(solution)
    page.choose("#shifts", "from the input")
    x, y, cee, cen, cnn, east, north = columns(solution.stations, "x", "y", "cee", "cen", "cnn", "shift_e", "shift_n").T
    places, marks = np.column_stack([-y, -x]), page.marks()
    bars = page.run("return [...byId('scales').children].map((bar) => [parseFloat(bar.textContent), bar.offsetWidth])")
    pixel = page.run("return report.map.pixel")
    assert bars[0][0] / bars[0][1] == pytest.approx(pixel, rel=0.02)

    def symbols(name, bar):
        assert len(marks[name]["xs"]) == 3
        for curve in np.stack([marks[name]["xs"], marks[name]["ys"]], axis=2):
            k = np.argmin(np.hypot(*(places - curve[0]).T))
            yield k, (curve - places[k]) / pixel * bar[0] / bar[1] / 1000

    for k, offsets in symbols("Standard ellipse (1σ)", bars[1]):
        weight = np.linalg.inv([[cee[k], cen[k]], [cen[k], cnn[k]]])
        assert np.einsum("ni,ij,nj->n", offsets, weight, offsets) ** 0.5 == pytest.approx(1, rel=0.05)
    for k, offsets in symbols("Horizontal shift", bars[2]):
        assert offsets[1] == pytest.approx([east[k], north[k]], rel=0.02, abs=1e-4)


def test_an_update_shows_what_changed(show):
    solution = reports.solution("update")
    page, update = show(solution), solution.summary["update"]
    assert f"1 station added, {update['added_observations']} observations added" in page.one("#changes").text
    assert page.column("#changes", "Moved most") == [row["id"] for row in update["largest_shifts"]]
    assert {"Added", "Added station", "Horizontal shift"} <= set(page.marks())
    page.choose("#observation-filter", "Added by this update")
    ends = zip(*(page.column("#observation-list", title) for title in ("From", "To")), strict=True)
    assert all("S9" in pair for pair in ends)


def test_a_large_network_keeps_its_worst_and_says_what_is_left_out(show, monkeypatch):
    solution = bignet.adjust(bignet.simulate(4000)[0])
    page = show(solution)
    assert "of 4,000 stations, each the worst of its area" in page.one("#thinned").text
    assert "holds only" not in page.one("#thinned").text

    empty = sum(len(script) for script in page_module._bokeh_scripts())
    monkeypatch.setattr(page_module, "_MOST_BYTES", empty + 140_000)
    page = show(solution)
    assert len(page.texts("#data")[0]) < 140_000
    assert "holds only" in page.one("#thinned").text
    assert len(page.texts("#observations .notice, #stations .notice")) == 2
    for container, title, rows, name in (
        ("#observation-list", "w", solution.observations, "w"),
        ("#station-list", "Horizontal 95%", solution.stations, "pu_horizontal"),
    ):
        worst = -np.sort(-abs(columns(rows, name)))[:15] * (1 if name == "w" else 1000)
        assert abs(np.array(page.column(container, title), float)) == pytest.approx(worst, abs=0.051)


def test_columns_reach_the_page_unchanged(show):
    page, rng = show(reports.solution("no redundancy")), np.random.default_rng(0)
    values = np.r_[np.nan, 0, -1e-4, 6e10, np.nan, -6e10, rng.normal(0, 100, 20).round(4)]
    huge, text = np.r_[1e30, values[1:]], [None, "ž\u2028</script>", *"abcdefghijklmnopqrstuvwx"]
    given = {
        "a": Rounded(values, 4),
        "b": Rounded(values, 4, True),
        "c": values,
        "d": Rounded(huge, 4),
        "e": pa.array(text),
    }
    script = "return unpack(arguments[0]).then((table) => [...'abcde'].map((name) => Array.from(table[name])))"
    *found, words = page.driver.execute_script(script, pack(given, len(values)))
    np.testing.assert_array_equal(np.array(found, float), [values, values, values, huge])
    assert words == text


def test_a_thinned_map_draws_every_failing_line_in_red(show):
    page = show(reports.solution("clean").update(scale_sigma={"gnss": 0.1, "slope_distance": 0.1}))
    failing = page.run("return report.lines.bits.filter((bits) => bits & report.bits.line.outlier).length")
    page.run("MOST.flagged = 3; await report.map.draw()")
    assert len(page.marks()["Outlier"]["x0"]) == failing > 3


def test_grid_heights_and_angles_are_in_the_chosen_units(show):
    rows = reports.survey((39.7, -105.0))
    rows.stations[0]["description"] = MARKUP
    solution = bignet.adjust(bignet.from_tables(*map(table, rows), crs="EPSG:2232"))
    page, first = show(solution, units="usft,dms"), solution.stations.to_pylist()[0]
    row = page.column("#coordinate-list", "Station").index("S0")
    shown = [page.column("#coordinate-list", title)[row] for title in ("Easting (usft)", "Orthometric height (usft)")]
    assert np.array(shown, float) == pytest.approx(
        [first["easting"], first["orthometric_height"] * 3937 / 1200], abs=6e-5
    )
    assert page.column("#coordinate-list", "Description")[row] == MARKUP
    assert page.column("#coordinate-list", "Latitude")[row] == sexagesimal(np.array([first["lat"]]), 5, "NS")[0].as_py()
    assert "GNSS, terrestrial and levelling" in page.marks()


def test_on_paper_nothing_is_cut_off(show):
    solution = reports.solution("robust")
    page = show(solution, units="usft,dms")
    page.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    try:
        page.run("dispatchEvent(new Event('beforeprint'))")
        edges = page.run(
            "return [...document.querySelectorAll('table, #sheet')].map((node) => node.getBoundingClientRect().right)"
        )
        assert max(edges) <= 961
        assert len(page.column("#observation-list", "w")) == len(solution.observations)
    finally:
        page.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


def test_velocities_have_arrows_with_ellipses_and_residuals_have_dates(show):
    solution = moving_network(0).adjust(velocities=True)
    page, stations = show(solution), solution.stations.to_pylist()
    marks, pixel = page.marks(), page.run("return report.map.pixel")
    size, width = page.run(
        "const bar = byId('scales').lastChild; return [parseFloat(bar.textContent), bar.offsetWidth]"
    )
    arrows = np.stack([marks["Velocity"]["xs"], marks["Velocity"]["ys"]], axis=2)
    drawn = sorted(((arrows[:, 1] - arrows[:, 0]) / pixel * size / width).tolist())
    assert np.array(drawn) == pytest.approx(
        np.array(sorted([1000 * row["ve"], 1000 * row["vn"]] for row in stations)), rel=0.03
    )
    rings = np.stack([marks["Its standard ellipse (1σ)"][axis] for axis in ("xs", "ys")], axis=2)
    assert len(rings) == sum(row["v_ellipse_major"] > 0 for row in stations)
    assert all(np.linalg.norm(arrows[:, 1] - ring[:-1].mean(0), axis=1).min() < 1e-6 * pixel for ring in rings)

    vectors = [row for row in solution.observations.to_pylist() if row["type"] == "gnss"][:3]
    end = next(row for row in stations if row["id"] == vectors[0]["to"])
    page.search(end["id"])
    local = -oracle.axes(end["lat"], end["lon"]) @ [row["residual"] for row in vectors] * 1000
    titles = [text for text in page.texts("#history title") if text.startswith(vectors[0]["id"] + ":")]
    assert [float(text.split()[1]) for text in titles] == pytest.approx(local, rel=0.01, abs=0.1)
