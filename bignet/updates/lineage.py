"""Saying what an update changed, and where its result came from."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import chdtrc, fdtrc

from bignet._jit import Floats
from bignet.decisions.history import Step
from bignet.network.tables import nullable
from bignet.quality.significance import GLOBAL_SIGNIFICANCE
from bignet.results.result import Result
from bignet.results.summary import Summary
from bignet.updates.changes import CORRECTIONS, Changed

_LARGEST_SHIFTS = 5


class Outcome(NamedTuple):
    """The result of an update, and what its step of the lineage is made from."""

    result: Result
    route: str
    reason: str  # why the stored factor did not serve
    changed: Changed
    refined: bool  # the blunder search or the variance components changed a weight
    moved: Floats


def largest_shifts(ids: pa.Array, moved: Floats) -> list[dict[str, Any]]:
    size = np.nan_to_num(moved) ** 2 @ np.ones(3)
    rows = np.argpartition(-size, min(_LARGEST_SHIFTS, len(size) - 1))[:_LARGEST_SHIFTS]
    rows = rows[np.argsort(-size[rows], kind="stable")]
    rows = rows[size[rows] > 0]
    return pa.table({"id": ids.take(rows), **dict(zip("enu", map(nullable, moved[rows].T), strict=True))}).to_pylist()


def rise_test(before: Summary, after: Summary, counts: dict[str, Any]) -> dict[str, Any] | None:
    """Do the observations that were added, or removed, fit the others? Only then is the change in vtpv a χ²."""
    gains = any(counts[name] for name in ("added_observations", "restored", "held"))
    if (
        counts["reweighted"]
        or any(counts[name] for name in CORRECTIONS)
        or counts["refined"]
        or after.planned
        or gains == bool(counts["removed"] or counts["released"])
    ):
        return None
    smaller, larger = (before, after) if gains else (after, before)
    vtpv, dof = max(larger.vtpv - smaller.vtpv, 0.0), larger.dof - smaller.dof
    if dof <= 0:
        return None
    probability, rest = float(chdtrc(dof, vtpv)), smaller.variance_factor
    return {
        "variance_factor": vtpv / dof,
        "probability": probability,
        "passed": probability >= GLOBAL_SIGNIFICANCE,
        # For a network whose sigmas are all too small or too large, the fair comparison is with its own scatter.
        "probability_against_network": float(fdtrc(dof, smaller.dof, vtpv / dof / rest)) if rest else None,
    }


def with_lineage(before: Summary, summary: Summary, outcome: Outcome, recorded: Step) -> Summary:
    step = {
        "parent": before.id,
        "route": outcome.route,
        "reason": outcome.reason or None,
        **outcome.changed.counts,
        "withdrawn_steps": recorded.withdrawn_steps,
        "why": recorded.reason,
        "refined": outcome.refined,
        "vtpv_rise": summary.vtpv - before.vtpv,
        "dof_rise": summary.dof - before.dof,
        "inputs": [file["path"] for file in recorded.inputs],
    }
    largest = largest_shifts(outcome.result.station_tables.stations.ids, outcome.moved)
    update = step | {"test": rise_test(before, summary, step), "largest_shifts": largest}
    return replace(summary, lineage=[*before.lineage, step], update=update)
