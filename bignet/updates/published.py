"""The uncertainties that are added for publishing go by station id, so they follow renamings and withdrawals."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._bundles import Bundle
from bignet.decisions.history import History
from bignet.network.tables import lookup
from bignet.results.summary import Summary
from bignet.updates.campaign import among
from bignet.updates.changes import Update
from bignet.updates.withdrawing.former_ids import IdMoves, IdTrail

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


def lists_in_force(before: Summary, history: History, update: Update, moves: IdMoves) -> dict[str, pa.Table]:
    """Under the ids that the stations have after the update, which made these `moves`."""
    lists = {name: before.lists[name] for name in _LISTS if name in before.lists}
    if update.restated and update.restated.trail is not None:
        lists = {}
        for step, own, meaning in [IdTrail(history.steps[0].number, IdMoves(), {}), *update.restated.trail]:
            lists = {name: _following(rules, own) for name, rules in lists.items()}
            for name in _LISTS:
                for given in history.origin.get(f"{name} {step}", ()):
                    lists[name] = _following(pa.table(dict(given.arrays())), IdMoves(tuple(meaning.items())))
    return {name: _following(rules, moves) for name, rules in lists.items()}


def _following(rules: pa.Table, moves: IdMoves) -> pa.Table:
    """The first row with an id counts. A station that another is merged into keeps its own sigmas."""
    if moves.renamed:
        ids, (old, new) = rules["id"].combine_chunks(), map(pa.array, zip(*moves.renamed, strict=True))
        place = lookup(ids, old)
        rank = np.where(among(ids, moves.joined), 0, np.where(place >= 0, 1, 2))
        rules = rules.set_column(0, "id", pc.if_else(place >= 0, new.take(np.maximum(place, 0)), ids))
        rules = rules.take(np.argsort(rank, kind="stable"))
    for station, part in moves.split:
        if len(own := rules.filter(pc.equal(rules["id"], station))[:1]):
            rules = pa.concat_tables([rules, own.set_column(0, "id", pa.array([part], pa.string()))])
    return rules
