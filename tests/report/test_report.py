"""The report's words and figures, the plot and the notebook view, without a browser."""

import re
import sys
from html.parser import HTMLParser

import numpy as np
import pyarrow as pa
import pytest

import bignet
from bignet._api.reporting import html_summary, plot, write_report
from bignet.report.chart import chart
from bignet.report.statistics import residual_statistics
from bignet.report.subject import Subject
from bignet.report.verdict import judge
from tests.support import oracle, reports
from tests.support.networks import CENTRES, columns, mixed_network
from tests.support.reports import MARKUP


def verdict_of(solution):
    verdict = judge(Subject(solution._result))
    return verdict.level, verdict.headline, "\n".join(f"{point.topic}: {point.text}" for point in verdict.points)


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


@pytest.mark.parametrize(
    ("name", "level", "headline", "point"),
    [
        ("clean", "good", "Passed: the observations fit", "Outliers: 0 left, 0 set aside"),
        ("blunder", "bad", "Needs attention: the global test failed", "(observation o0)"),
        ("robust", "good", "after 1 observation set aside", "Set aside: 1 observation"),
        ("no redundancy", "caution", "Not checked", "Unchecked: 1 observation with no redundancy"),
        ("free", "good", "Passed", "free network with a defect of 3"),
        ("prior", "good", "Passed", "on 10 stations"),
        ("plan", "caution", "A plan", "Horizontal: 95% uncertainty"),
        ("quick", "caution", "a quick update tests only what it touches", "Quick update"),
        ("levelling", "good", "Passed", "Warning: Nothing observes the horizontal position"),
    ],
)
def test_the_verdict(name, level, headline, point):
    found = verdict_of(reports.solution(name))
    assert found[0] == level
    assert headline in found[1]
    assert point in found[2]


def test_sigmas_too_large_are_not_a_pass_and_sigmas_too_small_are_not_called_blunders():
    groups = ("gnss", "slope_distance", "direction", "level")
    large, small = (reports.solution("clean").update(scale_sigma=dict.fromkeys(groups, k)) for k in (5, 0.2))
    assert verdict_of(large)[:2] == (
        "caution",
        "The global test failed: the observations fit better than their sigmas say",
    )
    assert float(re.search(r"typical residual is ([\d.]+) times", verdict_of(small)[2])[1]) == pytest.approx(
        5, rel=0.25
    )
    assert "typical residual" not in verdict_of(reports.solution("blunder"))[2]


@pytest.mark.parametrize("name", ["blunder", "robust", "quick"])
def test_statistics_match_those_of_the_table(name):
    solution = reports.solution(name)
    table, found = solution.observations.to_pandas(), residual_statistics(Subject(solution._result))
    for key in ("type", "group"):
        assert {row["name"] for row in found[f"{key}s"]} == set(table[key])
        for row in found[f"{key}s"]:
            own = table[table[key] == row["name"]]
            kept = own[own.enabled & own.reason.isna()]
            w, rms = kept.w.dropna(), (kept.residual**2).mean() ** 0.5
            assert (row["count"], row["tested"]) == (len(kept) + own.reason.count(), len(w))
            assert (row["aside"], row["outliers"]) == (
                own.id[own.reason.notna()].nunique(),
                kept.id[kept.outlier.eq(True)].nunique(),
            )
            assert row["bins"] == np.histogram(w, [-np.inf, *np.arange(-6, 6.1, 0.5), np.inf])[0].tolist()
            if len(w):
                figures = [row["rms_w"], row["mean_w"], row["largest_w"], row["rms_seconds"] or row["rms_mm"] / 1000]
                assert figures == pytest.approx([(w**2).mean() ** 0.5, w.mean(), w.abs().max(), rms])


@pytest.mark.parametrize("centre", [*CENTRES, (89.999, 10.0)])
def test_the_map_keeps_distances_and_azimuths_anywhere_on_earth(centre):
    solution = mixed_network(1, centre=centre).adjust()
    where, (lon, lat) = chart(Subject(solution._result)), columns(solution.stations, "lon", "lat").T
    azimuth, _, distance = oracle.GEOD.inv(lon[1:], lat[1:], lon[:-1], lat[:-1])
    right, up = (where.xy[:-1] - where.xy[1:]).T
    # The map's sphere differs from the ellipsoid by up to 0.6%.
    assert np.hypot(right, up) == pytest.approx(distance, rel=0.007)
    assert abs(np.exp(1j * (np.arctan2(right, up) - where.north[1:])) - np.exp(1j * np.radians(azimuth))).max() < 0.004


@pytest.mark.parametrize("name", reports.KINDS)
def test_the_notebook_view_keeps_text_as_text(name):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)

        def handle_data(self, data):
            text.append(data)

    tags, text, solution = set(), [], reports.solution(name)
    Reader().feed(html_summary(solution))
    assert not tags & {"script", "img", "b"}
    assert verdict_of(solution)[1] in text
    assert not re.search(r"\b(nan|None|inf)\b", " ".join(text))
    assert name != "levelling" or MARKUP in "".join(text)


@pytest.mark.parametrize("name", reports.KINDS)
def test_every_kind_of_result_is_plotted(name, ax):
    solution = reports.solution(name)
    assert plot(solution, ax, shifts=True) is ax
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.texts] == solution.stations["id"].to_pylist()


def test_the_plot_of_a_local_network_is_north_up_with_true_ellipses(ax):
    solution = reports.solution("local")
    plot(solution, ax, scale=1000)
    x, y, cee, cen, cnn = columns(solution.stations, "x", "y", "cee", "cen", "cnn").T
    places = np.array([label.xy for label in ax.texts])
    assert places == pytest.approx(np.column_stack([-y, -x]))
    assert (ax.get_xlabel(), ax.xaxis.get_major_formatter()(-20.0)) == ("y (m), growing west", "20")
    paths = next(each for each in ax.collections if each.get_label() == "ellipse").get_paths()
    assert len(paths) == (cee > 0).sum() > 0
    for path in paths:
        k = np.argmin(np.hypot(*(places - path.vertices.mean(0)).T))
        offsets = (path.vertices - places[k]) / 1000
        weight = np.linalg.inv([[cee[k], cen[k]], [cen[k], cnn[k]]])
        assert np.einsum("ni,ij,nj->n", offsets, weight, offsets) == pytest.approx(1)


def test_a_plot_needs_matplotlib_and_a_positive_scale(monkeypatch):
    with pytest.raises(bignet.InputError, match="scale: must be a positive number"):
        plot(reports.solution("clean"), scale=0)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib") as raised:
        plot(reports.solution("clean"))
    assert isinstance(raised.value, bignet.BignetError)


def test_many_groups_are_cut_to_the_worst(tmp_path):
    count = 300
    observations = pa.table({
        "type": ["height"] * count,
        "from": ["A"] * count,
        "value": np.r_[np.zeros(count - 1), 0.02],
        "sigma": [0.01] * count,
        "group": [f"g{k}" for k in range(count)],
    })  # fmt: skip
    write_report(bignet.adjust(bignet.from_tables({"id": ["A"]}, observations)), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "the 200 of 300 groups" in page
    assert "Group g299" in page


def test_the_command_replaces_nothing_unasked(run, tmp_path):
    result, out = tmp_path / "survey", tmp_path / "new" / "r.html"
    reports.solution("clean").save(result)
    status, printed, _ = run("report", result, "--out", out)
    assert (status, printed.startswith(f"Report: {out}")) == (0, True)
    assert "<h1>survey</h1>" in out.read_text(encoding="utf-8")
    assert "Copyright (c) Anaconda, Inc., and Bokeh Contributors" in out.read_text(encoding="utf-8")
    out.write_text("mine")
    for arguments, message in (
        ((result, "--out", out), "already exists"),
        ((result, "--out", result / "summary.json", "--overwrite"), "must end in .html"),
        ((tmp_path / "absent", "--out", out, "--overwrite"), "does not exist"),
    ):
        status, _, error = run("report", *arguments)
        assert (status, message in error, out.read_text()) == (2, True, "mine")
    assert run("report", result, "--out", out, "--overwrite", "--quiet", "--title", "A & B") == (0, "", "")
    assert "<h1>A &amp; B</h1>" in out.read_text(encoding="utf-8")
    assert list(out.parent.iterdir()) == [out]
