"""An update equals adjusting everything afresh."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bignet
from tests.support.compare import assert_quick_agrees, assert_same_solution
from tests.support.history import History
from tests.support.networks import Rows, Survey, columns, mixed_network, xyz


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), quick=st.lists(st.booleans(), min_size=5, max_size=5))
def test_random_changes_match_a_fresh_adjustment(backend, tmp_path_factory, seed, quick):
    history = History(seed)
    solution = history.rows.adjust()
    for each in quick:
        solution, fresh = solution.update(quick=each, **history.change()), history.rows.adjust()
        assert solution.summary["update"]["route"] == "schur"
        (assert_quick_agrees if each else assert_same_solution)(solution, fresh)
        assert_allclose(solution.covariance(history.names), fresh.covariance(history.names), rtol=1e-4, atol=1e-9)
        if seed % 2:
            solution.save(folder := tmp_path_factory.mktemp("result"))
            solution = bignet.load(folder)
    assert_same_solution(solution.update(), fresh)


@pytest.mark.parametrize("options", [{"solver": "qr"}, {"estimate": {"gnss": ["scale"]}}, {"a_posteriori": True}])
def test_other_kinds_of_result_update_too(options):
    history = History(1)
    solution = history.rows.adjust(**options)
    for _ in range(4):
        solution = solution.update(**history.change())
        assert_same_solution(solution, history.rows.adjust(**options))


def test_a_chain_of_a_hundred_campaigns_matches_a_fresh_adjustment():
    network, _ = bignet.simulate(1500, seed=2)
    rng, observations, stations = np.random.default_rng(0), network.observations, network.stations
    correlated = pa.concat_arrays([network.covariances[side].combine_chunks() for side in ("first", "second")])
    # Each campaign brings one station of the network, with all that ties it to those already there.
    free = set(stations["id"].to_pylist()[4:])
    for end in ("from", "to"):
        free -= set(observations.filter(pc.is_in(observations["id"], correlated))[end].to_pylist())
    later = []
    for name in rng.permutation(sorted(free)):
        if name in free and len(later) < 100:
            own = observations.filter((pc.field("from") == name) | (pc.field("to") == name))
            later.append((stations.filter(pc.field("id") == name), own))
            free -= {*own["from"].to_pylist(), *own["to"].to_pylist()}
    first = [
        table.filter(~pc.field("id").isin(pa.concat_tables([each[k] for each in later])["id"]))
        for k, table in enumerate((stations, observations))
    ]
    solution = bignet.adjust(bignet.from_tables(*first, network.covariances))
    for campaign in later:
        solution = solution.update(bignet.from_tables(*campaign), quick=True)
    routes = [step["route"] for step in solution.summary["lineage"]]
    assert (len(routes), routes.count("schur") > 80, routes.count("schur") < 100) == (100, True, True)
    assert_quick_agrees(solution, fresh := bignet.adjust(network))
    assert_same_solution(solution.update(), fresh)


def test_a_quick_update_gives_figures_where_it_touches_and_nulls_elsewhere():
    survey = Survey(2, 7).observe_all("gnss")
    survey.observe("level", "S2", "S5")
    rows = survey.rows()
    base = rows._replace(observations=rows.observations[:-1]).adjust()
    quick = base.update(Rows([], rows.observations[-1:], []).network(), quick=True)
    assert quick.stations.filter(pc.field("sd_u").is_valid())["id"].to_pylist() == ["S2", "S5"]
    for name in ("residual", "w", "outlier"):
        assert quick.observations.filter(pc.field(name).is_valid())["type"].to_pylist() == ["level"]
    assert (quick.summary["complete"], base.summary["complete"], quick.update().summary["complete"]) == (
        False,
        True,
        True,
    )
    assert quick.observations.schema == base.observations.schema
    assert_quick_agrees(quick, rows.adjust())


def test_it_says_what_changed():
    history = History(3)
    base = history.rows.adjust()
    later = base.update(history.campaign(1, 5).network())
    update, rise = later.summary["update"], later.summary["vtpv"] - base.summary["vtpv"]
    assert (update["parent"], update["added_stations"], update["vtpv_rise"]) == (base.summary["id"], 1, rise)
    assert update["test"]["probability"] == pytest.approx(stats.chi2.sf(rise, update["dof_rise"]))
    moved = np.linalg.norm(xyz(later)[:-1] - xyz(base), axis=1)
    assert update["largest_shifts"][0]["id"] == history.names[moved.argmax()]
    assert_allclose(
        np.linalg.norm(columns(later.stations, "moved_e", "moved_n", "moved_u"), axis=1), [*moved, np.nan], atol=1e-9
    )

    blunder = history.campaign(0, 0).observations or [history.survey.observe("level", "S1", "S2")]
    bad = later.update(Rows([], [blunder[0] | {"value": blunder[0]["value"] + 0.2}], []).network())
    assert not bad.summary["update"]["test"]["passed"]
    assert not bad.update(remove=[blunder[0]["id"]]).summary["update"]["test"]["passed"]
    assert bad.update(scale_sigma={"gnss": 2}).summary["update"]["test"] is None
    assert len(bad.summary["lineage"]) == 2


def test_an_unsafe_downdate_is_factored_again():
    survey = Survey(4, 4).observe_all("level")
    tight = survey.observe("height", "S2", sigma=1e-8)
    rows = survey.rows({"S0": "u"})
    later = rows.adjust().update(remove=[tight["id"]], quick=True)
    assert (later.summary["update"]["route"], later.summary["update"]["reason"]) == (
        "refactor",
        "a downdate would be unsafe",
    )
    rows.observations[-1]["enabled"] = False
    assert_same_solution(later, rows.adjust())


def test_a_large_change_is_factored_again():
    network, _ = bignet.simulate(1000)
    later = bignet.adjust(network).update(scale_sigma={"gnss": 2.0}, quick=True)
    assert (later.summary["update"]["route"], later.summary["complete"]) == ("refactor", True)
    assert_same_solution(later, bignet.adjust(later.network))


def test_a_station_gains_components_and_new_ones_need_no_coordinates():
    survey = Survey(5, 4, deflected=False)
    for kind, a, b in (
        ("gnss", 0, 1),
        ("level", 1, 2),
        ("level", 0, 2),
        ("gnss", 1, 2),
        ("gnss", 2, 3),
        ("gnss", 0, 3),
    ):
        survey.observe(kind, f"S{a}", f"S{b}")
    rows = survey.rows()
    rows.stations[2:] = [{"id": "S2"}, {"id": "S3"}]
    base = Rows(rows.stations[:3], rows.observations[:3], []).adjust()
    assert_same_solution(base.update(Rows(rows.stations[3:], rows.observations[3:], []).network()), rows.adjust())


def test_holding_a_station_where_it_was_adjusted_moves_nothing():
    base = mixed_network(6).adjust()
    later = base.update(fix_adjusted={"S4": "enu", "S5": "u"})
    assert_allclose(xyz(later), xyz(base), rtol=0, atol=1e-7)
    assert (later.summary["dof"] - base.summary["dof"], later.stations["sd_u"][5].as_py()) == (4, 0)


def test_a_campaign_may_hold_an_old_station_at_new_coordinates():
    survey = Survey(7, 4).observe_all("gnss", "direction")
    rows, published = survey.rows(), survey.marks["S2"].row | {"fix": "enu"}
    later = rows.adjust().update(Rows([published], [], []).network(), quick=True)
    rows.stations[2] = published
    assert_quick_agrees(later, rows.adjust())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"remove": ["gone"]}, "unknown observation 'gone'"),
        ({"restore": ["o1"]}, "o1 is not removed"),
        ({"scale_sigma": {"radar": 2}}, "unknown group 'radar'; the groups are: gnss"),
        ({"scale_sigma": {"gnss": 0}}, "positive"),
        ({"set_sigma": {"o1": 0.01}}, "no single sigma"),
        ({"release": ["S1"]}, "S1: not held"),
        ({"fix": {"S1": "xy"}}, "letters"),
        ({"fix": ["Q"]}, "unknown station 'Q'"),
    ],
)
def test_a_change_that_names_nothing_is_refused(changes, cause):
    with pytest.raises(bignet.InputError, match=cause):
        Survey(1, 3).observe_all("gnss").rows().adjust().update(**changes)


@pytest.mark.parametrize("ids", ["same", "none", "other"])
def test_the_same_campaign_is_not_added_twice(ids):
    rows = Survey(1, 3).observe_all("gnss").rows()
    again = [
        row | {"id": {"same": row["id"], "none": None, "other": "new" + row["id"]}[ids]} for row in rows.observations
    ]
    with pytest.raises(bignet.InputError, match="in the result already"):
        rows.adjust().update(Rows([], again, []).network())


def test_a_campaign_with_a_used_id_or_an_unknown_station_is_refused():
    rows = Survey(1, 3).observe_all("level").rows()
    for change, cause in (({"value": 1.0}, "already has the id 'o0'"), ({"id": "n", "to": "Q"}, "unknown station 'Q'")):
        with pytest.raises(bignet.InputError, match=cause):
            rows.adjust().update(Rows([], [rows.observations[0] | change], []).network())


@pytest.mark.parametrize(
    ("changes", "names"),
    [
        ({"remove": ["o2"]}, {"S3"}),
        ({"remove": ["o1"]}, {"S2", "S3"}),
        ({"remove": ["o3"]}, {"S4"}),
        ({"release": ["S0"]}, {"S0", "S1", "S2", "S3", "S4"}),
    ],
)
def test_a_change_that_leaves_a_station_undetermined_is_refused(changes, names):
    survey = Survey(1, 5)
    for kind, a, b in (("gnss", 0, 1), ("gnss", 1, 2), ("gnss", 2, 3), ("azimuth", 0, 4), ("azimuth", 1, 4)):
        survey.observe(kind, f"S{a}", f"S{b}")
    with pytest.raises(bignet.SingularError) as caught:
        survey.rows().adjust().update(quick=True, **changes)
    assert set(caught.value.stations) == names


@pytest.mark.parametrize("kind", ["plain", "amended", "free"])
def test_what_if_is_exact_or_says_when_first_order_is_not_enough(kind):
    survey = Survey(8).observe_all("gnss", "direction")
    weak, strong = survey.observe("level", "S1", "S3", sigma=0.03), survey.observe("level", "S2", "S3", sigma=0.0005)
    rows = survey.rows({} if kind == "free" else None)
    base = rows._replace(observations=rows.observations[:-2]).adjust(free=kind == "free")
    base = base.update(remove=["o3"], quick=True) if kind == "amended" else base

    def effects(*campaign, **changes):
        found = [base.what_if(*campaign, first_order=first, **changes) for first in (False, True)]
        exact, rough = (columns(each.stations, "moved_e", "moved_n", "moved_u") for each in found)
        assert_allclose(
            exact, columns(base.update(*campaign, **changes).stations, "moved_e", "moved_n", "moved_u"), atol=1e-7
        )
        return abs(rough - exact).max() / abs(exact).max(), found[1].warnings

    for row, trusted in ((weak, True), (strong, False)):
        error, warnings = effects(Rows([], [row | {"value": row["value"] + 0.01}], []).network())
        assert (error < 0.05, not warnings) == (trusted, trusted)
    for factor, trusted in ((1.02, True), (0.2, False)):
        error, warnings = effects(scale_sigma={"direction": factor})
        assert (error < 0.05, not warnings) == (trusted, trusted)


def test_the_command_updates_a_result_whose_input_is_gone(tmp_path, run):
    history = History(9)
    history.rows.adjust().save(old := tmp_path / "old")
    campaign = history.campaign(1, 3).write(tmp_path / "campaign", ".csv")
    status, out, _ = run("update", old, campaign, "--what-if")
    assert (status, "Largest shifts" in out, len(list(tmp_path.iterdir()))) == (0, True, 2)
    status, out, _ = run(
        "update", old, campaign, "--quick", "--out", tmp_path / "quick", "--scale-sigma", "gnss=2", "--fix", "S2=u"
    )
    assert (status, "1 station added" in out, "Quick" in out) == (0, True, True)
    assert (
        run("update", tmp_path / "quick", "--out", tmp_path / "whole", "--scale-sigma", "gnss=0.5", "--release", "S2")[
            0
        ]
        == 0
    )
    assert_same_solution(bignet.load(tmp_path / "whole"), history.rows.adjust())
    for refused in (
        [old, campaign],
        [old, "--out", old, "--overwrite"],
        [tmp_path / "whole", campaign, "--out", tmp_path / "twice"],
    ):
        assert run("update", *refused)[0] == 2


def test_a_campaign_that_joins_an_old_set_or_holds_an_old_station_says_so():
    survey = Survey(3, 4).observe_all("gnss", "direction")
    rows = survey.rows()
    base = rows._replace(observations=rows.observations[:-1]).adjust()
    warnings = base.update(Rows([rows.stations[1] | {"fix": "u"}], rows.observations[-1:], []).network()).summary[
        "warnings"
    ]
    assert ["directions at S3" in warnings[0], "holds S1" in warnings[1]] == [True, True]


def test_a_polar_point_is_oriented_by_the_old_set_that_it_joins():
    survey = Survey(4, 5)
    new = survey.names.pop()
    survey.observe_all("gnss", "direction")
    polar = [survey.observe(kind, "S1", new) for kind in ("direction", "slope_distance", "zenith")]
    rows = survey.rows()
    base = Rows(rows.stations[:-1], rows.observations[: -len(polar)], []).adjust()
    bare = {name: value for name, value in rows.stations[-1].items() if name not in ("lat", "lon", "h")}
    assert_same_solution(base.update(Rows([bare], rows.observations[-len(polar) :], []).network()), rows.adjust())
