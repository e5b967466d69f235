"""Corrections, the history, and withdrawal."""

import numpy as np
import pyarrow.compute as pc
import pytest

import bignet
from tests.support.compare import assert_quick_agrees, assert_same_solution
from tests.support.history import History, noisy
from tests.support.networks import Rows, Survey, columns
from tests.support.paths import FORMAT_1


def kinds(solution):
    return {notice.kind for notice in solution.notices}


def only(*observations, stations=(), covariances=()):
    return Rows(list(stations), list(observations), list(covariances)).network()


def renamed(rows, old, new):
    ends = ("from", "to", "back")
    return [row | {end: new for end in ends if row.get(end) == old} for row in rows]


def test_a_member_of_a_cluster_gets_a_new_value_sigma_and_covariance():
    survey = Survey(1, 4).observe_all("gnss", "level")
    rows = survey.rows(covariances=survey.correlate(survey.observations[-3:]))
    base = rows.adjust()
    rows.observations[-1] |= {"value": rows.observations[-1]["value"] + 0.004, "sigma": 0.01}
    later = base.update(only(rows.observations[-1]), replace=True, quick=True)
    assert (later.summary["update"]["route"], "covariances_kept" in kinds(later)) == ("schur", True)
    assert_quick_agrees(later, rows.adjust())
    rows.covariances[-1]["covariance"] /= 2
    later = later.update(only(*rows.observations[-2:], covariances=rows.covariances[-1:]), replace=True)
    assert_same_solution(later, rows.adjust())
    assert_same_solution(later.update(withdraw=[1, 2]), base)
    with pytest.raises(bignet.InputError, match="not positive definite"):
        later.update(only(rows.observations[-1] | {"sigma": 1e-6}), replace=True)


def test_a_station_gets_new_coordinates_only_by_replacing():
    rows = Survey(2, 4).observe_all("gnss").rows()
    base, (held, free) = rows.adjust(), (row | {"h": row["h"] + 0.05} for row in rows.stations[:2])
    for station, changes in ((held, {}), (free, {"fix": ["S1"]})):
        with pytest.raises(bignet.InputError, match="--replace"):
            base.update(only(stations=[station]), **changes)
    rows.stations[:2] = held, free | {"fix": "u"}
    assert_same_solution(base.update(only(stations=[held, free]), replace=True, fix={"S1": "u"}), rows.adjust())


def test_the_sigmas_of_a_replaced_station_go_with_its_row():
    rows = Survey(2, 4).observe_all("gnss").rows()
    weighted = rows._replace(stations=[*rows.stations[:3], rows.stations[3] | {"sigma_u": 0.001}]).adjust()
    later = weighted.update(only(stations=rows.stations[3:]), replace=True)
    assert later.summary["vtpv"] == pytest.approx(rows.adjust().summary["vtpv"])


def test_the_sigmas_of_a_station_stay_its_own_through_renamings_and_withdrawals():
    rows = Survey(2, 4).observe_all("gnss").rows()
    *others, second, third = rows.stations
    weighted = rows._replace(stations=[*others, second, third | {"sigma_u": 0.001}])
    base, row = weighted.adjust(), second | {"sigma_u": 0.002}
    swapped = base.update(rename={"S2": "S3", "S3": "S2"})
    later = swapped.update(only(stations=[row | {"id": "S3"}]), replace=True)
    both = weighted._replace(stations=[*others, row, weighted.stations[3]]).adjust()
    assert later.summary["vtpv"] == pytest.approx(both.summary["vtpv"])
    assert later.update(withdraw=1).summary["vtpv"] == pytest.approx(both.summary["vtpv"])
    for result, name in ((base, "S3"), (swapped, "S2")):
        moved = result.update(only(stations=[third | {"id": name, "h": third["h"] + 1, "sigma_u": 0.01}]), replace=True)
        (number,) = moved.decisions.filter((pc.field("action") == "replace") & (pc.field("station") == name))["number"]
        assert moved.update(withdraw_decision=number.as_py()).summary["vtpv"] == pytest.approx(base.summary["vtpv"])


def test_a_quick_correction_shows_in_rows_that_are_not_solved_again():
    rows = Survey(2, 4).observe_all("gnss", "level").rows()
    rows.observations[-1] |= {"enabled": False}
    base = rows.adjust()
    starts = base.observations["from"].to_pylist()
    later = base.update(rename={"S1": "S2", "S2": "S1"}, quick=True)
    assert later.observations["from"].to_pylist() == [{"S1": "S2", "S2": "S1"}.get(name, name) for name in starts]
    later = base.update(only(rows.observations[-1] | {"value": 1.5}), replace=True, quick=True)
    assert later.observations["observed"][-1].as_py() == 1.5


def test_a_campaign_that_nothing_builds_on_is_withdrawn_without_doing_the_others_again(monkeypatch):
    history = History(3)
    base, campaign = history.rows.adjust(), history.campaign(1, 3)
    changes = {"rename": {"S1": "N"}, "scale_observation": {history.rows.observations[0]["id"]: 2}}
    later = base.update(campaign.network()).update(**changes)
    monkeypatch.delattr("bignet.updates.withdrawing.restating._done_again")
    assert_same_solution(back := later.update(withdraw=1), expected := base.update(**changes))
    assert back.summary["inputs"] == expected.summary["inputs"]


def test_removing_the_station_that_joins_two_parts_is_refused():
    survey = Survey(2, 6)
    for ends in ("01", "12", "23", "34", "45", "53"):
        survey.observe("gnss", *(f"S{k}" for k in ends))
    base = survey.rows().adjust()
    for name, count in (("S2", 3), ("S0", 5)):  # the second is the one that is held
        with pytest.raises(bignet.SingularError, match=rf"{count} stations .* can shift"):
            base.update(remove_station=name)


def test_stations_are_split_merged_and_swapped():
    rows = Survey(3, 5).observe_all("gnss", "direction").rows()
    moved = [row for row in rows.observations if "S2" in (row["from"], row["to"]) and row["type"] == "gnss"][:2]
    apart = Rows(
        [*rows.stations, rows.stations[2] | {"id": "new"}],
        [renamed([row], "S2", "new")[0] if row in moved else row for row in rows.observations],
        [],
    )
    base = rows.adjust()
    split = base.update(split={"S2:new": [row["id"] for row in moved]})
    assert_same_solution(split, apart.adjust())
    merged = apart.adjust().update(rename={"new": "S2"}, quick=True)
    assert merged.summary["update"]["route"] == "schur"
    assert_quick_agrees(merged, base)
    assert_same_solution(merged.update(withdraw=1), split)
    swapped = base.update(rename={"S1": "S2", "S2": "S1"})
    assert swapped.stations["id"].to_pylist() == ["S0", "S2", "S1", "S3", "S4"]
    assert abs(columns(swapped.stations, "moved_e", "moved_n", "moved_u")).max() < 1e-7


def test_a_campaign_is_taken_back_in_three_ways(tmp_path):
    history = History(4)
    base, campaign = history.rows.adjust(), history.campaign(1, 0)
    name = campaign.stations[0]["id"]
    later = base.update(only(*(row | {"group": "june"} for row in campaign.observations), stations=campaign.stations))
    with pytest.raises(bignet.SingularError, match="--skip-loose") as caught:
        later.update(remove_group="june")
    assert "hold" not in str(caught.value)
    for changes in ({"withdraw": 1}, {"remove_station": name}, {"remove_group": "june", "skip_loose": True}):
        later.update(**changes).save(tmp_path / "without", overwrite=True)
        assert_same_solution(without := bignet.load(tmp_path / "without"), base)
        assert_same_solution(without.update(withdraw=2), later)


def test_later_steps_stand_when_an_earlier_one_is_withdrawn():
    history = History(5)
    rows, first = Rows(*map(list, history.rows)), history.campaign(1, 0)
    name = first.stations[0]["id"]
    second = [noisy(history.survey.observe("gnss", other, name), history.rng) for other in ("S1", "S2")]
    solution = rows.adjust().update(first.network()).update(rename={"S1": "A"})
    solution = solution.update(only(*renamed(second, "S1", "A")), remove=first.observations[0]["id"], fix={"A": "u"})
    rows.stations[1] |= {"fix": "u"}
    expected = Rows(rows.stations + first.stations, rows.observations + second, rows.covariances)
    assert_same_solution(solution.update(withdraw=[1, 2]), expected.adjust())


def test_many_campaigns_stay_in_few_files_and_each_can_be_withdrawn(tmp_path):
    survey = Survey(6, 3).observe_all("gnss")
    rows = survey.rows()
    solution, added = rows.adjust(), [noisy(survey.observe("level", "S1", "S2"), survey.rng) for _ in range(18)]
    for row in added:
        solution = solution.update(only(row), quick=True)
    solution.save(tmp_path / "result")
    assert len(list(tmp_path.glob("result/state/history-*"))) == 2
    rows.observations.extend(added[:2] + added[3:])
    assert_same_solution(bignet.load(tmp_path / "result").update(withdraw=3), rows.adjust())


def test_a_down_weighting_can_be_withdrawn_and_ends_with_its_twin():
    survey = Survey(7, 5)
    new = survey.names.pop()
    survey.observe_all("gnss")
    good, bad = (survey.observe("gnss", other, new)["id"] for other in ("S1", "S2"))
    rows = survey.rows()
    right = dict(rows.observations[-1])
    rows.observations[-1]["dx"] += 0.3
    robust = rows.adjust(robust=True)
    assert robust.summary["down_weighted"] == 2
    numbers = robust.decisions["number"].to_pylist()
    for changes in ({"withdraw_decision": numbers}, {"restore": [good, bad]}):
        assert_same_solution(robust.update(**changes), rows.adjust())
    rows.observations[-1] = right
    assert_same_solution(robust.update(only(right), replace=True), rows.adjust())
    rows.observations[-1]["enabled"] = False
    assert_same_solution(removed := robust.update(remove=bad), rows.adjust())
    assert_same_solution(removed.update(withdraw=1), robust)


def test_a_loose_station_is_skipped_until_a_campaign_ties_it():
    survey = Survey(8, 4)
    new = survey.names.pop()
    survey.observe_all("gnss").observe("slope_distance", "S1", new)
    survey.observe("gnss", "S2", new)
    rows = survey.rows()
    base = Rows(rows.stations[:3], rows.observations[:3], []).adjust()
    skipped = base.update(only(rows.observations[3], stations=rows.stations[3:]), skip_loose=True)
    assert_same_solution(skipped, rows._replace(observations=rows.observations[:4]).adjust(skip_loose=True))
    assert_same_solution(skipped.update(only(rows.observations[4]), skip_loose=True), rows.adjust())


def test_the_command_shows_the_history_and_withdraws_by_its_numbers(tmp_path, run):
    rows = Survey(9, 4).observe_all("gnss").rows()
    rows.adjust().save(tmp_path / "a")
    changes = "--rename", "S3=TRIG", "--fix", "S1=u", "--remove", "o2", "--reason", "letter of 3 May"
    assert run("update", tmp_path / "a", *changes, "--out", tmp_path / "b")[0] == 0
    status, out, _ = run("history", tmp_path / "b")
    assert (status, out.count("letter of 3 May"), "renamed to TRIG" in out) == (0, 4, True)
    decisions = bignet.load(tmp_path / "b").decisions
    assert decisions.select(["number", "step", "action", "station", "observation"]).to_pydict() == {
        "number": [1, 2, 3], "step": [1, 1, 1], "action": ["rename", "hold", "switch_off"],
        "station": ["S3", "S1", None], "observation": [None, None, "o2"],
    }  # fmt: skip
    assert (
        run("update", tmp_path / "b", "--withdraw-decision", 1, "--withdraw-decision", 2, "--out", tmp_path / "c")[0]
        == 0
    )
    rows.observations[2]["enabled"] = False
    assert_same_solution(last := bignet.load(tmp_path / "c"), rows.adjust())
    steps = last.update(withdraw=2).history
    assert (steps["withdrawn_by"].to_pylist(), steps["dof"].to_pylist()) == ([None, None, 3, None], [9, 7, 6, 7])


def test_a_campaign_is_told_of_a_scaled_group_and_refused_if_part_of_it_is_there(tmp_path):
    survey = Survey(1, 4).observe_all("gnss")
    rows, new = survey.rows(), noisy(survey.observe("gnss", "S1", "S2"), survey.rng)
    base = rows.adjust()
    assert "scaled_group" in kinds(base.update(scale_sigma={"gnss": 2}).update(only(new)))
    with pytest.raises(bignet.InputError, match="count twice: 3 observations"):
        base.update(only(new, *(row | {"id": "again " + row["id"]} for row in rows.observations[:3])))
    base.export(tmp_path / "prior.parquet")
    with pytest.raises(bignet.InputError, match="count twice: 1 observation"):
        bignet.adjust(None, priors=tmp_path / "prior.parquet").update(only(new, rows.observations[0]))


def test_a_repeated_file_is_refused_by_name_beside_another(tmp_path):
    survey = Survey(1, 4).observe_all("gnss")
    rows = survey.rows()
    again = [row | {"id": "again " + row["id"]} for row in rows.observations[:3]]
    fresh = [noisy(row | {"id": f"{k} {row['id']}"}, survey.rng) for row in again for k in range(3)]
    folders = [Rows([], own, []).write(tmp_path / name) for name, own in (("fresh", fresh), ("repeated", again))]
    with pytest.raises(bignet.InputError, match=r"repeated.observations.*count twice: 3 observations"):
        rows.adjust().update(folders)


def test_an_update_names_only_the_new_station_as_loose():
    survey = Survey(1, 5)
    for start, end in (("S0", "S1"), ("S1", "S2"), ("S2", "S3"), ("S3", "S0")):
        survey.observe("gnss", start, end)
    survey.observe("slope_distance", "S2", "S4")
    rows = survey.rows()
    base = Rows(rows.stations[:4], rows.observations[:4], []).adjust()
    with pytest.raises(bignet.SingularError, match=r"nothing determines 1 station \(S4\)") as raised:
        base.update(only(rows.observations[4], stations=rows.stations[4:]))
    assert list(raised.value.stations) == ["S4"]
    assert "--free" not in str(raised.value)


def test_a_result_of_format_1_keeps_a_history_from_then_on():
    stored = bignet.load(FORMAT_1 / "updated")
    with pytest.raises(bignet.InputError, match="stored without what it changed"):
        stored.update(withdraw=1)
    name = stored.observations.filter(pc.field("redundancy") > 0.5)["id"][0].as_py()
    later = stored.update(remove=name)
    assert_same_solution(later.update(withdraw=len(later.history) - 1), stored.update())
    assert np.array_equal(later.history["step"], np.arange(len(stored.history) + 1))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"replace": True}, "needs a campaign"),
        ({"rename": {"Q": "R"}}, "unknown station 'Q'"),
        ({"rename": {"S1": ""}}, "needs a new id"),
        ({"rename": {"S1": "S2"}}, "o2 would join a station to itself"),
        ({"split": {"S1": "o0"}}, "not OLD:NEW"),
        ({"split": {"S1:S2": "o0"}}, "exists already"),
        ({"split": {"S1:N": "o1"}}, "no observation at S1"),
        ({"split": {"S1:N": "gnss"}}, "but not all"),
        ({"remove_group": "radar"}, "unknown group 'radar'"),
        ({"remove_station": "Q"}, "unknown station 'Q'"),
        ({"withdraw": 1}, "no update '1'; it has none"),
        ({"withdraw_decision": "x"}, "no decision 'x'"),
    ],
)
def test_a_correction_that_cannot_be_made_is_refused(changes, cause):
    with pytest.raises(bignet.InputError, match=cause):
        Survey(1, 3).observe_all("gnss").rows().adjust().update(**changes)


def test_horizontal_and_vertical_factors_end_and_come_back():
    history = History(5, 7)
    base = history.rows.adjust(variance_components=True, horizontal_vertical=True)
    assert any(each.get("axes") for each in base.summary["variance_components"])
    later = base.update(history.campaign(1, 2).network(), variance_components=True)
    for found, fresh in ((later, history.rows.adjust(variance_components=True)), (later.update(withdraw=[1]), base)):
        assert columns(found.stations, "sd_e", "sd_u") == pytest.approx(columns(fresh.stations, "sd_e", "sd_u"), 1e-4)


def test_a_withdrawal_knows_which_station_each_step_meant():
    survey = Survey(7, 5)
    for first, second in ("01", "12", "23", "30", "02", "13"):
        survey.observe("gnss", f"S{first}", f"S{second}")
    rows = survey.rows()
    old = rows._replace(stations=rows.stations[:4], observations=list(rows.observations))
    base, again = old.adjust(), [noisy(survey.observe("gnss", "S1", "S3"), survey.rng)]
    both = old._replace(observations=old.observations + again).adjust()
    ties = [noisy(survey.observe("gnss", name, "S4"), survey.rng) for name in ("S0", "S1")]

    def new_station(name):
        return only(*renamed(ties, "S4", name), stations=[rows.stations[4] | {"id": name}])

    swapped = base.update(rename={"S2": "S3", "S3": "S2"}).update(only(*renamed(again, "S3", "S2")))
    assert_same_solution(swapped.update(withdraw=[1]), both)
    with pytest.raises(bignet.InputError, match="another station would then have the id S3"):
        swapped.update(withdraw_decision=[2])

    away = base.update(rename={"S3": "X"})
    with pytest.raises(bignet.InputError, match=r"step 2 cannot stand.*gives the id S3 to another station"):
        away.update(new_station("S3")).update(withdraw=[1])
    back = away.update(withdraw=[1])
    reused = back.update(new_station("X"))
    assert_same_solution(reused.update(remove=["o1"]).update(withdraw=[4]), reused)
    assert_same_solution(back.update(only(*again)).update(withdraw=[2]), both.update(rename={"S3": "X"}))
    merged = away.update(split={"S2:T": ["o2"]}).update(rename={"S2": "Y"}).update(rename={"T": "Y"})
    assert_same_solution(merged.update(withdraw=[1, 3]), base)


def test_observations_are_recognised_under_the_ids_that_their_stations_had(tmp_path):
    survey = Survey(3, 5).observe_all("gnss")
    rows = survey.rows()
    base = rows.adjust()
    base.export(prior := tmp_path / "prior.parquet")
    again = [row | {"id": f"again {row['id']}"} for row in rows.observations if "S4" in (row["from"], row["to"])]
    joined = Rows(rows.stations[:2], [noisy(survey.observe("gnss", "S0", "S1"), survey.rng)], []).adjust(priors=prior)
    with pytest.raises(bignet.InputError, match="would count twice"):
        joined.update(rename={"S4": "X"}).update(only(*renamed(again, "S4", "X")))
    with pytest.raises(bignet.InputError, match="would count twice"):
        base.update(rename={"S4": "X"}).update(only(*again, stations=rows.stations[4:]))
