"""Each step against the dense adjustment of a network that the test has edited itself."""

import itertools
import struct

import numpy as np
import pytest

import bignet
from tests.support import oracle
from tests.support.compare import assert_matches_oracle, assert_same_solution
from tests.support.networks import Rows, Survey

ENDS = ("from", "to", "back")
BREAKS = """+SOLUTION/DISCONTINUITY
*CODE PT SOLN T _DATA_START_ __DATA_END__ M
 S1    A    1 P 00:000:00000 11:201:43200 P - antenna change
 S1    A    2 P 11:201:43200 16:010:00000 P - earthquake
 S1    A    3 P 16:010:00000 00:000:00000 P -
 S1    A    1 P 00:000:00000 16:010:00000 V - earthquake
 S1    A    2 P 16:010:00000 00:000:00000 V -
 S2    A    1 P 00:000:00000 00:000:00000 P -
-SOLUTION/DISCONTINUITY
"""
PARTS = {"2011-07-19": "S1_1900001", "2011-07-20": "S1_2011201", "2020-01-01": "S1_2016010"}


def write(path, text):
    path.write_text(text)
    return path


def kinds(solution):
    return {notice.kind: notice for notice in solution.notices}


def baselines(seed=0, count=5, clustered=0):
    survey = Survey(seed, count).observe_all("gnss")
    for row, day in zip(survey.observations, itertools.cycle(PARTS)):
        row["epoch"] = day
    return survey.rows({"S0": "enu"}, survey.correlate(survey.observations[:clustered]) if clustered else ())


def with_names(row, name_of):
    return row | {end: name_of(row[end], row) for end in ENDS if end in row}


def keeping(rows, is_kept):
    observations = [row for row in rows.observations if is_kept(row)]
    ids, named = {row["id"] for row in observations}, {row.get(end) for row in observations for end in ENDS}
    pairs = [pair for pair in rows.covariances if {pair["first"], pair["second"]} <= ids]
    return Rows([row for row in rows.stations if row["id"] in named], observations, pairs)


def split_by_test(rows, order):
    observations = [
        with_names(row, lambda name, row: PARTS[row["epoch"]] if name == "S1" else name) for row in rows.observations
    ]
    stations = {row["id"]: row for row in rows.stations} | {n: rows.stations[1] | {"id": n} for n in PARTS.values()}
    return Rows([stations[name] for name in order], observations, rows.covariances)


@pytest.mark.parametrize(
    "text", [BREAKS, "station,date,velocity\nS1,2016-01-10,true\nS1,20.07.2011,\n"], ids=["sinex", "csv"]
)
def test_discontinuities_split_a_station_by_the_day_of_each_observation(text, tmp_path):
    rows = baselines(clustered=4)
    found = rows.adjust(discontinuities=write(tmp_path / "breaks", text))
    ids = found.stations["id"].to_pylist()
    assert sorted(ids) == ["S0", *PARTS.values(), "S2", "S3", "S4"]
    assert_matches_oracle(found, split_by_test(rows, ids))
    stations = found._result.station_tables.stations
    group = dict(zip(ids, stations.velocity_group.to_pylist(), strict=True))
    assert group["S1_1900001"] == group["S1_2011201"] != group["S1_2016010"]
    assert stations.site.drop_null().to_pylist() == ["S1"] * 3
    assert "on_discontinuity" in kinds(found)
    assert "coincident_stations" not in kinds(found)


def test_an_undated_observation_is_reported_and_joins_no_part(tmp_path):
    rows = baselines()
    del rows.observations[0]["epoch"]
    found = rows.adjust(discontinuities=write(tmp_path / "breaks", BREAKS))
    notice = kinds(found)["undated_observation"]
    assert (notice.observations, notice.stations) == (("o0",), ("S1",))
    assert found.observations["to"][0].as_py() == "S1"


def test_an_update_splits_its_campaign_by_the_stored_discontinuities(tmp_path):
    rows, breaks = baselines(), write(tmp_path / "breaks", BREAKS)
    old = keeping(rows, lambda row: row["epoch"] != "2020-01-01")
    old.adjust(discontinuities=breaks, type_b=0.01).save(tmp_path / "old")
    campaign = Rows([], [row for row in rows.observations if row not in old.observations], [])
    found = bignet.load(tmp_path / "old").update(campaign.write(tmp_path / "campaign"))
    expected = split_by_test(
        Rows(rows.stations, old.observations + campaign.observations, []), ids := found.stations["id"].to_pylist()
    )
    assert "S1_2016010" in ids
    assert_same_solution(found, expected.adjust())
    assert found.stations["type_b_u"].to_pylist() == [0.01] * 7
    steps = [(step["step"], step["update"]) for step in found.summary["preparation"]]
    assert steps == [("discontinuities", 0), ("type_b", 0), ("discontinuities", 1)]
    with pytest.raises(bignet.InputError, match="none is given"):
        found.update(exclude_stations=["S3"])


@pytest.mark.parametrize("text", [f"!#=DNA 3.01 REN\n* note\n{'S1':20}{'other':20}OLD ONE\n", "new;old\nS1;OLD ONE\n"])
def test_renaming_merges_stations_and_keeps_their_sets_apart(text, tmp_path):
    survey = Survey(1, 4).observe_all("gnss")
    for label, targets in (("a", ("S0", "S2")), ("b", ("S2", "S3"))):
        for target in targets:
            survey.observe("direction", "S1", target, set=label)
    rows = survey.rows({"S0": "enu"})
    observations = [
        row
        | ({"from": "OLD ONE"} if row.get("set") == "b" or row["id"] == "o3" else {})
        | {"set": row.get("set") and "1"}
        for row in rows.observations
    ]
    stated = Rows([*rows.stations, rows.stations[1] | {"id": "OLD ONE"}], observations, [])
    found = stated.adjust(renaming=write(tmp_path / "names", text))
    assert_matches_oracle(found, rows)
    assert found.lists["changes"].to_pylist() == [
        {"step": "renaming", "table": "stations", "id": "OLD ONE", "change": "S1", "update": 0}
    ]


def test_a_station_that_is_renamed_to_one_with_discontinuities_is_split(tmp_path):
    rows, breaks = baselines(), write(tmp_path / "breaks", BREAKS)
    observations = [with_names(row, lambda name, _: "X" if name == "S1" else name) for row in rows.observations]
    stated = Rows([row | {"id": "X"} if row["id"] == "S1" else row for row in rows.stations], observations, [])
    found = stated.adjust(renaming=write(tmp_path / "names", "old,new\nX,S1\n"), discontinuities=breaks)
    assert_same_solution(found, rows.adjust(discontinuities=breaks))


@pytest.mark.parametrize(
    ("options", "is_kept"),
    [
        ({"exclude_stations": ["S2"]}, lambda row: "S2" not in (row["from"], row["to"])),
        ({"include_stations": ["S0", "S1", "S3"]}, lambda row: {row["from"], row["to"]} <= {"S0", "S1", "S3"}),
        ({"include_stations": ["S0", "S1"], "include_neighbours": True}, lambda row: row["from"] in ("S0", "S1")),
        ({"exclude_dates": "2011-07-20"}, lambda row: row.get("epoch") != "2011-07-20"),
        ({"include_dates": "..20.07.2011"}, lambda row: row.get("epoch", "3") < "2012"),
        ({"include_dates": "2011"}, lambda row: row.get("epoch", "").startswith("2011")),
        ({"include_dates": "2000..2011"}, lambda row: row.get("epoch", "3") < "2012"),
        ({"exclude_stations": "S2, S4"}, lambda row: not {"S2", "S4"} & {row["from"], row["to"]}),
        ({"exclude_types": "level"}, lambda row: row["type"] != "level"),
        ({"include_types": "XL"}, lambda row: row["type"] == "level" or int(row["id"][1:]) < 6),
        ({"exclude_groups": "level"}, lambda row: row["type"] != "level"),
    ],
)
def test_a_selection_is_the_adjustment_of_what_is_left(options, is_kept):
    rows = baselines(clustered=6)
    rows.observations.append(Survey(0, 5).observe("level", "S1", "S3", id="o99"))
    assert_matches_oracle(rows.adjust(**options), keeping(rows, is_kept))


def test_a_title_above_a_csv_file_is_no_rule(tmp_path):
    file = write(tmp_path / "b.csv", "Type B\nstation,e,n,u\nS1,0.003,0.004,0.01200\n")
    assert baselines().adjust(type_b=file).stations["type_b_u"].to_pylist() == [0, 0.012, 0, 0, 0]


@pytest.mark.parametrize(
    ("option", "text", "warning"),
    [
        ("discontinuities", "station,date\ns1,2015-01-01\nFAR,2015-01-01\n", "do not apply: 's1' for 'S1'."),
        ("renaming", "old,new\nS 2,X\nS3,Y\n", "do not apply: 'S 2' for 'S2'."),
        ("scalars", "from,to,v,height\nS0,S1,2,9\n", "not read: height."),
    ],
)
def test_a_misspelt_rule_is_reported(option, text, warning, tmp_path):
    found = baselines().adjust(**{option: write(tmp_path / "rules", text)})
    assert any(warning in notice.text for notice in found.notices)


def test_the_name_of_a_split_station_leads_to_its_parts(tmp_path):
    with pytest.raises(bignet.InputError, match="split 'S1' into S1_1900001, S1_2011201"):
        baselines().adjust(discontinuities=write(tmp_path / "breaks", BREAKS), fix=["S1"])


def test_a_box_may_cross_the_antimeridian():
    rows = Survey(2, 6, (-17.0, 180.0)).observe_all("gnss").rows()
    longitude = {row["id"]: row["lon"] % 360 for row in rows.stations}
    west, east = sorted(longitude.values())[1] - 1e-6, max(longitude.values()) + 1e-6
    found = rows.adjust(include_box=f"-18,{west},-16,{east - 360}", free=True)
    assert set(found.stations["id"].to_pylist()) == {name for name, own in longitude.items() if own > west}
    assert len(found.stations) == 5


def test_scalars_scale_variances_north_east_and_up(tmp_path):
    rows = baselines()
    text = "SCALARS\n\nStation 1           Station 2   v-scale\n---\n"
    text += f"{'S1':20}{'S2':20}{2:10}{3:10}{5:10}{7:10}\n{'S3':20}{'S1':20}{9:10}"
    found = rows.adjust(scalars=write(tmp_path / "scalars", text))
    row, start = rows.observations[4], rows.stations[1]
    mark = oracle.Mark(start)
    axes = oracle.axes(mark.lat, mark.lon)
    stretch = axes.T @ np.diag(np.sqrt([10, 6, 14])) @ axes
    own = stretch @ oracle.covariance_matrix([row], []) @ stretch
    row |= {f"c{'xyz'[i]}{'xyz'[j]}": own[i, j] for i in range(3) for j in range(i, 3)}
    assert_matches_oracle(found, rows)
    assert "S3 to S1" in kinds(found)["unmatched_rule"].text


@pytest.mark.parametrize("excluded", [[], ["S0"]])
def test_positions_as_baselines_are_those_positions_with_a_free_shift(excluded, tmp_path):
    survey = Survey(3, 5)
    positions = [survey.observe("position", name) for name in survey.names]
    rows = survey.observe_all("gnss").rows({"S1": "enu"}, survey.correlate(positions))
    folder = rows.write(tmp_path / "net")
    found = bignet.adjust(folder, as_baselines="net/*", exclude_stations=excluded)

    loose = 100.0  # m², shared by all positions
    for row in rows.observations[:5]:
        row |= {name: row[name] + loose for name in ("cxx", "cyy", "czz")}
    for pair in rows.covariances:
        pair["covariance"] += loose * (pair["first_component"] == pair["second_component"])
    expected = rows.adjust(exclude_stations=excluded)
    assert found.summary["dof"] == expected.summary["dof"] - 3
    assert found.summary["vtpv"] == pytest.approx(expected.summary["vtpv"], abs=1e-4)
    for name in ("x", "y", "z", "sd_e", "sd_u"):
        assert found.stations[name].to_numpy() == pytest.approx(expected.stations[name].to_numpy(), abs=1e-7, rel=0)


def test_the_near_search_lists_every_pair_and_marks_the_known(tmp_path):
    rows = baselines(count=8)
    found = rows.adjust(near=1300, known_near=write(tmp_path / "a.near", f"{'S3':20}S0\n"))
    found.save(tmp_path / "result")
    listed = bignet.load(tmp_path / "result").lists["near_stations"].to_pylist()
    distance = {
        (a["id"], b["id"]): oracle.GEOD.inv(a["lon"], a["lat"], b["lon"], b["lat"])[2]
        for a, b in itertools.combinations(rows.stations, 2)
    }
    expected = {pair: length for pair, length in distance.items() if length < 1300}
    assert {(row["first"], row["second"]): row["distance"] for row in listed} == pytest.approx(expected)
    assert [(row["first"], row["second"]) for row in listed if row["known"]] == [("S0", "S3")]
    assert kinds(found)["near_stations"].count == len(expected) - 1


def test_similar_observations_are_switched_off_and_true_repeats_are_not():
    rows = Survey(4, 4).observe_all("gnss", "slope_distance", "direction").rows({"S0": "enu"})
    vector, distance, directions = rows.observations[1], rows.observations[6], rows.observations[12:15]
    back = {"from": vector["to"], "to": vector["from"], "hi": vector["ht"], "ht": vector["hi"]}
    back |= {name: 3e-5 - vector[name] for name in ("dx", "dy", "dz")}
    repeats = [
        vector | {"id": "other day", "epoch": "2019-01-01"},
        distance | {"id": "other value", "value": distance["value"] + 1e-4},
        directions[0] | {"id": "same reading", "set": "2"},
        directions[1] | {"id": "other reading", "set": "2", "value": directions[1]["value"] + 1e-4},
    ]
    copies = [vector | back, distance, *(row | {"set": "3"} for row in directions)]
    copies = [row | {"id": "copy of " + row["id"]} for row in copies]
    found = Rows(rows.stations, rows.observations + repeats + copies, []).adjust(ignore_similar=True)
    listed = found.lists["similar_observations"].to_pylist()
    assert (
        [row["id"] for row in listed] == ["copy of " + row["similar_to"] for row in listed] == [r["id"] for r in copies]
    )
    expected = Rows(rows.stations, rows.observations + repeats, []).adjust()
    assert found.summary["vtpv"] == pytest.approx(expected.summary["vtpv"])

    later = rows.adjust().update(Rows(rows.stations, repeats + copies, []).network(), ignore_similar=True)
    assert later.summary["vtpv"] == pytest.approx(expected.summary["vtpv"], rel=1e-5)


def test_type_b_and_the_geoid_are_added_beside_the_adjustments_figures(tmp_path):
    rows, plain = baselines(), baselines().adjust().stations
    file = write(tmp_path / "b", f"!#=DNA 1.00 TBU\n{'S1':20}{'':26}0.012\nS2\n{'S9':20}0.001\n")
    found = rows.adjust(type_b=[file, "0.003,0.004,0.006"], geoid_sigma=0.05)
    table = found.stations
    assert table.select(plain.column_names).equals(plain)
    for k, name in enumerate(table["id"].to_pylist()):
        row = table.slice(k, 1).to_pylist()[0]
        total = found.covariance([name], local=True) + np.diag([0, 0, 0.012] if k == 1 else [0.003, 0.004, 0.006]) ** 2
        assert [row[f"total_sd_{letter}"] for letter in "enu"] == pytest.approx(np.sqrt(np.diag(total)))
        axes = [row["total_ellipse_minor"], row["total_ellipse_major"]]
        assert axes == pytest.approx(np.sqrt(np.linalg.eigvalsh(total[:2, :2])))
        assert row["total_pu_orthometric"] == pytest.approx(1.96 * np.sqrt(total[2, 2] + 0.05**2), rel=1e-4)
    assert "S9" in kinds(found)["unmatched_rule"].text


def test_type_b_follows_a_station_that_an_update_renames(tmp_path):
    found = (
        baselines().adjust(type_b=write(tmp_path / "b.csv", "station,e,n,u\nS1,0,0,0.02\n")).update(rename={"S1": "N"})
    )
    sigmas = dict(zip(*found.stations.select(["id", "type_b_u"]).to_pydict().values(), strict=True))
    assert sigmas == {"S0": 0, "N": 0.02, "S2": 0, "S3": 0, "S4": 0}


def test_a_new_type_b_file_names_the_stations_that_lose_theirs(tmp_path):
    def dropped(solution):
        return [each.stations for each in solution.notices if each.kind == "type_b_dropped"]

    first = baselines().adjust(type_b=write(tmp_path / "a.csv", "station,e,n,u\nS1,0,0,0.02\nS2,0,0,0.03\nS3,0,0,0\n"))
    new = write(tmp_path / "b.csv", "station,e,n,u\nS2,0,0,0\nS4,0.01,0,0\n")
    assert dropped(first.update(type_b=new, rename={"S1": "N"})) == [("N",)]
    assert dropped(baselines().adjust(type_b=0.006).update(type_b=new)) == [("S0", "S1", "S3")]
    for quiet in (first, first.update(type_b=[0.006, new]), first.update(), baselines().adjust().update(type_b=new)):
        assert not dropped(quiet)


def test_type_b_and_geoid_sigmas_follow_splits_and_withdrawals(tmp_path):
    def own(solution):
        return {row["id"]: row["type_b_u"] for row in solution.stations.to_pylist() if row["type_b_u"]}

    rows = baselines()
    files = {
        "type_b": write(tmp_path / "b.csv", "station,e,n,u\nS1,0,0,0.02\nS2,0,0,0.03\nN,0,0,0.09\n"),
        "geoid_sigma": write(tmp_path / "g.csv", "station,sigma\nS1,0.05\n"),
    }
    at_first = next(row["id"] for row in rows.observations if "S1" in (row["from"], row["to"]))
    later = rows.adjust(**files).update(rename={"S1": "N"}, split={"N:T": [at_first]})
    assert own(later) == {"N": 0.02, "T": 0.02, "S2": 0.03}
    assert later.stations["sd_geoid"].drop_null().to_pylist() == [0.05, 0.05]
    later.update(type_b=write(tmp_path / "c.csv", "station,e,n,u\nN,0,0,0.04\n")).save(tmp_path / "later")
    assert own(back := bignet.load(tmp_path / "later").update(withdraw=1)) == {"S1": 0.04}
    assert own(back := back.update(withdraw=2)) == {"S1": 0.02, "S2": 0.03}
    assert back.stations["sd_geoid"].to_pylist() == [None, 0.05, None, None, None]
    assert "type_b_u" not in rows.adjust().update(**files).update(withdraw=1).stations.column_names


def test_the_geoids_uncertainty_comes_from_a_list_or_a_grid(tmp_path):
    rows = baselines()
    grid = tmp_path / "sigma.gtx"  # from 47° N and 10° E, rising by 1 cm a degree northwards
    nodes = np.repeat(0.02 + 0.01 * np.arange(3), 3)
    grid.write_bytes(struct.pack(">4d2i", 47, 10, 1, 1, 3, 3) + nodes.astype(">f4").tobytes())
    found = rows.adjust(geoid_sigma=[write(tmp_path / "own.csv", "station,sigma\nS2,0.5\n"), grid]).stations
    expected = 0.02 + 0.01 * (found["lat"].to_numpy() - 47)
    expected[2] = 0.5
    assert found["sd_geoid"].to_numpy() == pytest.approx(expected, rel=1e-5)


def test_blocks_are_prepared_and_published_alike(tmp_path, scheduler):
    folder = baselines(count=8).write(tmp_path / "net")
    options = {"discontinuities": write(tmp_path / "breaks", BREAKS), "exclude_stations": "S4", "type_b": 0.01}
    options["geoid_sigma"] = 0.04
    unsaved = bignet.adjust(folder, blocks=2, scheduler=scheduler, **options)
    unsaved.save(tmp_path / "result")
    found, expected = bignet.load(tmp_path / "result"), bignet.adjust(folder, **options)
    assert unsaved.stations.equals(found.stations)
    assert found.lists["changes"].equals(expected.lists["changes"])
    assert found.stations["total_sd_u"].to_numpy() == pytest.approx(expected.stations["total_sd_u"].to_numpy())


@pytest.mark.parametrize(
    ("option", "text", "cause"),
    [
        ("renaming", "old,new\nS1,A\nS1,B\n", "row 3: 'S1' is to become both"),
        ("renaming", "A S1\n", "columns 1 to 20"),
        ("renaming", "!#=DNA 1.00 TBU\n", "a REN file is needed"),
        ("discontinuities", BREAKS[:-25], "truncated"),
        ("discontinuities", BREAKS.replace("16:010:00000 P", "16:410:00000 P"), "row 4: a date must be"),
        ("discontinuities", "station,date\nS1,soon\n", "row 2: a date must be"),
        ("discontinuities", "S1 2011\n", "neither SINEX"),
        ("scalars", "from,to,v\nS0,S1,-2\n", "row 2: a scale must be"),
        ("scalars", "from,to,factor\nS0,S1,2\n", "nor the CSV columns"),
        ("type_b", "S1 0.01 0.01 0.02\n", "13 columns each"),
        ("type_b", f"{'S1':30}0.012\n", "row 1: .* runs on past column 33"),
        ("renaming", "\n", "is empty"),
        ("type_b", "id,e,n,u\nS1,0,0,nan\n", "row 2: a sigma must be"),
    ],
)
def test_a_fault_in_a_file_is_named(option, text, cause, tmp_path):
    with pytest.raises(bignet.InputError, match=cause):
        baselines().adjust(**{option: write(tmp_path / "rules", text)})


@pytest.mark.parametrize(
    "options",
    [
        {"type_b": "0.01,0.02"},
        {"type_b": -1},
        {"include_box": "1,2,3"},
        {"include_box": "0,0,1,1"},
        {"exclude_types": "gps"},
        {"include_dates": "2020..2010"},
        {"as_baselines": "*.snx"},
        {"near": 0},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(bignet.InputError, match=next(iter(options))):
        baselines().adjust(**options)
