import csv

import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bignet
from bignet._api.loops import loops
from bignet.linalg.graphs.cycles import short_cycles
from tests.support import oracle
from tests.support.matrices import grid_edges, incidence
from tests.support.networks import Rows, Survey


@given(seed=st.integers(0, 10**6), count=st.integers(2, 40), edges=st.integers(0, 90))
def test_the_cycles_are_walks_and_a_basis(seed, count, edges):
    rng = np.random.default_rng(seed)
    pairs = np.c_[rng.integers(count + 1, size=edges), rng.integers(count, size=edges)]
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    start, steps = short_cycles(count, pairs)
    conditions = np.zeros((len(start) - 1, len(pairs)))
    for row, own in zip(conditions, np.split(steps, start[1:-1]), strict=False):
        leaves = pairs.ravel()[own]
        assert (np.roll(leaves, -1).tolist(), len(set(leaves))) == (pairs.ravel()[own ^ 1].tolist(), len(own))
        assert count not in leaves[1:]
        row[own >> 1] = 1 - 2 * (own & 1)
    rank = np.linalg.matrix_rank
    assert len(conditions) == rank(conditions) == len(pairs) - rank(incidence(pairs, count + 1).toarray())


def test_a_shuffled_grid_gives_its_cells():
    rng = np.random.default_rng(0)
    start, _ = short_cycles(900, rng.permutation(900)[rng.permutation(grid_edges(30))])
    assert np.diff(start).tolist() == [4] * 29**2


def level(a, b, value, **more):
    return {"id": a + b, "type": "level", "from": a, "to": b, "value": value, "sigma": 0.002} | more


def test_a_loop_and_a_traverse_by_hand():
    stations = [
        {"id": "A", "lat": 0.0, "lon": 0.0, "h": 150.0, "geoid": 50.0, "fix": "u"},
        {"id": "B", "lat": 0.0, "lon": 0.01},
        {"id": "C", "lat": 0.0, "lon": 0.02},
        {"id": "D", "lat": 0.0, "lon": 0.03, "h": 104.0, "fix": "u"},
    ]
    lines = [level("A", "B", 1.0), level("B", "C", 2.0), level("A", "C", 3.02), level("C", "D", 0.981)]
    network = Rows(stations, [*lines, level("D", "E", 1.0), level("B", "D", 9.0, enabled=False)], []).network()
    found = loops(network)
    ring, traverse = found.loops.to_pylist()
    assert (ring["stations"], ring["observations"], ring["closed"]) == (["B", "C", "A"], ["BC", "AC", "AB"], True)
    assert_allclose([ring["misclosure"], ring["sigma"], ring["length"]], [-0.02, 0.002 * 3**0.5, 4452.78], rtol=1e-6)
    assert (ring["tolerance"], ring["exceeded"]) == (pytest.approx(3.2905 * ring["sigma"], 1e-4), True)
    assert (traverse["stations"], traverse["closed"], traverse["exceeded"]) == (["D", "C", "A"], False, False)
    assert traverse["misclosure"] == pytest.approx(-0.001)
    assert found.observations.to_pydict() == {
        "id": ["AB", "BC", "AC", "CD", "DE"], "loops": [1, 1, 2, 1, 0], "exceeded": [1, 1, 1, 0, 0],
    }  # fmt: skip
    lenient = loops(network, level_tolerance=12).loops.to_pylist()[0]
    assert (lenient["tolerance"], lenient["exceeded"]) == (pytest.approx(0.012 * 4.45278**0.5), False)


@pytest.mark.parametrize(("kind", "size"), [("level", 1), ("gnss", 3)])
@pytest.mark.parametrize("tie", [None, "held", "observed"])
def test_a_single_loop_has_the_vtpv_of_its_adjustment(kind, size, tie):
    survey = Survey(3, 4)
    members = [survey.observe(kind, f"S{a}", f"S{b}") for a, b in [(0, 1), (2, 1), (2, 3), (0, 3)][: 3 if tie else 4]]
    if tie == "observed":
        members.append(survey.observe("position", "S3", hi=1.5) if size == 3 else survey.observe("height", "S3"))
    rows = survey.rows({"S0": "enu", "S3": "enu" * (tie == "held")}, survey.correlate(members))
    [loop] = loops(rows.network(), significance=0.05).loops.to_pylist()
    vtpv = rows.adjust().summary["vtpv"]
    assert ((loop["misclosure"] / loop["sigma"]) ** 2, loop["closed"]) == (pytest.approx(vtpv, 1e-3), not tie)
    assert loop["ratio"] ** 2 == pytest.approx(vtpv / scipy.stats.chi2.isf(0.05, size), 1e-3)


def test_a_wrong_antenna_height_shows_upwards_and_is_the_first_suspect(run, tmp_path):
    rows = Survey(1, 5).observe_all("gnss").rows()
    rows.observations[0]["hi"] += 0.5
    status, out, _ = run("loops", rows.write(tmp_path / "network"), "--out", tmp_path / "loops.parquet")
    worst = pq.read_table(tmp_path / "loops.parquet").to_pylist()[0]
    assert (status, "o0" in worst["observations"]) == (0, True)
    assert_allclose([worst["misclosure_e"], worst["misclosure_n"], abs(worst["misclosure_u"])], [0, 0, 0.5], atol=0.04)
    assert out.split("Suspect observations\n")[1].splitlines()[1].split()[0] == "o0"
    ppm = loops(rows.network(), baseline_tolerance=(10, 2)).loops
    assert_allclose(ppm["tolerance"], 0.01 + 2e-6 * ppm["length"].to_numpy())
    own = [oracle.observed(row) for row in rows.observations if row["id"] in worst["observations"]]
    assert worst["length"] == pytest.approx(np.linalg.norm(own, axis=1).sum(), 1e-2)


def test_a_clean_simulation_passes_and_its_misclosures_are_as_their_sigmas_say():
    found = loops(bignet.simulate(3000)[0]).loops.to_pandas()
    found = found[found.type == "gnss"]
    assert not found.exceeded.any()
    assert ((found.misclosure / found.sigma) ** 2).mean() == pytest.approx(3, rel=0.1)


def test_the_command_writes_csv_and_refuses_what_it_cannot_do(run, tmp_path):
    lines = [level("=A", "B", 1.0), level("B", "=A", -1.001)]
    network, out = Rows([{"id": "=A"}, {"id": "B"}], lines, []).write(tmp_path / "network"), tmp_path / "loops.csv"
    assert run("loops", network, "--out", out, "--quiet")[:2] == (0, "")
    [row] = csv.DictReader(out.read_text().splitlines())
    assert (row["stations"], row["observations"], row["length"]) == ("B > =A", "B=A > =AB", "")
    for arguments, words in [
        (("--out", out), "already exists"),
        (("--out", tmp_path / "loops.txt"), ".parquet or .csv"),
        (("--level-tolerance", 4), "not all of B, =A have a position"),
        (("--significance", 2), "between 0 and 1"),
        (("--baseline-tolerance", 0, 0), "not both zero"),
    ]:
        status, _, err = run("loops", network, *arguments)
        assert (status, words in err) == (2, True)


def test_baselines_without_any_position():
    rows = Survey(2, 3).observe_all("gnss").rows()
    stations = [{"id": row["id"]} for row in rows.stations]
    with pytest.raises(bignet.InputError, match="hi and ht need the vertical"):
        loops(Rows(stations, rows.observations, []).network())
    [loop] = loops(
        Rows(stations, [row | {"hi": 0, "ht": 0} for row in rows.observations], []).network()
    ).loops.to_pylist()
    assert (loop["misclosure_u"], loop["misclosure"] > 0) == (None, True)


def test_a_network_without_loops_says_so(run, tmp_path):
    status, out, _ = run("loops", Survey(2, 3).observe_all("slope_distance").rows().write(tmp_path / "network"))
    assert (status, out) == (0, "There are no levelling or baseline loops.\n")
