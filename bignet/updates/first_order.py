"""The effect of a change to first order: Δx = N⁻¹ Δb, with the old N."""

from typing import NamedTuple

import numpy as np

from bignet._errors import bad_input
from bignet._jit import Floats
from bignet.equations.excerpt import Excerpt, whole_clusters
from bignet.equations.unknowns import Unknowns, spread_step
from bignet.results.state import State
from bignet.solving.amendment import Amendment
from bignet.solving.start import check_problem
from bignet.updates.changes import Changed


class FirstOrder(NamedTuple):
    moved: Floats
    vtpv_rise: float
    next_term: float  # of the series for the exact shifts, as a share of the first


def first_order(old: State, changed: Changed, unknowns: Unknowns) -> FirstOrder:
    if old.problem.options.densify:
        raise bad_input("first_order", "it does not serve a densification; ask for the exact effect")
    same = np.array_equal(unknowns.node_size, old.unknowns.node_size) and not len(changed.stations)
    if not same or changed.problem.options != old.problem.options:
        raise bad_input("first_order", "it takes no new stations or direction sets, and no change of the datum")
    changed = changed.prepared(old, unknowns, old.estimate.xyz)
    check_problem(changed.problem, unknowns)
    tables, count = changed.problem.tables, len(old.tables.observations)
    rows = whole_clusters(tables, changed.reweighed(old))
    change: Amendment = Amendment.of_excerpt(Excerpt(changed.problem, unknowns, old.columns, rows), old.estimate, 1.0)
    change += Amendment.of_excerpt(
        Excerpt(old.problem, old.unknowns, old.columns, rows[rows < count]), old.estimate, -1.0
    )

    def solved(right: Floats) -> Floats:
        whole = np.zeros(old.columns.count)
        whole[change.columns] = right
        return old.solve(whole)

    step = solved(change.right)
    own = step[change.columns]
    gain, pull = float(change.right @ own), change.normal @ own
    next_term = np.sqrt(max(pull @ solved(pull)[change.columns], 0.0) / gain) if gain > 0 else 0.0
    moved = np.where(unknowns.observed, spread_step(step, old.columns.station), np.nan)
    return FirstOrder(moved, change.constant - gain, float(next_term))
