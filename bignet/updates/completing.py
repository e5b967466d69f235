"""Every figure of an amended solution, without factoring again.

Observations that lie wholly on the amendment's columns get theirs from its dense inverse. All others are as they were
when the base was factored, so the selected inverse of that factor covers them, once it is corrected for the amendment.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bignet._jit import Floats
from bignet._progress import Phases
from bignet.equations.excerpt import Excerpt, whole_clusters
from bignet.equations.problem import Problem
from bignet.equations.whitened import Equations
from bignet.linalg.indexing import spans, starts
from bignet.linalg.inverse.changed import changed_inverse
from bignet.models.geometry import Geometry
from bignet.quality.precision import Covariances
from bignet.solving.amendment import Unsafe
from bignet.solving.local_fit import Figures, observation_figures
from bignet.updates.quick import dense_figures
from bignet.updates.stored_factor import Amending

_MOST_TOUCHED = 600  # old columns; beyond that, factoring again is quicker


def complete_figures(amending: Amending, phases: Phases) -> Figures:
    """Raises `Unsafe` where the network should be factored again instead."""
    state, solution = amending.state, amending.solution
    tables, unknowns, columns, count = state.tables, state.unknowns, state.columns, len(state.base.step)
    old, old_extra = (columns.station >= 0) & (columns.station < count), (columns.extra >= 0) & (columns.extra < count)
    is_new = (columns.station >= count) @ np.ones(3, np.bool_)
    if old.sum() + old_extra.sum() < count or old[is_new].any() or len(solution.touched) > _MOST_TOUCHED or not count:
        raise Unsafe("the stored factor no longer has the network's columns")

    with phases("order", "Setting up the observations"):
        outside = np.ones(columns.count + 1, np.bool_)
        outside[solution.columns] = outside[-1] = False
        station, ends = np.append(outside[columns.station] @ np.ones(3, np.bool_), False), tables.observations.ends
        reaching = station[ends[:, 0]] | station[ends[:, 1]] | station[ends[:, 2]]
        reaching |= np.append(outside[columns.extra], False)[unknowns.set_of]
        as_factored = np.zeros(len(ends), np.bool_)
        as_factored[whole_clusters(tables, reaching & tables.observations.enabled, only_enabled=True)] = True
        rest = replace(tables, observations=replace(tables.observations, enabled=as_factored))
        own = replace(unknowns, free=old, set_used=old_extra)
        equations = Equations(Problem(rest, (), state.problem.options), own, columns.node_order(count))
    with phases("assemble"):
        geometry = Geometry.at(tables.space, state.linearised_at.xyz, tables.stations.geoid)
        equations.linearise(geometry, state.linearised_at.extra)
        equations.settle()
        residual = equations.residuals(amending.whole_step[:count])[0]
    with phases("selected_inverse", "Computing the precision of every station"):
        inverse = changed_inverse(state.base.factor, solution.touched, solution.change())
    with phases("statistics", "Testing every observation"):
        stations = Covariances(equations.columns.station)
        figures = observation_figures(equations, geometry, residual, inverse, _cancellation, [stations.reader])
        covariance = stations.values()
        excerpt = Excerpt(state.problem, unknowns, columns, np.flatnonzero(tables.observations.enabled & ~as_factored))
        inside = dense_figures(amending, excerpt)
        size = tables.observations.size
        for whole, part in zip(figures, inside.rows, strict=True):
            whole[spans(starts(size)[excerpt.rows], size[excerpt.rows])] = part
        covariance[excerpt.stations] = inside.covariance
    return Figures(figures, covariance, geometry.axes, np.zeros(0))


def _cancellation(rows: Any) -> Floats:
    raise Unsafe("some observations are far more precise than their stations")
