"""Every figure of an amended solution, without factoring again.

Observations that lie wholly on the amendment's columns get theirs from its dense inverse. All others are as they were
when the base was factored, so the selected inverse of that factor covers them, once it is corrected for the amendment.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet._progress import Phases
from bignet.equations.excerpt import Excerpt, whole_clusters
from bignet.equations.piecemeal import Piecemeal
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.linalg.inverse.changed import changed_inverse
from bignet.models.geometry import Geometry
from bignet.quality.precision import Covariances
from bignet.results.state import State
from bignet.solving.amendment import Unsafe
from bignet.solving.judging import figures_by_pieces
from bignet.solving.local_fit import Figures
from bignet.updates.quick import dense_figures
from bignet.updates.stored_factor import Amending

_MOST_TOUCHED = 600  # old columns; beyond that, factoring again is quicker


def complete_figures(amending: Amending, phases: Phases) -> Figures:
    """Raises `Unsafe` where the network should be factored again instead."""
    state, solution = amending.state, amending.solution
    tables, at, stored_columns = state.tables, state.linearised_at, len(state.base.step)
    if len(solution.touched) > _MOST_TOUCHED:
        raise Unsafe("the change is large")

    with phases("order", "Setting up the observations"):
        stored_unknowns, to_datum = _stored_unknowns(state), state.amendment and state.amendment.correction
        finish = to_datum.apply if to_datum else None
        inverse = changed_inverse(state.base.factor, solution.touched, solution.change(), finish)
        as_factored = _as_factored(state, solution.columns)
        untouched = replace(tables, observations=replace(tables.observations, enabled=as_factored))
        problem, order = Problem(untouched, (), state.problem.options), state.columns.node_order(stored_columns)
        geometry = Geometry.at(tables.space, at.xyz, tables.stations.geoid)
        pieces = Piecemeal(problem, stored_unknowns, order, geometry, at.extra)
    with phases("selected_inverse", "Computing the precision of every station, and testing every observation"):
        stations, step = Covariances(pieces.columns.station), amending.whole_step[:stored_columns]
        rows = figures_by_pieces(pieces, geometry, step, inverse, _cancellation, [stations.reader])

    with phases("statistics"):
        others = Excerpt(
            state.problem, state.unknowns, state.columns, np.flatnonzero(tables.observations.enabled & ~as_factored)
        )
        of_others, covariance = dense_figures(amending, others), stations.values()
        their_rows = tables.observations.scalar_rows(others.rows)
        for whole, part in zip(rows, of_others.rows, strict=True):
            whole[their_rows] = part
        covariance[others.stations] = of_others.covariance
    return Figures(rows, covariance, geometry.axes, of_others.parameter_sigmas)


def _stored_unknowns(state: State) -> Unknowns:
    """Those that the stored factor has. None of them may have gone, and no station may be partly new."""
    columns, count = state.columns, len(state.base.step)
    station, extra = ((column >= 0) & (column < count) for column in (columns.station, columns.extra))
    has_new_column = (columns.station >= count) @ np.ones(3, np.bool_)
    if not count or station.sum() + extra.sum() < count or station[has_new_column].any():
        raise Unsafe("the stored factor no longer has the network's columns")
    return replace(state.unknowns, free=station, set_used=extra[: len(state.unknowns.set_used)])


def _as_factored(state: State, amended_columns: Ints) -> Flags:
    """Which observations reach beyond the amendment's columns, alone or through their cluster, and so are unchanged."""
    columns, observations = state.columns, state.tables.observations
    is_beyond = np.ones(columns.count + 1, np.bool_)  # in each of these the last entry is for -1
    is_beyond[amended_columns] = is_beyond[-1] = False
    station_is_beyond = np.append(is_beyond[columns.station] @ np.ones(3, np.bool_), False)
    set_is_beyond = np.append(is_beyond[columns.extra], False)

    reaches = set_is_beyond[state.unknowns.set_of]
    for end in observations.ends.T:
        reaches |= station_is_beyond[end]
    found = np.zeros(len(observations), np.bool_)
    found[whole_clusters(state.tables, reaches & observations.enabled, only_enabled=True)] = True
    return found


def _cancellation(rows: Any) -> Floats:
    raise Unsafe("some observations are far more precise than their stations")
