"""The equations of a few of a network's observations, at a cost that depends on those alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Equations, Estimate
from bignet.linalg.graphs.connection import connected
from bignet.models.geometry import Geometry
from bignet.motion.velocities import Velocities
from bignet.network.tables import Tables


def touching(tables: Tables, stations: Ints) -> Flags:
    """Which observations name any of these stations."""
    if not len(stations):
        return np.zeros(len(tables.observations), np.bool_)
    marked = np.zeros(len(tables.stations) + 1, np.bool_)
    marked[stations] = True
    ends = tables.observations.ends
    found = marked.take(ends)
    return found[:, 0] | found[:, 1] | found[:, 2]


def whole_clusters(tables: Tables, chosen: Flags, only_enabled: bool = False) -> Ints:
    """The chosen observations, and all that are correlated with them."""
    if len(tables.covariances):
        pairs = tables.covariances.observations
        _, cluster = connected(len(chosen), pairs[tables.observations.enabled[pairs].all(1)] if only_enabled else pairs)
        chosen = np.isin(cluster, cluster[chosen])
    return np.flatnonzero(chosen)


def _compacted(indices: Ints, also: Ints | None = None) -> tuple[Ints, Ints]:
    """The distinct indices other than -1, and the indices renumbered among those."""
    distinct = np.union1d(indices[indices >= 0], indices[:0].ravel() if also is None else also)
    return distinct, np.where(indices < 0, -1, np.searchsorted(distinct, indices)).astype(np.int32)


def cut_out(tables: Tables, rows: Ints, also: Ints | None = None) -> tuple[Tables, Ints]:
    """The network of some sorted observations, with `also` among its stations, and the rows of those."""
    observations, pairs = tables.observations.take(rows), tables.covariances
    stations, ends = _compacted(observations.ends, also)
    pairs = pairs.take(np.flatnonzero(np.isin(pairs.observations, rows).all(1)))
    pairs = replace(pairs, observations=np.searchsorted(rows, pairs.observations).astype(np.int32))
    own = replace(
        tables,
        stations=tables.stations.take(stations),
        observations=replace(observations, ends=ends),
        covariances=pairs,
    )
    return own, stations


class Excerpt:
    """`rows` are whole clusters. `columns` has the network's column for each of the excerpt's own."""

    def __init__(
        self, problem: Problem, unknowns: Unknowns, network: Columns, rows: Ints, unweighted: bool = False
    ) -> None:
        self.rows = rows
        tables, self.stations = cut_out(problem.tables, rows)
        if unweighted:  # and switched on
            ones = np.ones(len(rows))
            plain = replace(
                tables.observations, enabled=ones > 0, sigma=ones, covariance=np.outer(ones, [1, 0, 0, 1, 0, 1])
            )
            tables = replace(tables, observations=plain, covariances=tables.covariances.take(rows[:0]))
        sets, set_of = _compacted(unknowns.set_of[rows])
        self.extras = np.r_[sets, np.arange(len(unknowns.set_used), unknowns.parameter_extras.stop)]
        if velocities := unknowns.velocities:
            slots, slot_of = _compacted(velocities.of[self.stations])
            given, held = velocities.given[self.stations], velocities.held[self.stations]
            velocities = Velocities(slot_of, velocities.used[slots], given, held)
            self.extras = np.r_[self.extras, unknowns.parameter_extras.stop + slots]
        parameters = unknowns.parameters._replace(of=unknowns.parameters.of[rows])
        observed, free = unknowns.observed[self.stations], unknowns.free[self.stations]
        own = Unknowns(observed, free, set_of, unknowns.set_used[sets], parameters, velocities)
        self.equations = Equations(Problem(tables, (), problem.options), own, np.flatnonzero(own.node_size))
        local = self.equations.columns
        columns = np.empty(local.count + 1, np.int32)
        columns[local.station], columns[local.extra] = network.station[self.stations], network.extra[self.extras]
        self.columns = columns[:-1]

    def geometry(self, xyz: Floats) -> Geometry:
        tables = self.equations.tables
        return Geometry.at(tables.space, xyz[self.stations], tables.stations.geoid)


def predicted_residuals(
    problem: Problem, unknowns: Unknowns, columns: Columns, at: Estimate, rows: Ints
) -> tuple[Floats, Any, Ints]:
    """For observations that are switched off: computed less observed, the partials, and the columns of those.

    Both are in the unit of sigma, in input order.
    """
    excerpt = Excerpt(problem, unknowns, columns, rows, unweighted=True)
    equations = excerpt.equations
    equations.linearise(excerpt.geometry(at.xyz), at.extra[excerpt.extras])
    order = np.argsort(equations.result_rows())
    return -equations.misclosure[order], equations.design.matrix()[order], excerpt.columns
