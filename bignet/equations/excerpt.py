"""The equations of a few of a network's observations, at a cost that depends on those alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from bignet._jit import Flags, Floats, Ints, over_ranges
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
    ends, found = tables.observations.ends, np.empty(len(tables.observations), np.bool_)

    def fill(start: int, stop: int) -> None:
        own = marked.take(ends[start:stop])
        found[start:stop] = own[:, 0] | own[:, 1] | own[:, 2]

    over_ranges(len(ends), fill)
    return found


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
    """Some observations as a small network of their own, which numbers its stations and unknowns anew.

    `stations`, `extras` and `columns` give the network's number for each of its own. `rows` are whole clusters.
    """

    def __init__(
        self, problem: Problem, unknowns: Unknowns, network: Columns, rows: Ints, unweighted: bool = False
    ) -> None:
        self.rows = rows
        tables, self.stations = cut_out(problem.tables, rows)
        tables = _unweighted(tables) if unweighted else tables
        own, self.extras = _own_unknowns(unknowns, rows, self.stations)
        self.equations = Equations(Problem(tables, (), problem.options), own, np.flatnonzero(own.node_size))

        local = self.equations.columns
        in_network = np.empty(local.count + 1, np.int32)  # the last takes the columns that are -1
        in_network[local.station] = network.station[self.stations]
        in_network[local.extra] = network.extra[self.extras]
        self.columns = in_network[:-1]

    def geometry(self, xyz: Floats) -> Geometry:
        tables = self.equations.tables
        return Geometry.at(tables.space, xyz[self.stations], tables.stations.geoid)


def _unweighted(tables: Tables) -> Tables:
    """With every observation switched on, uncorrelated and of unit sigma."""
    ones = np.ones(len(tables.observations))
    plain = replace(tables.observations, enabled=ones > 0, sigma=ones, covariance=np.outer(ones, [1, 0, 0, 1, 0, 1]))
    return replace(tables, observations=plain, covariances=tables.covariances.take(np.zeros(0, np.int32)))


def _own_unknowns(unknowns: Unknowns, rows: Ints, stations: Ints) -> tuple[Unknowns, Ints]:
    """Those of some observations and their stations, and where its extra unknowns are among the network's.

    It has the sets and the velocities that these use, and all the systematic parameters.
    """
    sets, set_of = _compacted(unknowns.set_of[rows])
    parameters = unknowns.parameters._replace(of=unknowns.parameters.of[rows])
    parameter_extras = unknowns.parameter_extras
    extras = np.r_[sets, parameter_extras.start : parameter_extras.stop]

    velocities = unknowns.velocities
    if velocities:
        slots, slot_of = _compacted(velocities.of[stations])
        given, held = velocities.given[stations], velocities.held[stations]
        velocities = Velocities(slot_of, velocities.used[slots], given, held, np.arange(len(stations)))
        extras = np.r_[extras, parameter_extras.stop + slots]
    observed, free = unknowns.observed[stations], unknowns.free[stations]
    return Unknowns(observed, free, set_of, unknowns.set_used[sets], parameters, velocities), extras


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
