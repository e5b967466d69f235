"""The uncertainties that are added for publishing go by station id, so they follow renamings and withdrawals."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from bignet._bundles import Bundle
from bignet.decisions.history import History
from bignet.results.summary import Summary
from bignet.updates.changes import Update

_LISTS = ("type_b", "geoid_sigma")


def with_given_lists(history: History, last: Summary) -> History:
    """With those that its last step was given, which are made only once that step is solved."""
    number, origin = history.steps[-1].number, dict(history.origin)
    given = {step["step"] for step in last.preparation if step["update"] == number}
    for name in given.intersection(_LISTS):
        origin[f"{name} {number}"] = (_bundle(last.lists[name]),)
    return replace(history, origin=origin)


def _bundle(table: pa.Table) -> Bundle:
    return Bundle(lambda: {name: table[name].combine_chunks() for name in table.column_names})


def lists_in_force(before: Summary, history: History, update: Update) -> dict[str, pa.Table]:
    """Under the ids that the stations have after the update."""
    lists = {name: before.lists[name] for name in _LISTS if name in before.lists}
    if update.restated:
        lists = {}
        for step, renamed, meaning in [(history.steps[0].number, {}, {}), *update.restated.trail]:
            lists = {name: _under_new_ids(rules, renamed) for name, rules in lists.items()}
            for name in _LISTS:
                for given in history.origin.get(f"{name} {step}", ()):
                    lists[name] = _under_new_ids(pa.table(dict(given.arrays())), meaning)
    return {name: _under_new_ids(rules, update.changes.rename) for name, rules in lists.items()}


def _under_new_ids(rules: pa.Table, names: Mapping[str, str]) -> pa.Table:
    """A station that another is merged into keeps its own sigmas."""
    if not names:
        return rules
    ids = rules["id"].to_pylist()
    rules = rules.set_column(0, "id", pa.array([names.get(name, name) for name in ids], pa.string()))
    return rules.take(np.argsort([name in names for name in ids], kind="stable"))
