"""Where everything stands in the design matrix: the order of the unknowns, and a dense block for each cluster.

A cluster is one observation, or several that are correlated. A node is a station, or one of the extra unknowns.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bignet._jit import Flags, Ints, kernel, over_ranges
from bignet.equations.problem import Problem
from bignet.equations.systematic import free_solutions
from bignet.equations.unknowns import Unknowns
from bignet.linalg.backend import Backend
from bignet.linalg.block_rows import BlockRows
from bignet.linalg.indexing import group_by, inverse_permutation, starts
from bignet.linalg.normal import Incidence, lower_pattern
from bignet.network.clusters import find_clusters
from bignet.network.tables import Observations

_MANY_SOLUTIONS, _BUNDLED_SOLUTIONS = 32, 16
_MOSTLY = 0.8  # the share of a solution's stations that the first of its bundle must have


class Links(NamedTuple):
    """Pairs of a cluster and a node with unknowns that it depends on."""

    cluster: Ints
    node: Ints
    clusters: int

    def node_lists(self, nodes: int) -> tuple[Ints, Ints]:
        """Where each cluster's list begins, and the sorted, distinct nodes of all the lists."""
        entries = np.ones(len(self.node), np.bool_), (self.cluster, self.node)
        lists = scipy.sparse.csr_array(entries, shape=(self.clusters, nodes))
        return lists.indptr.astype(np.int64), lists.indices.astype(np.int32, copy=False)

    def followed_by(self, other: "Links") -> "Links":
        cluster = np.r_[self.cluster, other.cluster + self.clusters]
        return Links(cluster, np.r_[self.node, other.node], self.clusters + other.clusters)


def find_links(problem: Problem, unknowns: Unknowns, used: Ints, cluster: Ints, clusters: int) -> Links:
    """Of the observations in use. Each pair of stations that a prior couples follows as a cluster without rows."""
    links = observation_links(problem.tables.observations, unknowns, used, cluster, clusters)
    for prior in problem.priors:
        count = len(prior.pairs)
        links = links.followed_by(
            _links(unknowns, prior.pairs, prior.pairs[:, :0], np.arange(count, dtype=np.int32), count)
        )
    bundles = _bundled_parameters(problem.tables.observations, unknowns, used)
    return links.followed_by(bundles) if bundles.clusters else links


def observation_links(observations: Observations, unknowns: Unknowns, used: Ints, cluster: Ints, count: int) -> Links:
    """Of these observations alone, which are in a `count` of clusters."""
    return _links(unknowns, observations.ends.take(used, 0), unknowns.extras(used), cluster, count)


def _bundled_parameters(observations: Observations, unknowns: Unknowns, used: Ints) -> Links:
    """Clusters without rows, each of which has the parameters of several solutions eliminated together.

    Eliminating one solution's leaves a dense matrix on its stations, and the factorisation would hold all of those at
    once. Successive solutions of much the same stations can share one, at the cost of a little fill.
    """
    solutions = [used[rows] for rows, _, _ in free_solutions(unknowns.parameters, used)]
    bundles: list[list[Ints]] = []
    first_stations = np.zeros(0, np.int32)
    for rows in solutions if len(solutions) > _MANY_SOLUTIONS else ():
        stations = observations.ends[rows, 0]
        if np.isin(stations, first_stations).mean() < _MOSTLY or len(bundles[-1]) == _BUNDLED_SOLUTIONS:
            bundles.append([])
            first_stations = stations
        parameters = unknowns.parameters.of[rows[0]]
        bundles[-1].append(len(unknowns.free) + unknowns.parameter_extras.start + parameters[parameters >= 0])
    nodes = [np.concatenate(bundle) for bundle in bundles]
    cluster = np.repeat(np.arange(len(nodes), dtype=np.int32), [len(own) for own in nodes])
    return Links(cluster, np.concatenate([cluster[:0], *nodes]), len(nodes))


def _links(unknowns: Unknowns, stations: Ints, extras: Ints, cluster: Ints, clusters: int) -> Links:
    """From rows of stations and of extra unknowns, with -1 for none, and the cluster of each row."""
    if unknowns.velocities:
        velocity = np.pad(unknowns.velocity_extras(), ((0, 1), (0, 0)), constant_values=-1)  # the last row is for -1
        extras = np.column_stack([extras, *(velocity[end] for end in stations.T if (end >= 0).any())])
    ends, extras, cluster = (np.require(each, np.int32, ["C", "W"]) for each in (stations, extras, cluster))
    room = np.count_nonzero(ends >= 0) + np.count_nonzero(extras >= 0)
    links = Links(np.empty(room, np.int32), np.empty(room, np.int32), clusters)
    count = _list_links(ends, extras, cluster, unknowns.has_unknowns, len(unknowns.free), links)
    return Links(links.cluster[:count], links.node[:count], clusters)


def order_nodes(links: Links, unknowns: Unknowns, backend: Backend, last: Ints | None) -> Ints:
    """The nodes with unknowns in elimination order. It ends with those in `last`, as they stand there."""
    if unknowns.velocities:
        return _with_velocities(links, unknowns, backend)
    if last is None or not len(last):
        return _least_fill(links, unknowns.node_size, backend)
    clique = Links(np.zeros(len(last), np.int32), last, 1)  # so that the order allows for the fill among them
    order = _least_fill(links.followed_by(clique), unknowns.node_size, backend)
    return np.r_[order[~np.isin(order, last)], last]


def _least_fill(links: Links, node_size: Ints, backend: Backend) -> Ints:
    """From the graph of the nodes, which has a ninth of the normal matrix's entries."""
    active = np.flatnonzero(node_size)
    if not len(active):
        return active
    place_among_active = np.cumsum(node_size > 0, dtype=np.int32) - 1
    start, nodes = links._replace(node=place_among_active[links.node]).node_lists(len(active))
    graph = lower_pattern(start, nodes, Incidence.of(start, nodes, len(active)))
    return active[backend.order(graph, node_size[active])]


def _with_velocities(links: Links, unknowns: Unknowns, backend: Backend) -> Ints:
    """Each velocity goes straight after its station, so that the graph to order is no larger than a static one."""
    stations, size = len(unknowns.free), unknowns.node_size
    first_velocity = stations + unknowns.parameter_extras.stop
    as_station = np.where(links.node < first_velocity, links.node, (links.node - first_velocity) // 3)
    merged_size = size[:first_velocity].copy()
    merged_size[:stations] += size[first_velocity:].reshape(-1, 3).sum(1)
    order = _least_fill(links._replace(node=as_station), merged_size, backend)[:, None]

    velocity_nodes = np.where(order < stations, first_velocity + 3 * order + np.arange(3), -1)
    nodes = np.column_stack([order, velocity_nodes])
    return nodes[np.append(size > 0, False)[nodes]]


def elimination_order(problem: Problem, unknowns: Unknowns, backend: Backend) -> Ints:
    """It rests only on which unknowns each observation has, so it can be found before any coordinates are."""
    tables = problem.tables
    clusters, cluster = find_clusters(tables.covariances, tables.observations.enabled)
    links = find_links(problem, unknowns, np.flatnonzero(tables.observations.enabled), cluster, clusters)
    return order_nodes(links, unknowns, backend, None)


class Ranking(NamedTuple):
    """An order of the nodes."""

    rank: Ints  # of each node that has unknowns
    first_column: Ints  # of each rank, and last the number of columns

    @classmethod
    def of(cls, order: Ints, node_size: Ints) -> "Ranking":
        rank = np.empty(len(node_size), np.int32)
        rank[order] = np.arange(len(order))
        return cls(rank, starts(node_size[order]))


class Layout:
    """A block for each cluster. Blocks follow their first columns, which keeps neighbours close in memory."""

    def __init__(self, links: Links, ranking: Ranking) -> None:
        rank, self._first_column = ranking
        self._start, self._ranks = group_by(links.cluster, links.clusters, rank.take(links.node))
        first_rank, self._width = np.empty((2, links.clusters), np.int32)
        over_ranges(
            links.clusters, partial(_sort_lists, self._start, self._ranks, self._first_column, first_rank, self._width)
        )
        lowest = first_rank.min(initial=len(self._first_column))  # a part of a network has few of the ranks
        first_rank -= lowest
        self._cluster_of_block = group_by(first_rank, int(first_rank.max(initial=0)) + 1)[1]
        self.block_of_cluster = inverse_permutation(self._cluster_of_block)

    def design(self, row_start: Ints) -> BlockRows:
        """Empty. A block has all the columns of each of its nodes."""
        column_start = starts(self._width.take(self._cluster_of_block))
        columns, place = np.empty(column_start[-1], np.int32), column_start.take(self.block_of_cluster)
        over_ranges(len(place), partial(_list_columns, self._start, self._ranks, self._first_column, place, columns))
        return BlockRows.allocate(row_start, column_start, columns, int(self._first_column[-1]))


@kernel
def _list_links(ends: Ints, extras: Ints, cluster: Ints, has_unknowns: Flags, stations: int, links: Links) -> int:
    count, width = 0, ends.shape[1]
    for i in range(len(ends)):
        for k in range(width + extras.shape[1]):
            own, first = (ends[i, k], 0) if k < width else (extras[i, k - width], stations)
            if own >= 0 and has_unknowns[first + own]:
                links.cluster[count], links.node[count] = cluster[i], first + own
                count += 1
    return count


@kernel
def _sort_lists(start: Ints, ranks: Ints, first_column: Ints, first: Ints, width: Ints, begin: int, end: int) -> None:
    """Sort each cluster's ranks by insertion, and count their columns. An empty list is `first` after all others."""
    for c in range(begin, end):
        width[c] = 0
        for k in range(start[c], start[c + 1]):
            rank, at = ranks[k], k
            while at > start[c] and ranks[at - 1] > rank:
                ranks[at] = ranks[at - 1]
                at -= 1
            ranks[at] = rank
            if at == start[c] or ranks[at - 1] != rank:
                width[c] += first_column[rank + 1] - first_column[rank]
        first[c] = ranks[start[c]] if start[c] < start[c + 1] else len(first_column) - 1


@kernel
def _list_columns(
    start: Ints, ranks: Ints, first_column: Ints, place: Ints, columns: Ints, begin: int, end: int
) -> None:
    for c in range(begin, end):
        at = place[c]
        for k in range(start[c], start[c + 1]):
            if k == start[c] or ranks[k] != ranks[k - 1]:
                for column in range(first_column[ranks[k]], first_column[ranks[k] + 1]):
                    columns[at] = column
                    at += 1
