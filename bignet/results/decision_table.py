"""The history of a result and the decisions in force in it, for people to read."""

import json
from typing import Any, NamedTuple

import pyarrow as pa

from bignet._errors import counted, some
from bignet.decisions.history import Edit, History
from bignet.decisions.record import USER, Decision, Decisions
from bignet.equations.problem import Problem
from bignet.results.summary import Summary

_DECISIONS = pa.schema({
    "number": pa.int64(), "step": pa.int64(), "author": pa.string(), "action": pa.string(), "observation": pa.string(),
    "station": pa.string(), "group": pa.string(), "value": pa.float64(), "reason": pa.string(),
})  # fmt: skip
_STEPS = pa.schema({
    "step": pa.int64(), "id": pa.string(), "changes": pa.string(), "inputs": pa.list_(pa.string()),
    "reason": pa.string(), "withdrawn_by": pa.int64(), "vtpv": pa.float64(), "dof": pa.int64(),
})  # fmt: skip
_COUNTS = (
    ("added_stations", "station", "added"),
    ("added_observations", "observation", "added"),
    ("removed", "observation", "removed"),
    ("restored", "observation", "restored"),
    ("reweighted", "observation", "reweighted"),
    ("held", "station", "held"),
    ("released", "station", "released"),
    ("replaced", "row", "replaced"),
    ("renamed", "station", "renamed"),
    ("split", "station", "split"),
    ("removed_stations", "station", "removed"),
)


class Entry(NamedTuple):
    step: int
    what: Decision | Edit
    where: int | None  # a decision's observation, or an edit's place in its step


def in_force(decisions: Decisions, history: History | None) -> list[Entry]:
    """One for each edit, and for each decision and each observation that it names, in the order in which they apply."""
    entries = [Entry(step, edit, k) for (step, k), edit in (history.edits_in_force() if history else {}).items()]
    for each in decisions:
        entries += [Entry(each.step, each, row) for row in ([None] if each.rows is None else each.rows.tolist())]
    return sorted(entries, key=lambda entry: entry.step)


def decision_table(problem: Problem, history: History | None = None) -> pa.Table:
    rows, ids = [], problem.stated.observations.ids
    reasons = {step.number: step.reason for step in history.steps} if history else {}
    for number, (step, what, where) in enumerate(in_force(problem.decisions, history), 1):
        if isinstance(what, Edit):
            own = {"author": USER, "station": what.station, "observation": what.observation, "reason": _said(what)}
        else:
            own = {name: getattr(what, name) for name in ("author", "group", "value", "reason")}
            own["observation"] = None if where is None else ids[where].as_py()
            if what.model:
                own |= {"group": what.model.get("group"), "reason": f"{what.reason}: {json.dumps(what.model)}"}
        if own["author"] == USER and reasons.get(step):
            own["reason"] = f"{own['reason']}: {reasons[step]}"
        rows.append({"number": number, "step": step, "action": what.action, **own})
    return pa.Table.from_pylist(rows, _DECISIONS)


def _said(edit: Edit) -> str:
    value = edit.value
    match edit.action:
        case "rename":
            return f"renamed to {value}"
        case "split":
            return f"{some(value['observations'])} went to the new station {value['into']}"
        case "hold":
            return f"held in {value['components']} at its {'adjusted' if 'at' in value else 'input'} coordinates"
        case "release":
            return f"released in {value['components']}"
        case "datum" if value["free"]:
            return "a free datum" + (f" on {some(value['stations'])}" if value["stations"] else "")
        case "datum":
            return "the free datum was ended"
        case "end_parameters":
            return f"the systematic parameters of {value} went with the group"
    return "its row was replaced" if edit.action == "replace" else "removed, with its observations"


def changes_in_words(step: Any) -> str:
    """Of a step of the lineage."""
    steps = step.get("withdrawn_steps", [])
    words = [f"step {number} withdrawn" for number in steps]
    if decisions := step.get("withdrawn", 0) - len(steps):
        words.append(f"{counted(decisions, 'decision')} withdrawn")
    words += [f"{counted(step[key], noun)} {verb}" for key, noun, verb in _COUNTS if step.get(key)]
    return ", ".join(words + ["blunders or variances estimated"] * bool(step.get("refined")))


def history_table(summary: Summary, history: History | None) -> pa.Table:
    """A row for the first adjustment and for each update since."""
    lineage, vtpv, dof = summary.lineage, summary.vtpv, summary.dof
    ids = [*(step["parent"] for step in lineage), summary.id]
    withdrawn_by = {
        number: step.number for step in (history.standing() if history else ()) for number in step.withdrawn_steps
    }
    rows = []
    for number, step in reversed(list(enumerate(lineage, 1))):
        own = {"changes": changes_in_words(step), "inputs": step["inputs"], "reason": step.get("why")}
        rows.append(
            {"step": number, "id": ids[number], "withdrawn_by": withdrawn_by.get(number), "vtpv": vtpv, "dof": dof}
            | own
        )
        vtpv, dof = max(vtpv - step["vtpv_rise"], 0.0), dof - step["dof_rise"]
    if history and not history.steps[0].number:
        inputs = [file["path"] for file in history.steps[0].inputs]
    else:
        later = {path for step in lineage for path in step["inputs"]}
        inputs = [file.path for file in summary.inputs if file.path not in later]
    rows.append({"step": 0, "id": ids[0], "changes": "adjusted", "inputs": inputs, "vtpv": vtpv, "dof": dof})
    return pa.Table.from_pylist(rows[::-1], _STEPS)
