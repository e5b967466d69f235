"""Updates of free networks and of systematic parameters with the stored factor, and large ones without it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support.compare import assert_same_solution
from tests.support.networks import Rows, Survey, columns


def in_three_parts(kinds, held):
    """A network of eight stations, and two campaigns that each add one."""
    survey = Survey(4, 10).observe_all(*kinds)
    whole = survey.rows(held, offset=0.003)
    observations = [row | {"id": f"o{k}", "group": "all"} for k, row in enumerate(whole.observations)]

    def newest(row):
        return max(7, int(row["from"][1:]), int(row["to"][1:]))

    stations = whole.stations[:8], whole.stations[8:9], whole.stations[9:]
    return [Rows(own, [row for row in observations if newest(row) == k], []) for k, own in enumerate(stations, 7)]


def joined(parts):
    return Rows(*(sum(rows, []) for rows in zip(*parts, strict=True)))  # noqa: RUF017


def written(rows, folder):
    folder.mkdir()
    for name in ("stations", "observations"):
        keys = dict.fromkeys(key for row in getattr(rows, name) for key in row)
        pq.write_table(
            pa.table({key: [row.get(key) for row in getattr(rows, name)] for key in keys}), folder / f"{name}.parquet"
        )
    return folder


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize(
    ("kinds", "held", "options"),
    [
        (["gnss"], {}, {"free": True}),
        (["gnss", "zenith", "direction"], {}, {"free": True}),
        (["slope_distance", "zenith", "direction"], {}, {"free": True}),
        (["gnss", "slope_distance", "direction"], {"S0": "enu", "S1": "enu"}, {"estimate": {"all": ["zero", "scale"]}}),
        (["gnss", "slope_distance"], {}, {"free": True, "estimate": {"all": ["zero"]}}),
    ],
)
def test_a_chain_of_updates_keeps_the_factor_and_matches_a_fresh_adjustment(tmp_path, kinds, held, options, quick):
    parts = in_three_parts(kinds, held)
    solution = parts[0].adjust(**options)
    for k in (1, 2):
        solution.update(written(parts[k], tmp_path / f"campaign{k}"), quick=quick).save(tmp_path / f"result{k}")
        solution, fresh = bignet.load(tmp_path / f"result{k}"), joined(parts[: k + 1]).adjust(**options)
        found, expected = solution.summary, fresh.summary
        assert (found["lineage"][-1]["route"], found["dof"], found["defect"]) == (
            "schur",
            expected["dof"],
            expected["defect"],
        )
        assert found["vtpv"] == pytest.approx(expected["vtpv"], rel=1e-6)
        for ours, theirs in zip(found["parameters"], expected["parameters"], strict=True):
            assert ours["value"] == pytest.approx(theirs["value"], abs=1e-4 * theirs["sigma"])
            assert ours["sigma"] == pytest.approx(theirs["sigma"], rel=1e-4)
        for axis in "xyz":
            assert_allclose(columns(solution.stations, axis), columns(fresh.stations, axis), rtol=0, atol=2e-6)
        assert_allclose(columns(solution.stations, "sd_e"), columns(fresh.stations, "sd_e"), rtol=1e-4)
        assert_allclose(solution.covariance(["S2", "S8"]), fresh.covariance(["S2", "S8"]), rtol=1e-4, atol=1e-10)


@pytest.mark.parametrize("options", [{"free": True}, {"estimate": {"*": ["scale"]}}, {}])
def test_removing_baselines_from_a_larger_network_matches_a_fresh_adjustment(monkeypatch, options):
    network = bignet.simulate(600)[0]
    stations = network.stations.drop_columns("fix") if "free" in options else network.stations
    observations = network.observations
    is_alone = pc.invert(
        pc.is_in(
            observations["id"],
            pa.concat_arrays([network.covariances[end].combine_chunks() for end in ("first", "second")]),
        )
    )
    before = bignet.adjust(bignet.from_tables(stations, observations, network.covariances), **options)
    tested = before.observations.filter(pc.greater(before.observations["redundancy"], 0.6))["id"]
    gone = observations.filter(pc.and_(is_alone, pc.is_in(observations["id"], tested)))["id"][:3].to_pylist()
    if not options:  # too large a change for the stored factor, in a network that counts as large
        monkeypatch.setattr("bignet.updates.stored_factor.LARGEST_AMENDMENT", 0)
        monkeypatch.setattr("bignet.solving.local_system._REUSE_FROM_UNKNOWNS", 0)
    after = before.update(remove=gone)
    enabled = pa.array(~np.isin(observations["id"].to_pylist(), gone))
    observations = observations.drop_columns([name for name in ["enabled"] if name in observations.column_names])
    rest = bignet.from_tables(stations, observations.append_column("enabled", enabled), network.covariances)
    assert after.summary["lineage"][-1]["route"] == ("schur" if options else "refactor")
    assert_same_solution(after, bignet.adjust(rest, **options), metres=1e-5, relative=1e-4)
