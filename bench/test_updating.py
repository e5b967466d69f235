"""A campaign like an agency's, against adjusting the network and the campaign afresh."""

from bench.answers import same_adjustment
from bench.race import bignet, once


def test_scattered(contest, workload, tmp_path):
    before = once(bignet("adjust", workload.network), tmp_path / "before").out
    fresh, update = bignet("adjust", workload.network, workload.scattered), bignet("update", before, workload.scattered)
    contest.run({"Fresh adjustment": fresh, "`update`": update})
    same_adjustment(update, fresh)
    contest.record()
