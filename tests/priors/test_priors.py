"""Earlier work joined as a prior equals adjusting everything together."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bignet
from tests.support import oracle
from tests.support.compare import assert_same_solution
from tests.support.history import History
from tests.support.networks import Rows, Survey, columns, table, xyz


def assert_same_stations(found, expected, metres=1e-5):
    assert found.summary["dof"] == expected.summary["dof"]
    assert found.summary["vtpv"] == pytest.approx(expected.summary["vtpv"], rel=1e-5)
    a = found.stations.sort_by("id")
    b = expected.stations.filter(pc.is_in(expected.stations["id"], a["id"])).sort_by("id")
    assert_allclose(columns(a, "x", "y", "z", "h"), columns(b, "x", "y", "z", "h"), rtol=0, atol=metres)
    assert_allclose(columns(a, "sd_e", "sd_n", "sd_u"), columns(b, "sd_e", "sd_n", "sd_u"), rtol=1e-4)


def split(seed):
    """An earlier network, a later one that shares none of its direction sets, and the whole."""
    history = History(seed)
    first = Rows(*map(list, history.rows))
    second = history.campaign(3, 10)
    for row in second.observations:
        row |= {"set": f"later {row['set']}"} if "set" in row else {}
    return first, second, history.rows


def write_covariance(path, solution, names, **stated):
    joint = solution.covariance(names).reshape(len(names), 3, len(names), 3)
    estimates = {row.pop("id"): row for row in solution.stations.select(["id", "x", "y", "z"]).to_pylist()}
    rows = [
        {"first": a, "second": b, **(estimates[a] if a == b else {})}
        | {p + q: joint[i, k, j, m] for k, p in enumerate("xyz") for m, q in enumerate("xyz")}
        for i, a in enumerate(names)
        for j, b in enumerate(names[: i + 1])
    ]
    stated = {"matrix": "covariance", "vtpv": solution.summary["vtpv"], "dof": solution.summary["dof"]} | stated
    pq.write_table(table(rows).replace_schema_metadata({"bignet.prior": json.dumps(stated)}), path)
    return path


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), reduced=st.booleans(), solver=st.sampled_from(["cholesky", "qr"]))
def test_a_network_split_in_two_is_joined_exactly(backend, tmp_path_factory, seed, reduced, solver):
    first, second, whole = split(seed)
    shared = {name for row in second.observations for name in oracle.ends(row)} & {row["id"] for row in first.stations}
    first.adjust().export(
        path := tmp_path_factory.mktemp("prior") / "a.parquet", stations=sorted(shared) if reduced else None
    )
    joined, together = second.adjust(priors=path, solver=solver), whole.adjust()
    assert_same_stations(joined, together)
    own = together.observations.slice(len(together.observations) - len(joined.observations))
    assert_allclose(columns(joined.observations, "w", "redundancy"), columns(own, "w", "redundancy"), atol=1e-3)


def test_blocks_of_a_large_network_are_reduced_and_joined_without_a_network(tmp_path, run):
    network, _ = bignet.simulate(2500, seed=4)
    stations, observations = network.stations, network.observations
    west = stations.filter(pc.field("lon") < np.median(stations["lon"]))["id"]
    towns = pa.chunked_array(
        [chunk for end in ("from", "to") for chunk in observations.filter(pc.field("type") != "gnss")[end].chunks]
    )
    inside = pc.field("from").isin(west) | pc.field("from").isin(towns) | pc.field("to").isin(towns)
    inside |= pc.field("id").isin(network.covariances["first"]) | pc.field("id").isin(network.covariances["second"])
    halves = [observations.filter(side) for side in (inside, ~inside)]
    used = [{*half["from"].to_pylist(), *half["to"].to_pylist()} for half in halves]
    arguments = []
    for k, (half, names) in enumerate(zip(halves, used, strict=True)):
        own = stations.filter(pc.field("id").isin(list(names)))
        pairs = network.covariances.filter(pc.field("first").isin(half["id"]))
        bignet.adjust(bignet.from_tables(own, half, pairs), free=True).save(tmp_path / f"block{k}")
        path = tmp_path / f"block{k}.parquet"
        assert run("export", tmp_path / f"block{k}", "--out", path, "--stations", ",".join(used[0] & used[1]))[0] == 0
        arguments += ["--prior", path]
    assert run("adjust", *arguments, "--out", tmp_path / "joined")[0] == 0
    assert_same_stations(bignet.load(tmp_path / "joined"), bignet.adjust(network))


def test_a_whole_export_is_as_sparse_as_the_network(tmp_path):
    solution = bignet.adjust(bignet.simulate(1500)[0])
    solution.export(path := tmp_path / "prior.parquet")
    assert len(pq.read_table(path)) < 12 * 1500
    assert_same_stations(bignet.adjust(None, priors=path), solution, metres=1e-7)


@pytest.mark.parametrize("form", ["information", "covariance", "covariance on some"])
@pytest.mark.parametrize("kind", ["gnss", "slope_distance"])
def test_a_singular_prior_from_a_free_network_brings_no_datum(tmp_path, form, kind):
    survey = Survey(2, 6, deflected=False)
    for mark in list(survey.marks.values())[::2]:
        survey.marks[mark.row["id"]] = mark.moved(0, 0, 900)
    for a, b in zip(*np.triu_indices(6, 1), strict=True):
        survey.observe(kind, f"S{a}", f"S{b}", hi=0.0, ht=0.0)
    positions = [survey.observe("position", name) for name in ("S0", "S1", "S4")]
    whole = survey.rows({}, offset=0.01)
    free = whole._replace(observations=whole.observations[:-3]).adjust(
        free=True, datum=survey.names[:4] * ("some" in form)
    )
    path = tmp_path / "prior.parquet"
    free.export(path) if form == "information" else write_covariance(path, free, survey.names)
    assert_same_stations(Rows([], whole.observations[-len(positions) :], []).adjust(priors=path), whole.adjust())
    with pytest.raises(bignet.SingularError, match="shift"):
        bignet.adjust(None, priors=path)


def test_a_covariance_prior_with_a_held_station_holds_it(tmp_path):
    whole = Survey(3, 5, deflected=False).observe_all("gnss", "level").rows()
    first, second = whole._replace(observations=whole.observations[:10]), Rows([], whole.observations[10:], [])
    path = write_covariance(tmp_path / "prior.parquet", first.adjust(), [row["id"] for row in whole.stations])
    assert_same_stations(second.adjust(priors=[path]), whole.adjust())


def test_a_levelling_prior_joins_a_gnss_network(tmp_path):
    whole = Survey(4, 5).observe_all("level", "gnss").rows()
    heights = [{name: row[name] for name in ("id", "h", "geoid")} | {"fix": row["fix"][-1:]} for row in whole.stations]
    Rows(heights, whole.observations[:10], []).adjust().export(path := tmp_path / "prior.parquet")
    assert_same_stations(whole._replace(observations=whole.observations[10:]).adjust(priors=path), whole.adjust())


def test_a_result_with_a_prior_is_saved_updated_and_exported_again(tmp_path):
    first, second, whole = split(5)
    first.adjust().export(path := tmp_path / "first.parquet")
    second.adjust(priors=path).save(tmp_path / "result")
    path.unlink()
    later, group = bignet.load(tmp_path / "result"), second.observations[0]["id"]
    later = later.update(scale_observation={group: 3.0}, quick=True)
    expected = whole.adjust().update(scale_observation={group: 3.0})
    assert_same_stations(later.update(), expected)
    later.export(path)
    assert_same_stations(bignet.adjust(None, priors=path), expected)
    with pytest.raises(bignet.InputError, match="no information to free it"):
        later.update(release=["S0"])


def test_densification_matches_the_dense_formula(tmp_path):
    first, second, _ = split(6)
    control, count = first.adjust(), len(first.stations)
    control.export(path := tmp_path / "control.parquet")
    names = [row["id"] for row in first.stations + second.stations]
    solution = second.adjust(priors=path, densify=True)
    order = pc.index_in(pa.array(names), solution.stations["id"].combine_chunks())
    found = solution.stations.take(order)
    assert_allclose(columns(found, *"xyz")[:count], xyz(control), rtol=0, atol=1e-8)
    assert_allclose(columns(found, "sd_e", "sd_u")[:count], columns(control.stations, "sd_e", "sd_u"), rtol=1e-6)

    moved = found.select(["lat", "lon", "h"]).to_pylist()
    marks = {
        row["id"]: oracle.Mark(row | own) for row, own in zip(first.stations + second.stations, moved, strict=True)
    }
    design, misclosure = oracle.linearise(
        second.observations, marks, [(name, axis) for name in names for axis in range(3)]
    )
    on_control, on_new, published = (
        design[:, : 3 * count],
        design[:, 3 * count :],
        control.covariance(names[:count], local=True),
    )
    weight = np.linalg.inv(oracle.covariance_matrix(*second[1:]) + on_control @ published @ on_control.T)
    gain = scipy.linalg.solve(on_new.T @ weight @ on_new, on_new.T @ weight)[:9]
    assert abs(gain @ misclosure).max() < 1e-6
    across = -gain @ on_control @ published
    expected = np.block([[published, across.T], [across, gain @ np.linalg.inv(weight) @ gain.T]])
    assert_allclose(solution.covariance(names, local=True), expected, atol=1e-5 * expected.max())
    assert_same_solution(solution.update(), solution)


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda t: t.replace_schema_metadata(None), "metadata is missing"),
        (lambda t: t.replace_schema_metadata({"bignet.prior": '{"format_version": 9}'}), "upgrade"),
        (lambda t: t.drop_columns("nu"), "'nu' is missing"),
        (lambda t: t.slice(1), "no row of its own"),
        (lambda t: pa.concat_tables([t, t.slice(len(t) - 1)]), "has a block already"),
        (lambda t: t.set_column(2, "ee", pc.negate(t["ee"])), "not positive semidefinite"),
        (
            lambda t: t.set_column(2, "ee", pc.if_else(pc.equal(t["first"], t["second"]), t["ee"], 1e7)),
            "not positive semidefinite",
        ),
    ],
)
def test_a_bad_prior_is_refused(tmp_path, harm, cause):
    Survey(1, 4).observe_all("gnss").rows({"S3": "enu"}).adjust().export(path := tmp_path / "prior.parquet")
    pq.write_table(harm(pq.read_table(path)), path)
    with pytest.raises(bignet.InputError, match=cause):
        bignet.adjust(None, priors=path)


def test_a_prior_is_not_counted_twice(tmp_path):
    Survey(1, 4).observe_all("gnss").rows().adjust().export(path := tmp_path / "prior.parquet")
    with pytest.raises(bignet.InputError, match="same prior"):
        bignet.adjust(None, priors=[path, path])


def terrestrial_prior(path, kinds, fix=None, offset=0.01):
    rows = Survey(7).observe_all(*kinds).rows(fix or {}, offset=offset)
    rows.adjust(free=True).export(path)
    return rows


@pytest.mark.parametrize(
    "kinds", [["direction", "slope_distance", "zenith"], ["direction", "horizontal_distance"], ["direction"], ["level"]]
)
def test_a_free_terrestrial_prior_keeps_its_whole_defect(tmp_path, kinds):
    rows = terrestrial_prior(path := tmp_path / "prior.parquet", kinds)
    alone = bignet.adjust(None, priors=path, free=True)
    assert alone.summary["defect"] == rows.adjust(free=True).summary["defect"]
    assert_same_stations(alone, rows.adjust(free=True))
    if kinds != ["level"]:
        with pytest.raises(bignet.SingularError, match="rotate"):
            bignet.adjust(None, priors=path, fix=["S0"])


def test_a_partly_held_free_prior_is_not_given_a_wrong_datum(tmp_path):
    terrestrial_prior(path := tmp_path / "prior.parquet", ["direction", "horizontal_distance"], {"S0": "en"})
    with pytest.raises(bignet.SingularError, match="partly held"):
        bignet.adjust(None, priors=path, free=True)
    assert bignet.adjust(None, priors=path, fix={"S1": "en"}).summary["defect"] == 0


def test_a_free_prior_that_must_turn_far_is_refused(tmp_path):
    terrestrial_prior(path := tmp_path / "prior.parquet", ["direction", "horizontal_distance"], offset=10.0)
    survey = Survey(7)
    for name in ("S0", "S5"):
        survey.observe("position", name)
    with pytest.raises(bignet.ConvergenceError, match="must turn"):
        Rows([], survey.rows().observations, []).adjust(priors=path)


def test_a_prior_with_the_same_observations_or_another_geoid_is_refused(tmp_path):
    rows = Survey(1, 4, deflected=False).observe_all("level").rows()
    (solution := rows.adjust()).export(whole := tmp_path / "whole.parquet")
    solution.update(remove=["o1"]).export(part := tmp_path / "part.parquet", stations=["S1", "S2"])
    for network, priors in ((None, [whole, part]), (rows.network(), [whole])):
        with pytest.raises(bignet.InputError, match="count twice"):
            bignet.adjust(network, priors=priors)
    assert solution.compare(bignet.adjust(None, priors=whole)).summary["relation"] == "overlapping"
    with pytest.raises(bignet.InputError, match="another geoid"):
        Survey(2, 4).observe_all("gnss").rows({}).adjust(priors=whole)


def test_a_prior_gives_its_frame_and_is_refused_at_another_epoch(tmp_path):
    first, second = (Survey(seed, 4, deflected=False).observe_all("gnss").rows({} if seed else None) for seed in (0, 1))
    bignet.adjust(bignet.from_tables(*map(table, first), frame="ITRF2014", epoch=2005.0)).export(
        path := tmp_path / "a.parquet"
    )
    assert second.adjust(priors=path).summary["reference"]["epoch"] == 2005
    with pytest.raises(bignet.InputError, match="epoch 2005"):
        bignet.adjust(bignet.from_tables(*map(table, second), frame="ITRF2014", epoch=2025.0), priors=path)


def test_odd_priors_work_or_are_refused(tmp_path):
    first, second, _ = split(8)
    first.adjust().export(path := tmp_path / "whole.parquet")
    alone = bignet.adjust(None, priors=path)
    assert_allclose(xyz(alone.update(quick=True)), xyz(alone), rtol=0, atol=1e-8)
    with pytest.raises(bignet.InputError, match="must not be held"):
        second.adjust(priors=path, densify=True, fix=["S2"])
    first.adjust().export(path := tmp_path / "held.parquet", stations=["S0"])
    assert Survey(8).observe_all("gnss").rows({}).adjust(priors=path).stations["fix"][0].as_py() == "enu"


@pytest.mark.parametrize("held", ["en", "u"])
def test_a_prior_may_fix_some_axes_and_leave_others_free(tmp_path, held):
    rows = Survey(9).observe_all("gnss").rows({"S0": held}, offset=0.01)
    names = ["S1", "S2", "S3", "S4"]
    (whole := rows.adjust(datum=names)).export(path := tmp_path / "prior.parquet", stations=names)
    alone = bignet.adjust(None, priors=path, free=True)
    assert alone.summary["defect"] == whole.summary["defect"] == 3 - len(held)
    assert_same_stations(alone, whole)
