"""The decisions in force in a result, for people to read."""

import json

import pyarrow as pa

from bignet.equations.problem import Problem

_SCHEMA = pa.schema({
    "step": pa.int64(), "author": pa.string(), "action": pa.string(), "observation": pa.string(), "group": pa.string(),
    "value": pa.float64(), "reason": pa.string(),
})  # fmt: skip


def decision_table(problem: Problem) -> pa.Table:
    """A row for each decision and each observation that it names, in the order in which they apply."""
    rows, ids = [], problem.stated.observations.ids
    for decision in problem.decisions:
        own = {name: getattr(decision, name) for name in ("step", "author", "action", "group", "value", "reason")}
        if decision.model:
            own |= {"group": decision.model.get("group"), "reason": f"{decision.reason}: {json.dumps(decision.model)}"}
        named = [None] if decision.rows is None else ids.take(decision.rows).to_pylist()
        rows += [own | {"observation": name} for name in named]
    return pa.Table.from_pylist(rows, _SCHEMA)
