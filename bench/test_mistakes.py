"""The search for blunders: how often it is right, and what it costs in a large network."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from bench.networks import replaced, write
from bench.race import alternate, bignet
from tests.support.mistakes import CLEAN, KINDS, VECTOR, outcome

_TRIALS, _CLEAN_TRIALS = 30, 100


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_mistake(kind, capsys):
    outcomes = [outcome(kind, seed) for seed in range(_CLEAN_TRIALS if kind in CLEAN else _TRIALS)]
    counts, touching = Counter(result for result, _ in outcomes), sum(bool(good) for _, good in outcomes)
    with capsys.disabled():
        print(f"\n{kind:22} {dict(counts)}; good observations touched in {touching}")
    assert not counts["silent"]
    assert counts["right"] >= 0.9 * len(outcomes)
    assert kind not in CLEAN or touching <= 0.05 * len(outcomes)


def with_mixed_mistakes(workload, folder):
    """One mistake for every 1,100 stations, of seven kinds in turn. Returns the ids that each has spoilt, too."""
    tables, rng = workload.tables(), np.random.default_rng(0)
    observations, stations = tables["observations"], tables["stations"]
    names = stations["id"].combine_chunks()
    kind = observations["type"].to_numpy()
    start, end = (pc.index_in(observations[side], names).fill_null(-1).to_numpy().copy() for side in ("from", "to"))
    value = observations["value"].to_numpy().copy()
    vector = np.column_stack([observations[name].to_numpy() for name in VECTOR])
    session = np.full(len(kind), None, object)
    lat, lon = (np.radians(stations[name].to_numpy()) for name in ("lat", "lon"))
    up = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    lines = np.bincount(np.r_[start, end[end >= 0]])
    turns = ("reversed", "antenna", "rover name", "vector digit", "face", "distance digit", "target name")
    of_type = {"face": "direction", "distance digit": "slope_distance", "target name": "direction"}
    pools = {name: np.flatnonzero((kind == name) & (lines[start] < 40)) for name in ("gnss", *of_type.values())}

    spoilt = []
    for number in range(max(len(turns), len(names) // 1100)):
        mistake = turns[number % len(turns)]
        if not len(pool := pools[of_type.get(mistake, "gnss")]):
            continue
        rows = rng.choice(pool, 1)
        a, b = start[rows[0]], end[rows[0]]
        if mistake == "reversed":
            start[rows], end[rows] = b, a
        elif mistake == "antenna":
            rows = np.flatnonzero((start == a) & (kind == "gnss"))[:3]
            vector[rows], session[rows] = vector[rows] - rng.choice([0.3, 1.5]) * up[a], f"s{number}"
        elif mistake == "vector digit":
            vector[rows, rng.integers(3)] += rng.choice([0.3, 1, 10, 100])
        elif mistake == "face":
            value[rows] = (value[rows] + 180) % 360
        elif mistake == "distance digit":
            value[rows] += rng.choice([0.1, 1, 10, 100])
        else:
            rows = np.flatnonzero((start == a) & (end == b) & (kind != "level")) if mistake == "target name" else rows
            nearest = np.argsort(-(up @ up[b]))[:12]
            end[rows] = rng.choice(np.setdiff1d(nearest, [a, b]))
        spoilt.append(set(observations["id"].take(rows).to_pylist()))

    columns = {"value": value, **dict(zip(VECTOR, vector.T, strict=True))}
    columns = {name: pa.array(column, from_pandas=True) for name, column in columns.items()}
    ends = {"from": names.take(start), "to": names.take(pa.array(end, mask=end < 0))}
    observations = replaced(observations, **columns, **ends)
    observations = observations.drop_columns([name for name in observations.column_names if name == "session"])
    tables["observations"] = observations.append_column("session", pa.array(session, pa.string()))
    return write(folder, **tables), spoilt


def test_mixed_mistakes_in_a_large_network(benchmark, simulated, tmp_path, request, capsys):
    """On the first of --networks, or else on a simulated one of the first of --sizes."""
    option = request.config.option
    workload = option.networks[0] if option.networks else simulated((option.sizes or [330_000])[0])
    network, spoilt = with_mixed_mistakes(workload, tmp_path / "network")
    plain, robust = bignet("adjust", workload.network), bignet("adjust", network, "--robust")
    alternate(benchmark, {"plain": plain, "robust": robust}, tmp_path, option.rounds, option.patience)
    rows = pq.read_table(robust.out / "observations.parquet", columns=["id", "reason", "enabled"])
    touched = rows.filter(rows["reason"].is_valid())
    aside = set(touched.filter(pc.invert(touched["enabled"]))["id"].to_pylist())
    found = set(touched["id"].to_pylist())
    caught, innocent = sum(bool(each & found) for each in spoilt), len(aside.difference(*spoilt))
    seconds = [runner.figures()["seconds"] for runner in (plain, robust)]
    with capsys.disabled():
        print(f"\n{caught} of {len(spoilt)} mistakes found, and {innocent} good observations set aside")
        print(f"{seconds[1]:.1f} s with --robust, and {seconds[0]:.1f} s for a plain adjustment without the mistakes")
    assert caught >= 0.95 * len(spoilt) - 1  # nothing controls a few
    assert innocent <= 2 + len(spoilt) // 20
    assert seconds[1] <= 3 * seconds[0]
