"""The search for blunders, on planted mistakes. The right result is the adjustment without the spoilt observations."""

import re
from itertools import count

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bignet
from bignet.cleaning.series import series_labels
from bignet.solving import local_fit
from tests.support import mistakes
from tests.support.mistakes import VECTOR, findings, outcome, planted, touched
from tests.support.networks import columns, xyz


def without(trial, ids):
    for row in trial.rows:
        row["enabled"] = row["id"] not in ids
    return trial.adjust()


def told(solution, kind="probable_blunder"):
    return " ".join(each["text"] for each in findings(solution, kind))


@pytest.fixture
def in_pieces(monkeypatch):
    """A small network is then searched as a large one is."""
    monkeypatch.setattr("bignet.cleaning.rounds.WHOLE", 0)


@pytest.mark.parametrize(
    "kind", sorted(set(mistakes.KINDS) - {*mistakes.CLEAN, "face", "digit", "target-name", "control"})
)
def test_each_kind_of_mistake(kind):
    assert outcome(kind, 1)[0] == "right"


@pytest.mark.parametrize(
    "kind", ["several", "control-and-digit", "correlated-antenna", "gnss-base-name", "level-long-lines", "free-height"]
)
def test_a_large_network_is_searched_in_pieces(kind, in_pieces):
    assert outcome(kind, 1)[0] == "right"


@pytest.mark.parametrize("kind", ["face", "several"])
def test_a_large_network_is_fitted_again_in_fewer_steps_to_the_same_end(kind, monkeypatch):
    trial = planted(kind, 1)
    expected = without(planted(kind, 1), touched(trial.adjust(robust=True)))
    monkeypatch.setattr("bignet.solving.local_system._REUSE_FROM_UNKNOWNS", 0)
    found = trial.adjust(robust=True)
    assert found.summary["iterations"] <= 2
    assert_allclose(xyz(found), xyz(expected), rtol=0, atol=1e-6)
    assert_allclose(columns(found.stations, "sd_e", "sd_u"), columns(expected.stations, "sd_e", "sd_u"), rtol=1e-4)


@pytest.mark.parametrize("kind", ["several", "control-and-digit", "free-height"])
@pytest.mark.parametrize("failing", [None, 1])
def test_a_fit_that_makes_room_for_the_next_is_made_anew_if_that_fails(kind, failing, monkeypatch):
    def searched():
        calls, fit_locally = count(1), local_fit.fit_locally

        def unless_it_fails(*given):
            if next(calls) == failing:
                raise bignet.SingularError("on purpose")
            return fit_locally(*given)

        with monkeypatch.context() as patch:
            patch.setattr(local_fit, "fit_locally", unless_it_fails)
            solution = planted(kind, 1).adjust(robust=True)
        assert next(calls) > 1
        return solution

    expected = searched()
    monkeypatch.setattr(local_fit, "_LARGE_FACTOR", 0)
    found = searched()
    assert touched(found) == touched(expected)
    assert_allclose(xyz(found), xyz(expected), rtol=0, atol=1e-6)
    assert_allclose(columns(found.stations, "sd_e", "sd_u"), columns(expected.stations, "sd_e", "sd_u"), rtol=1e-4)


@pytest.mark.parametrize("kind", ["clean", "correlated-clean", "optimistic-clean"])
def test_a_clean_network_is_left_alone(kind):
    assert outcome(kind, 1) == ("right", set())


@pytest.mark.parametrize("test", ["auto", "baarda", "pope"])
def test_gross_blunders_do_not_mask_each_other(test):
    trial = mistakes.gnss(rng := np.random.default_rng(1), (3, 3))
    for row in trial.rows[::8]:
        row[rng.choice(VECTOR)] += 0.7
        trial.spoilt.add(row["id"])
    solution = trial.adjust(robust=True, test=test)
    assert set(touched(solution)) == trial.spoilt
    assert_allclose(xyz(solution), xyz(without(trial, trial.spoilt)), rtol=0, atol=1e-6)


def test_the_statistic_of_a_cause_is_the_fall_of_vtpv_without_it(in_pieces):
    trial = planted("level-long-lines", 2)
    reason = next(iter(touched(trial.adjust(robust=True)).values()))
    fall = trial.adjust().summary["vtpv"] - without(trial, trial.spoilt).summary["vtpv"]
    assert f"w = {fall**0.5:.1f}" in reason


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("face", "was read on the other face"),
        ("gnss-reversed", "from and to are swapped"),
        ("level-reversed", "from and to are swapped"),
        ("instrument-height", r"the instrument at P\d+ was 0\.(19|20)\d m lower than stated"),
        ("gnss-antenna", r"the antenna at P(\d+) in session s\1 was (0\.(29|30)\d|1\.(49|50|51)) m higher"),
    ],
)
def test_a_plain_adjustment_says_what_happened_and_decides_nothing(kind, words):
    trial = planted(kind, 1)
    solution = trial.adjust()
    (finding,) = findings(solution, "probable_blunder")
    assert re.search(words, finding["text"])
    assert set(finding["observations"]) <= trial.spoilt
    assert not touched(solution)


@pytest.mark.parametrize(("kind", "end"), [("target-name", "to"), ("station-name", "from"), ("gnss-base-name", "from")])
def test_a_wrong_name_is_traced_to_the_right_one(kind, end):
    rng, (simulate, mistake) = np.random.default_rng(4), mistakes.KINDS[kind]
    trial = simulate(rng)
    true = {row["id"]: row[end] for row in trial.rows}
    mistake(trial, rng)
    row = next(row for row in trial.rows if row["id"] in trial.spoilt)
    assert f"fits {true[row['id']]} in place of {row[end]}" in told(trial.adjust(robust=True))


@pytest.mark.parametrize("robust", [False, True])
def test_suspect_control_is_named_with_its_shift_and_stays_held(robust):
    trial = mistakes.total_station(np.random.default_rng(3), (3, 3))
    trial.stations[2]["x"] += 0.5
    solution = trial.adjust(robust=robust)
    (finding,) = findings(solution, "suspect_control")
    assert (finding["stations"], touched(solution)) == (["P2"], {})
    assert re.search(r"P2 0\.(49|50)\d m west", finding["text"])
    assert xyz(solution)[2].tolist() == [trial.stations[2][axis] for axis in "xyz"]
    assert solution.summary["vtpv"] == pytest.approx(trial.adjust().summary["vtpv"])
    assert robust == any("Tests still fail" in text for text in solution.summary["warnings"])


def test_control_that_the_datum_needs_is_named_and_its_observations_stay():
    trial = mistakes.total_station(np.random.default_rng(3), (3, 4))
    for row in trial.stations[1:-1]:
        row["fix"] = ""
    trial.stations[0]["y"] += 100
    trial.rows[3]["value"] += 0.1
    solution = trial.adjust(robust=True)
    assert "P0" in findings(solution, "suspect_control")[0]["stations"]
    assert touched(solution).keys() <= {"o3"}
    assert not solution.summary["global_test"]["passed"]


@pytest.mark.parametrize("off_m", [-0.5, 0.5])
def test_a_short_backsight_with_rough_coordinates_is_no_gross_misclosure(off_m):
    stations = [
        {"id": "A", "x": 0.0, "y": 0.0, "fix": "en"},
        {"id": "far", "x": 0.0, "y": 1400.0, "fix": "en"},
        {"id": "near", "x": 30.0, "y": off_m, "fix": ""},
    ]
    readings = [
        ("direction", "far", 0.0, 2.0),
        ("direction", "near", 90.0, 2.0),
        ("horizontal_distance", "near", 30, 0.002),
    ]
    rows = [
        {"type": kind, "from": "A", "to": to, "value": value, "sigma": sigma} for kind, to, value, sigma in readings
    ]
    assert not findings(mistakes.Trial({}, stations, rows, {"crs": "local"}).adjust(), "gross_misclosure")


def test_two_sessions_that_disagree_are_both_named_and_the_sigmas_show_it():
    trial = mistakes.gnss(np.random.default_rng(5), (3, 3))
    trial.rows = [row for row in trial.rows if row["to"] != "P4"]
    again = [row | {"id": row["id"] + "b", "session": "again"} for row in trial.rows if row["from"] == "P4"]
    up = trial.truth["P4"] / np.linalg.norm(trial.truth["P4"])
    trial.rows += [row | {name: row[name] - 0.8 * u for name, u in zip(VECTOR, up, strict=True)} for row in again]
    solution = trial.adjust(robust=True)
    assert all(words in told(solution) for words in ("in session s4", "in session again", "about as likely"))
    assert solution.summary["set_aside"] == 0
    errors, sigmas = trial.errors(solution)
    assert (abs(errors) < 4 * sigmas).all()


@pytest.mark.parametrize("size", [0.05, 100.0])
def test_every_section_of_a_line_is_doubted_even_beyond_a_loop(size, in_pieces):
    trial = mistakes.levelling(np.random.default_rng(0), (3, 3), sections=12)
    line = trial.rows[12:24]
    line[0]["value"] += size
    trial.rows.append({**line[4], "id": "across", "to": line[7]["to"], "value": sum(r["value"] for r in line[4:8])})
    solution = trial.adjust(robust=True)
    assert touched(solution).keys() == {row["id"] for row in line[:4] + line[8:]}
    errors, sigmas = trial.errors(solution)
    assert (abs(errors) < 4 * sigmas).all()


def test_lines_are_in_series_if_losing_both_costs_only_one_loop():
    rng = np.random.default_rng(0)
    pairs = np.unique(np.sort([rng.choice(24, 2, replace=False) for _ in range(30)]), axis=0)
    is_held = np.arange(24) < 3
    design = (np.eye(24)[pairs[:, 1]] - np.eye(24)[pairs[:, 0]])[:, ~is_held]
    control = np.eye(len(pairs)) - design @ np.linalg.pinv(design)
    labels, is_checked = series_labels(pairs, is_held), np.diag(control) > 1e-9
    assert ((labels != 0) == is_checked).all()
    labels, control = labels[is_checked], control[np.ix_(is_checked, is_checked)]
    assert ((labels[:, None] == labels) == np.isclose(control**2, np.outer(np.diag(control), np.diag(control)))).all()


def test_suspect_control_does_not_swell_the_variance_components():
    trial = planted("control", 1)
    solution = trial.adjust(robust=True, variance_components=True)
    assert [each["stations"] for each in findings(solution, "suspect_control")] == [[trial.wrong_control]]
    assert not solution.summary["global_test"]["passed"]
    next(row for row in trial.stations if row["id"] == trial.wrong_control)["fix"] = ""
    found, expected = (
        [each["factor"] for each in own.summary["variance_components"]]
        for own in (solution, trial.adjust(variance_components=True))
    )
    assert_allclose(found, expected, rtol=2e-3)


def test_a_side_shot_from_a_wrong_set_up_shows_the_doubt():
    trial = mistakes.total_station(np.random.default_rng(6), (3, 3))
    shot = [row | {"id": "shot" + row["id"], "to": "SHOT"} for row in trial.rows if row["from"] == "P4"][:3]
    trial.truth["SHOT"] = trial.truth[next(row["to"] for row in trial.rows if row["from"] == "P4")]
    trial.stations.append({"id": "SHOT", "fix": ""})
    trial.rows += shot
    for row in trial.spoil(**{"from": "P4"}):
        row["hi"] += 0.2
    errors, sigmas = trial.errors(trial.adjust(robust=True))
    assert (abs(errors) < 4 * sigmas).all()
    assert sigmas[:-1].max() < 0.01


@pytest.mark.parametrize("change", ["observe again", "remove"])
def test_an_update_reviews_earlier_decisions(change):
    trial = mistakes.gnss(np.random.default_rng(7), (3, 3))
    culprit, _, *spare = (row for row in trial.rows if row["from"] == "P4")
    trial.rows = [row for row in trial.rows if row["to"] != "P4" and row not in spare]
    culprit["dx"] += 0.3
    first = trial.adjust(robust=True)
    assert first.summary["down_weighted"] == 2
    if change == "remove":
        later, culprit["enabled"] = first.update(remove=[culprit["id"]], robust=True), False
    else:
        campaign = {name: [row[name] for row in spare] for name in spare[0]}
        later, trial.rows = first.update(bignet.from_tables(None, campaign), robust=True), trial.rows + spare
    fresh = trial.adjust(robust=True)
    assert (touched(later), told(later)) == (touched(fresh), told(fresh))
    assert set(touched(later)) == (set() if change == "remove" else {culprit["id"]})
    names = "x", "y", "z", "sd_e", "sd_u"
    assert_allclose(columns(later.stations, *names), columns(fresh.stations, *names), rtol=0, atol=1e-7)


def test_a_gross_blunder_in_a_campaign_bends_nothing():
    trial = mistakes.total_station(np.random.default_rng(8), (3, 3))
    everything, trial.rows = trial.rows, [row for row in trial.rows if row["from"] != "P4"]
    new = [row for row in everything if row["from"] == "P4"]
    new[0]["value"] = (new[0]["value"] + 180) % 360
    campaign = bignet.from_tables(None, {name: [row[name] for row in new] for name in new[0]}, crs="local")
    assert set(touched(trial.adjust().update(campaign, robust=True))) == {new[0]["id"]}


@pytest.mark.parametrize(
    ("kind", "pieces"), [("control-and-digit", False), ("several", True), ("level-long-lines", True)]
)
def test_the_search_in_blocks_is_the_ordinary_one(kind, pieces, scheduler, request):
    if pieces:
        request.getfixturevalue("in_pieces")
    trial = planted(kind, 1)
    expected, found = trial.adjust(robust=True), trial.adjust(robust=True, blocks=3, scheduler=scheduler)
    assert touched(found).keys() == touched(expected).keys() != set()
    assert_allclose(xyz(found), xyz(expected), rtol=0, atol=1e-6)
    residuals = [columns(each.observations, "residual") for each in (found, expected)]
    assert_allclose(*residuals, atol=1e-3)
    assert [each["stations"] for each in found.summary["findings"]] == [
        each["stations"] for each in expected.summary["findings"]
    ]
