"""Nothing counts twice, and earlier work brings no more than it knows."""

import json

import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support.history import History
from tests.support.networks import Rows, Survey, columns, xyz


def kinds(solution):
    return {notice.kind for notice in solution.notices}


@pytest.mark.parametrize("name", ["prior.parquet", "prior.snx"])
def test_one_shared_observation_is_recognised(tmp_path, name):
    history = History(1)
    shared, other = history.rows.observations[:2]
    history.rows.adjust().update(remove=[other["id"]]).export(prior := tmp_path / name)
    campaign = history.campaign(1, 3)
    again = campaign._replace(observations=[*campaign.observations, shared | {"id": "again"}])
    with pytest.raises(bignet.InputError, match=r"would count twice: 1 observation \(again\)"):
        again.adjust(priors=prior)
    joined = campaign._replace(observations=[*campaign.observations, other]).adjust(priors=prior)
    assert "counted_twice" not in kinds(joined)
    joined.export(second := tmp_path / "second.parquet")
    with pytest.raises(bignet.InputError, match="would count twice"):
        bignet.adjust(None, priors=[prior, second])


@pytest.mark.parametrize("kind", ["gnss", "level", "slope_distance"])
def test_observations_are_recognised_from_their_other_end(tmp_path, kind):
    rows = Survey(1, 4).observe_all("gnss", "level", "slope_distance").rows()
    (first := rows.adjust()).export(prior := tmp_path / "prior.parquet")
    sign = 1 if kind == "slope_distance" else -1
    turned = [
        row
        | {"id": f"back {row['id']}", "from": row["to"], "to": row["from"]}
        | {key: sign * row[key] for key in ("value", "dx", "dy", "dz") if key in row}
        | {key: row[other] for key, other in (("hi", "ht"), ("ht", "hi")) if other in row}
        for row in rows.observations
        if row["type"] == kind
    ][:3]
    with pytest.raises(bignet.InputError, match="would count twice: 3 observations"):
        Rows(rows.stations, turned, []).adjust(priors=prior)
    with pytest.raises(bignet.InputError, match="would count twice: 3 observations"):
        first.update(Rows([], turned, []).network())


def test_own_sinex_read_as_observations_is_recognised(tmp_path):
    rows = Survey(1, 4, deflected=False).observe_all("gnss").rows()
    rows.adjust().export(tmp_path / "own.snx", stations=["S1", "S2"])
    with pytest.raises(bignet.InputError, match="would count twice"):
        bignet.adjust([rows.network(), tmp_path / "own.snx"])


def test_rounded_values_that_agree_by_chance_are_not_taken_for_the_same(tmp_path):
    survey, epochs = Survey(2, 14).observe_all("level", "slope_distance", "gnss"), []
    for _ in range(2):
        rows = survey.rows()
        rounded = [row | {"value": round(row["value"], 3)} if "value" in row else row for row in rows.observations]
        epochs.append(rows._replace(observations=rounded))
    assert sum(a == b for a, b in zip(*(each.observations for each in epochs), strict=True)) > 3
    (first := epochs[0].adjust()).export(tmp_path / "first.parquet")
    assert "counted_twice" not in kinds(epochs[1].adjust(priors=tmp_path / "first.parquet"))
    assert first.compare(epochs[1].adjust()).summary["relation"] == "independent"
    epochs[1].observations[-1] = epochs[0].observations[-1]
    assert first.compare(epochs[1].adjust()).summary["relation"] == "overlapping"


def test_a_blunder_that_was_set_aside_leaves_the_results_nested():
    rows = Survey(3, 5).observe_all("gnss").rows()
    rows.observations[4]["dx"] += 0.3
    first = rows.adjust()
    found = [first.compare(each) for each in (first.update(robust=True), first.update(remove=["o4"]))]
    assert [(each.summary["relation"], each.summary["tested"]) for each in found] == [("nested", 4)] * 2
    assert_allclose(*(columns(each.stations, "chi2") for each in found), rtol=1e-4)


def test_any_changed_byte_of_a_prior_is_noticed_or_harmless(tmp_path):
    solution = Survey(1, 3).observe_all("gnss").rows().adjust()
    solution.export(prior := tmp_path / "prior.parquet")
    content, refused = prior.read_bytes(), 0
    for at in range(5, len(content), len(content) // 60):
        prior.write_bytes(content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :])
        try:
            assert_allclose(xyz(bignet.adjust(None, priors=prior)), xyz(solution), rtol=0, atol=1e-8)
        except bignet.InputError:
            refused += 1
    assert refused >= 59

    prior.write_bytes(content)  # one without a checksum or marks still opens
    table = pq.read_table(prior)
    stated = json.loads(table.schema.metadata[b"bignet.prior"]) | {"marks": []}
    pq.write_table(table.replace_schema_metadata(table.schema.metadata | {b"bignet.prior": json.dumps(stated)}), prior)
    assert_allclose(xyz(bignet.adjust(None, priors=prior)), xyz(solution), rtol=0, atol=1e-8)


def test_sinex_of_part_of_a_free_network_brings_no_datum(tmp_path):
    survey = Survey(4, 7, deflected=False)
    for a, b in [(0, 1), (0, 2), (1, 2), (1, 3), (2, 4), (3, 4), (0, 4), (2, 5), (3, 5), (4, 6), (5, 6), (3, 6)]:
        survey.observe("gnss", f"S{a}", f"S{b}")
    rows = survey.rows({"S6": "enu"})
    free = Rows(rows.stations[:5], rows.observations[:7], []).adjust(free=True)
    free.export(prior := tmp_path / "part.snx", stations=["S2", "S3", "S4"])
    joined, whole = Rows(rows.stations[2:], rows.observations[7:], []).adjust(priors=prior), rows.adjust()
    assert_allclose(xyz(joined), xyz(whole)[2:], rtol=0, atol=1e-6)
    assert_allclose(columns(joined.stations, "sd_u"), columns(whole.stations, "sd_u")[2:], rtol=1e-5)
    with pytest.raises(bignet.SingularError, match="choose more"):
        free.export(tmp_path / "one.snx", stations=["S2"])


def test_a_parameter_that_a_prior_has_too_is_warned_of(tmp_path):
    survey, estimate = Survey(5, 4).observe_all("gnss", "slope_distance"), {"slope_distance": "scale"}
    survey.rows().adjust(estimate=estimate).export(prior := tmp_path / "prior.parquet")
    for asked in (estimate, {}):
        assert "parameter_not_shared" in kinds(survey.rows().adjust(priors=prior, estimate=asked))
    rows = survey.rows()
    assert "parameter_not_shared" not in kinds(rows._replace(observations=rows.observations[:6]).adjust(priors=prior))


@pytest.mark.parametrize("name", ["second.parquet", "second.snx"])
def test_the_marks_of_a_prior_follow_a_station_that_is_renamed(tmp_path, name):
    history = History(1)
    history.rows.adjust().export(first := tmp_path / "first.parquet")
    shared = history.rows.observations[0]
    history.campaign(1, 3).adjust(priors=first).update(rename={shared["to"]: "N: 1,a"}).export(
        second := tmp_path / name
    )
    again = Rows([], [shared | {"id": "again", "to": "N: 1,a"}], [])
    with pytest.raises(bignet.InputError, match=r"would count twice: 1 observation \(again\)"):
        again.adjust(priors=second)
