"""Opening results of format 1, which stored the sigmas in use and no decisions. Those sigmas are taken as stated."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import Notice
from bignet.decisions.record import BLUNDER_SEARCH, Decision, model_decisions
from bignet.equations.problem import Problem
from bignet.network.journal import Journal, appended

_KIND = "unspecified"  # its warnings were plain text


def upgraded_json(manifest: dict[str, Any], summary: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    count = sum(summary["observations_by_type"].values()) + summary["switched_off"] + summary["set_aside"]
    decisions = list(model_decisions(manifest["options"]["weights"], first=count))  # the stored sigmas have had them
    for row, reason in manifest["flagged"]:
        own = Decision("set_aside", BLUNDER_SEARCH, reason, np.array([row]), step=len(summary["lineage"]))
        decisions.append(own if reason.startswith("set aside") else replace(own, action="down_weight", value=1.0))
    notices = [Notice(_KIND, text) for text in summary["warnings"]]
    notices += [Notice(level="finding", **finding) for finding in summary["findings"]]
    manifest = manifest | {
        "decisions": [decision.as_json() for decision in decisions],
        "input_notices": [Notice(_KIND, text).as_json() for text in manifest["input_warnings"]],
    }
    return manifest, summary | {"notices": [notice.as_json() for notice in notices]}


def upgraded_network(problem: Problem, journal: Journal) -> tuple[Problem, Journal]:
    """What the blunder search set aside was stored as switched off, and is now switched on under its decision."""
    observations = problem.stated.observations
    aside = np.zeros(len(observations), np.bool_)
    aside[list(problem.flagged)] = ~observations.enabled[list(problem.flagged)]
    observations = replace(observations, enabled=observations.enabled | aside)
    journal = journal | {"observations": appended(journal["observations"], observations, aside)}
    return replace(problem, stated=replace(problem.stated, observations=observations)), journal


def with_stated_sigma(table: pa.Table) -> pa.Table:
    is_lacking = "sigma" in table.column_names and "stated_sigma" not in table.column_names
    return table.append_column("stated_sigma", table["sigma"]) if is_lacking else table
