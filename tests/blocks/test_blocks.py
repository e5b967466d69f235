"""An adjustment in blocks is the ordinary one."""

import itertools
import json
import re
import shutil
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bignet
from bignet.blocks.partition import assign
from tests.support import oracle
from tests.support.compare import assert_matches_oracle, assert_quick_agrees, assert_same_solution
from tests.support.history import History
from tests.support.networks import CENTRES, Rows, Survey, columns, mixed_network, table
from tests.support.paths import FORMAT_1, ROOT


@pytest.fixture(scope="module")
def in_blocks(scheduler):
    return partial(bignet.adjust, scheduler=scheduler)


@pytest.fixture(scope="module")
def country(tmp_path_factory):
    """A folder with every table, in several row groups, and its ordinary adjustment."""
    network, folder = bignet.simulate(3000)[0], tmp_path_factory.mktemp("country")
    for name in ("stations", "observations", "covariances"):
        pq.write_table(getattr(network, name), folder / f"{name}.parquet", row_group_size=2500)
    return folder, bignet.adjust(folder)


@pytest.fixture(scope="module")
def blocked(country, in_blocks):
    return in_blocks(country[0], blocks=8)


def assert_same_tables(found, expected):
    """Every column, in the same order of rows."""
    for name in ("stations", "observations"):
        a, b = getattr(found, name), getattr(expected, name)
        assert a.schema == b.schema
        for field in a.schema:
            if not pa.types.is_floating(field.type):
                assert a[field.name].to_pylist() == b[field.name].to_pylist(), field.name
            elif field.name != "ellipse_azimuth":  # that of a near circle is ill-conditioned
                own, other = columns(a, field.name), columns(b, field.name)
                least = min(1e-5 * np.nanmax(abs(other), initial=0), 1e-4)
                is_test = field.name in ("w", "tau", "w_local")  # held as against the dense solution
                assert_allclose(own, other, rtol=1e-4, atol=1e-3 if is_test else least, err_msg=field.name)
    assert_same_solution(found, expected)
    differing = {"id", "vtpv", "variance_factor", "global_test", "iterations", "condition", "factor_entries", "timings"}
    for key in expected.summary.keys() - differing:
        assert found.summary[key] == expected.summary[key], key


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from(CENTRES))
def test_every_type_in_blocks_matches_a_dense_adjustment(in_blocks, seed, blocks, centre):
    rows = mixed_network(seed, 9, centre)
    assert_matches_oracle(in_blocks(rows.network(), blocks=blocks), rows)


@pytest.mark.parametrize("blocks", [1, 3, 16])
def test_a_country_is_the_same_in_any_number_of_blocks(country, in_blocks, blocks):
    found = in_blocks(country[0], blocks=blocks)
    assert_same_tables(found, country[1])
    sizes = found.summary["blocks"]
    assert (sizes["count"], sizes["reduced"]) == (blocks, 2 * blocks - 1)
    assert sizes["largest_block"] < 1.5 * 3000 / blocks
    assert sizes["junction_stations"] <= 40 * (blocks - 1)


def test_parts_are_read_and_written_by_the_workers(country, in_blocks, tmp_path, monkeypatch):
    monkeypatch.setattr("bignet.inputs.streaming.BATCH_ROWS", 5000)
    monkeypatch.setattr("bignet.inputs.in_blocks.apportion", None)  # which would read it all here
    rows = pq.read_table(country[0] / "observations.parquet")
    shutil.copytree(country[0], tmp_path / "in", ignore=shutil.ignore_patterns("observations*"))
    (tmp_path / "in" / "observations").mkdir()
    for k, start in enumerate(range(0, len(rows), 6000)):
        pq.write_table(
            rows[start : start + 6000], tmp_path / "in" / "observations" / f"{k}.parquet", row_group_size=1000
        )
    in_blocks(tmp_path / "in", blocks=4).save(tmp_path / "out")
    assert_same_tables(bignet.load(tmp_path / "out"), bignet.adjust(tmp_path / "in"))
    assert pq.read_table(tmp_path / "out" / "observations.parquet") == bignet.load(tmp_path / "out").observations


@pytest.mark.parametrize(
    "options",
    [
        {"a_posteriori": True, "refraction": 0.13, "fix": {"S5": "u"}},
        {"plan": True},
        {"weights": [{"type": "slope_distance", "constant": 0.003, "ppm": 2}, {"type": "gnss", "centring": 0.002}]},
    ],
)
def test_options_mean_the_same(in_blocks, tmp_path, options):
    folder = Survey(3, 12).observe_all("gnss", "slope_distance", "direction", "zenith").rows().write(tmp_path / "in")
    assert_same_tables(in_blocks(folder, blocks=3, **options), bignet.adjust(folder, **options))


def test_stations_without_coordinates_weighted_alone_or_only_levelled(in_blocks, tmp_path):
    survey = Survey(4, 16, deflected=False)
    for a, b in zip(survey.names[:11], survey.names[1:], strict=False):
        survey.observe("gnss", a, b)
    survey.observe_at_random(["direction", "slope_distance", "gnss"] * 6, survey.names[:12])
    for a, b in ((0, 12), (12, 13), (13, 14), (14, 9)):
        survey.observe("level", f"S{a}", f"S{b}")
    survey.observe("gnss", "S2", "S10")["enabled"] = False
    rows = survey.rows({})
    rows.stations[0] |= {"sigma_e": 0.01, "sigma_n": 0.01, "sigma_u": 0.02}
    rows.stations[3:14] = [{"id": row["id"]} for row in rows.stations[3:14]]
    rows.observations.append(rows.observations[4] | {"id": "again"})
    folder = rows.write(tmp_path / "in")
    assert_same_tables(found := in_blocks(folder, blocks=3), bignet.adjust(folder))
    assert [each["kind"] for each in found.summary["findings"]] == ["duplicate_observation"]


def test_poor_starting_values_converge(in_blocks):
    rows = Survey(5, 12).observe_all("direction", "slope_distance", "level").rows({"S0": "enu", "S1": "en"}, offset=250)
    assert_same_solution(in_blocks(rows.network(), blocks=3), rows.adjust())


def test_an_observation_far_more_precise_than_its_stations(in_blocks):
    survey = Survey(6, 10)
    for a, b in zip(survey.names, survey.names[1:], strict=False):
        survey.observe("level", a, b, sigma=0.5)
        survey.observe("level", a, b, sigma=3e-6 if b in ("S4", "S8") else 0.5)
    rows = survey.rows({"S0": "u"}, offset=0.0)
    found, expected = in_blocks(rows.network(), blocks=3), rows.adjust(solver="qr")
    assert_same_solution(found, expected)
    assert_allclose(
        columns(found.observations, "sigma_adjusted"), columns(expected.observations, "sigma_adjusted"), 1e-4
    )


def _tightly_tied(sigma):
    """A levelling band, with tight ties just where four blocks meet."""
    pairs = [(k, k + ahead) for k in range(38) for ahead in (1, 2)]
    tight = np.array([a % 10 == 9 and b == a + 1 for a, b in pairs])
    ends = {"from": [f"P{a}" for a, _ in pairs], "to": [f"P{b}" for _, b in pairs]}
    values = {"value": np.random.default_rng(0).normal(0, 1e-3, 76), "sigma": np.where(tight, sigma, 1e-3)}
    stations = {"id": [f"P{k}" for k in range(40)], "h": [0.0] * 40, "fix": ["u"] + [""] * 39}
    return bignet.from_tables(stations, {"type": ["level"] * 76} | ends | values), {f"P{k}": k // 10 for k in range(40)}


@pytest.mark.parametrize("sigma", [1e-6, 2e-8])
def test_tight_ties_at_the_junctions_keep_their_tests_and_a_shift_its_vtpv(in_blocks, scheduler, sigma):
    network, labels = _tightly_tied(sigma)
    found, expected = in_blocks(network, blocks=labels), bignet.adjust(network)
    assert_allclose(columns(found.observations, "w"), columns(expected.observations, "w"), atol=1e-3)
    lift = bignet.from_tables({"id": ["P0"]}, {"type": ["height"], "from": ["P0"], "value": [2.9], "sigma": [1e-3]})
    later = found.update(lift, release={"P0": "u"}, scheduler=scheduler)
    assert later.summary["vtpv"] == pytest.approx(expected.summary["vtpv"], rel=1e-5)


def test_findings_do_not_depend_on_the_blocks(in_blocks):
    rows = History(3, 12).rows
    rows.stations[1:] = [row | {"h": row["h"] + 0.6 * (-1) ** k} for k, row in enumerate(rows.stations[1:])]
    rows.observations[4]["dx"] += 90
    rows.observations.append(rows.observations[0] | {"id": "again"})
    expected = rows.adjust().summary["findings"]
    assert [each["kind"] for each in expected] == ["duplicate_observation", "gross_misclosure", "probable_blunder"]
    assert in_blocks(rows.network(), blocks=5).summary["findings"] == expected


def test_a_campaign_may_bind_the_sets_of_two_blocks_and_so_empty_one(in_blocks, scheduler):
    survey = Survey(12, 8)
    for a, b in zip(survey.names[:3], survey.names[1:4], strict=True):
        survey.observe("gnss", a, b)
    for at, *targets in (("S0", "S1", "S2"), ("S4", "S5", "S6")):
        for target in targets:
            survey.observe("direction", at, target, set="a")
    rows = survey.rows(dict.fromkeys(["S0", *survey.names[4:]], "enu"))
    added = [survey.observe("direction", at, to, set="a") for at, to in (("S0", "S3"), ("S4", "S7"))]
    campaign = Rows([], added, survey.correlate(added)).network()
    first = in_blocks(rows.network(), blocks={name: name < "S4" for name in survey.names[:7]})
    first = first.update(campaign, scheduler=scheduler).update(scheduler=scheduler)
    assert_same_solution(first, bignet.adjust([rows.network(), campaign]))
    planned = bignet.from_tables(
        {"id": ["S0"]}, {"type": ["level"], "from": ["S0"], "to": ["S1"], "sigma": [0.1]}, plan=True
    )
    with pytest.raises(bignet.InputError, match="it has no value"):
        first.update(planned, remove=[added[0]["id"]], scheduler=scheduler)


def test_a_loaded_result_outlives_its_folder(blocked, scheduler, tmp_path):
    blocked.save(tmp_path / "a")
    loaded = bignet.load(tmp_path / "a")
    shutil.rmtree(tmp_path / "a")
    assert loaded.stations == blocked.stations
    loaded.save(tmp_path / "b")
    assert_same_solution(bignet.load(tmp_path / "b").update(scheduler=scheduler), blocked)


def test_agencies_join_their_blocks_as_the_manual_says(tmp_path, monkeypatch, run, request):
    survey = Survey(13, 11)
    survey.names[4:7] = ["J1", "J2", "J3"]
    survey.marks = {
        name: oracle.Mark(mark.row | {"id": name})
        for name, mark in zip(survey.names, survey.marks.values(), strict=True)
    }
    for group, names in (("west", survey.names[:7]), ("east", survey.names[4:])):
        for pair in itertools.combinations(names, 2):
            survey.observe("gnss", *pair, group=group)
    rows = survey.rows()
    for group, stations in (("west", rows.stations[:7]), ("east", rows.stations[4:])):
        Rows(stations, [row for row in rows.observations if row["group"] == group], []).write(tmp_path / group)
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs" / "blocks.md").read_text().partition("## Agencies")[2]
    for line in re.findall(r"^bignet ([^#\n]*)", manual, re.MULTILINE):
        assert run(*line.split())[0] == 0, line
    whole = rows.adjust()
    for found in map(bignet.load, ("junctions", "east-final")):
        ids = found.stations["id"].to_pylist()
        expected = whole.stations.take([survey.names.index(name) for name in ids])
        assert_allclose(columns(found.stations, *"xyz"), columns(expected, *"xyz"), rtol=0, atol=1e-5)
        assert_allclose(found.covariance(ids), whole.covariance(ids), rtol=1e-4, atol=1e-11)
        assert found.summary["dof"] == whole.summary["dof"]
        assert found.summary["vtpv"] == pytest.approx(whole.summary["vtpv"], rel=1e-5)


def test_blocks_from_a_column_or_a_dict(country, in_blocks, tmp_path):
    stations = pq.read_table(country[0] / "stations.parquet")
    rank = np.argsort(np.argsort(country[1].stations["lon"].to_numpy()))
    labels = [None if k % 7 == 0 else "WCE"[k // 1000] for k in rank]
    shutil.copytree(country[0], tmp_path / "in")
    pq.write_table(stations.append_column("State", pa.array(labels)), tmp_path / "in" / "stations.parquet")
    found = in_blocks(tmp_path / "in", blocks="state")
    assert_same_solution(found, country[1])
    assert (found.summary["blocks"]["count"], found.summary["warnings"]) == (3, country[1].summary["warnings"])
    again = in_blocks(bignet.read(country[0]), blocks=dict(zip(stations["id"].to_pylist(), labels, strict=True)))
    assert again.summary["blocks"]["junction_stations"] == found.summary["blocks"]["junction_stations"]
    with pytest.raises(bignet.InputError, match="no stations table has a column 'county'"):
        in_blocks(tmp_path / "in", blocks="county")


def test_a_hub_is_the_junction_and_not_its_spokes(in_blocks):
    ids = [f"P{k}" for k in range(400)]
    level = {"type": ["level"] * 800, "from": ["hub"] * 800, "to": ids * 2, "sigma": [0.001] * 800}
    network = bignet.from_tables(
        {"id": ["hub", *ids], "h": [0.0] * 401, "fix": ["", "u"] + [""] * 399},
        level | {"value": np.random.default_rng(0).normal(0, 0.001, 800)},
    )
    found = in_blocks(network, blocks=4)
    assert_same_solution(found, bignet.adjust(network))
    assert (found.summary["blocks"]["count"], found.summary["blocks"]["junction_stations"]) == (4, 1)


@given(st.integers(0, 10**6))
def test_a_unit_goes_whole_to_a_block_that_has_one_of_its_stations(seed):
    rng = np.random.default_rng(seed)
    ends, part = rng.integers(-1, 30, (80, 3)).astype(np.int32), rng.integers(0, 5, 30)
    ends[:, 0], unit = rng.integers(0, 30, 80), np.unique(rng.integers(0, 40, 80), return_inverse=True)[1]
    block = assign(ends, unit, part)
    for number in set(unit):
        (chosen,), own = set(block[unit == number]), ends[unit == number]
        assert chosen in part[own[own >= 0]]


def test_a_prior_joins_the_blocks(in_blocks, tmp_path):
    history = History(7, 8, 6)
    first = history.rows
    first.adjust().export(tmp_path / "prior.parquet")
    second = history.campaign(6, 12)
    found = in_blocks(second.network(), blocks=3, priors=tmp_path / "prior.parquet")
    assert_same_solution(found, second.adjust(priors=tmp_path / "prior.parquet"))
    found.save(tmp_path / "out")
    later = bignet.load(tmp_path / "out").update(scale_sigma={"gnss": 2})
    assert_same_solution(later, second.adjust(priors=tmp_path / "prior.parquet").update(scale_sigma={"gnss": 2}))


def test_a_saved_result_serves_every_other_command(country, blocked, tmp_path, run):
    blocked.save(tmp_path / "blocks")
    blocked.save(tmp_path / "blocks", overwrite=True)
    found, expected = bignet.load(tmp_path / "blocks"), country[1]
    ids = expected.stations["id"].to_pylist()[::271]
    for chosen in (ids, ids[:1]):
        assert_allclose(found.covariance(chosen), expected.covariance(chosen), rtol=1e-5, atol=1e-12)
    assert_allclose(columns(found.between(), "sd_distance"), columns(expected.between(), "sd_distance"), rtol=1e-5)
    effects = [each.what_if(scale_sigma={"gnss": 1.01}, first_order=True) for each in (found, expected)]
    assert_allclose(*(columns(each.stations, "moved_u") for each in effects), atol=1e-8)
    assert found.network.observations == expected.network.observations
    assert found.network.covariances.num_rows == expected.network.covariances.num_rows

    assert run("report", tmp_path / "blocks", "--out", tmp_path / "report.html")[0] == 0
    for ending in ("csv", "gpkg", "snx", "stn", "parquet"):
        assert (
            run("export", tmp_path / "blocks", "--out", tmp_path / f"a.{ending}", "--stations", ",".join(ids))[0] == 0
        )
    alone = bignet.adjust(None, priors=tmp_path / "a.parquet", fix=[])
    assert_allclose(alone.covariance(ids), expected.covariance(ids), rtol=1e-4, atol=1e-11)

    damaged = next((tmp_path / "blocks" / "state").glob("factor-*"))
    damaged.unlink()
    with pytest.raises(bignet.StorageError, match=damaged.name):
        bignet.load(tmp_path / "blocks")


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(2, 4))
def test_random_updates_match_a_fresh_adjustment(scheduler, seed, blocks):
    history = History(seed, 12)
    solution = history.rows.adjust(blocks=blocks, scheduler=scheduler)
    for quick in (False, True, False):
        solution = solution.update(**history.change(), quick=quick, scheduler=scheduler)
        (assert_quick_agrees if quick else assert_same_solution)(solution, history.rows.adjust())


def _campaign(solution, row):
    """A new mark beside an old one, with baselines to that and to its nearest neighbour."""
    xyz, ids = columns(solution.stations, *"xyz"), solution.stations["id"].to_pylist()
    near, new = np.argsort(np.linalg.norm(xyz - xyz[row], axis=1))[:2], xyz[row] + [30.0, 40.0, -20.0]
    weights = dict.fromkeys(("cxx", "cyy", "czz"), 1e-5) | dict.fromkeys(("cxy", "cxz", "cyz"), 0.0)
    lines = [
        {
            "type": "gnss",
            "from": ids[k],
            "to": "new",
            **dict(zip(("dx", "dy", "dz"), new - xyz[k] + error, strict=True)),
        }
        for k, error in zip(near, (0.001, -0.001), strict=True)
    ]
    return Rows([{"id": "new"}], [row | weights for row in lines], [])


def test_an_update_reduces_only_the_block_that_it_touches_and_those_above(country, blocked, scheduler, tmp_path, run):
    blocked.save(tmp_path / "old")
    campaign = _campaign(blocked, 100).write(tmp_path / "campaign")
    status, out, _ = run("update", tmp_path / "old", campaign, "--out", tmp_path / "new", "--scheduler", scheduler)
    assert (status, "4 of 15 reductions are new" in out) == (0, True)
    old, new = ({path.name: path for path in (tmp_path / name / "state").glob("factor-*")} for name in ("old", "new"))
    assert sum(new[name].samefile(old[name]) for name in old.keys() & new.keys()) == 11
    shutil.rmtree(tmp_path / "old")

    found, expected = bignet.load(tmp_path / "new"), country[1].update(campaign)
    assert_same_solution(found, bignet.adjust([country[0], campaign]))
    assert_allclose(columns(found.stations, "moved_n"), columns(expected.stations, "moved_n"), atol=1e-6)
    assert found.summary["update"]["test"] == pytest.approx(expected.summary["update"]["test"], rel=1e-3)
    with pytest.raises(bignet.InputError, match="in the result already"):
        found.update(campaign, scheduler=scheduler)

    quick = blocked.update(campaign, quick=True, scheduler=scheduler)
    assert_quick_agrees(quick, found)
    assert quick.stations["sd_e"][-1].is_valid
    assert 2000 < quick.stations["sd_e"].null_count < 3000
    assert_same_solution(quick.update(scheduler=scheduler), found)
    assert blocked.what_if(campaign, scheduler=scheduler).summary["dof_rise"] == 3


def test_a_group_is_scaled_in_every_block(country, blocked, scheduler):
    found, expected = (
        blocked.update(scale_sigma={"gnss": 3}, scheduler=scheduler),
        country[1].update(scale_sigma={"gnss": 3}),
    )
    assert_same_solution(found, expected)
    assert found.summary["update"]["reweighted"] == expected.summary["update"]["reweighted"]
    for changes, cause in (({"scale_sigma": {"edm": 2}}, "unknown group 'edm'"), ({"remove": ["x"]}, "unknown obs")):
        with pytest.raises(bignet.InputError, match=cause):
            blocked.update(**changes, scheduler=scheduler)


def _braced(survey, names):
    for k, name in enumerate(names[1:], 1):
        for other in names[max(k - 3, 0) : k]:
            survey.observe("horizontal_distance", other, name)


def test_a_singular_block_names_its_station(in_blocks):
    survey = Survey(8, 21)
    _braced(survey, survey.names[:20])
    lone = survey.observe("horizontal_distance", "S7", "S20")
    with pytest.raises(bignet.SingularError, match="S20 is loose along azimuth") as caught:
        in_blocks(survey.rows({"S0": "en", "S1": "en"}).network(), blocks=3)
    assert (caught.value.stations, caught.value.observations) == (("S20",), (lone["id"],))


def test_a_hinge_between_sound_blocks_names_the_part_that_swings(in_blocks):
    survey = Survey(9, 24)
    _braced(survey, survey.names[:10])
    _braced(survey, survey.names[9:])
    with pytest.raises(bignet.SingularError) as caught:
        in_blocks(
            survey.rows({"S0": "en", "S1": "en"}).network(), blocks={name: int(name[1:]) // 6 for name in survey.names}
        )
    assert set(caught.value.stations) == set(survey.names[10:])


def test_no_datum_and_no_convergence_are_told_as_ever(in_blocks):
    survey = Survey(10, 8).observe_all("direction", "horizontal_distance")
    with pytest.raises(bignet.SingularError, match="can shift horizontally"):
        in_blocks(survey.rows({}).network(), blocks=2)
    with pytest.raises(bignet.ConvergenceError, match="Still moving: S"):
        in_blocks(survey.rows({"S0": "en", "S1": "en"}, offset=20).network(), blocks=2, max_iterations=1)


def test_bad_rows_are_reported_as_without_blocks(country, in_blocks, tmp_path, monkeypatch):
    monkeypatch.setattr("bignet.inputs.streaming.BATCH_ROWS", 5000)
    shutil.copytree(country[0], tmp_path / "in")
    rows = pq.read_table(country[0] / "observations.parquet").to_pylist()
    rows[-1]["sigma"], rows[9000]["to"], rows[-5]["id"] = -1.0, "nowhere", rows[-6000]["id"]
    pq.write_table(table(rows), tmp_path / "in" / "observations.parquet", row_group_size=2500)
    found = []
    for adjust in (bignet.adjust, partial(in_blocks, blocks=2, workspace=tmp_path)):
        with pytest.raises(bignet.InputError) as caught:
            adjust(tmp_path / "in")
        found.append(set(caught.value.faults))
    assert (found[0], len(found[1])) == (found[1], 3)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]

    shutil.copy(country[0] / "observations.parquet", tmp_path / "in")
    pairs = pq.read_table(country[0] / "covariances.parquet")
    pairs = pairs.set_column(pairs.column_names.index("covariance"), "covariance", pc.multiply(pairs["covariance"], 50))
    pq.write_table(pairs, tmp_path / "in" / "covariances.parquet")
    with pytest.raises(bignet.InputError, match=r"covariances.parquet, row \d+: the joint covariance"):
        in_blocks(tmp_path / "in", blocks=2)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--blocks", "0"], "must be a number from 1"),
        (["--blocks", "2", "--free"], "does not offer a free datum"),
        (["--blocks", "2", "--solver", "qr"], "does not offer the QR"),
        (["--scheduler", "tcp://127.0.0.1:1"], "only an adjustment in blocks"),
    ],
)
def test_what_blocks_cannot_do_is_refused(country, run, tmp_path, flags, cause):
    status, _, error = run("adjust", country[0], "--out", tmp_path / "out", *flags)
    assert (status, cause in error, list(tmp_path.iterdir())) == (2, True, [])


def test_a_result_in_blocks_of_format_1_opens_whole(scheduler, request):
    """This folder is never written again."""
    folder = FORMAT_1 / "blocks"
    solution = bignet.load(folder)
    assert json.loads((folder / "summary.json").read_text())["format_version"] == 1
    assert_same_solution(solution, bignet.adjust(solution.network))
    later = solution.update(scale_sigma={"level": 2}, scheduler=scheduler)
    assert_same_solution(later, bignet.adjust(later.network))
