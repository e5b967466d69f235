"""Weighted graphs, and smaller graphs made from them."""

from typing import Any, NamedTuple

import numpy as np

from bignet._intrinsics import AHEAD, prefetch
from bignet._jit import Ints, helper, kernel
from bignet.linalg.indexing import group_by, owners


class Graph(NamedTuple):
    """Each edge is listed at both of its ends. A node weighs as much as it has unknowns."""

    start: Ints
    neighbours: Ints
    strength: Ints  # of each edge: how many edges of the first graph it stands for
    weight: Ints

    @classmethod
    def of_lower(cls, start: Ints, rows: Ints, weight: Ints) -> "Graph":
        """From the columns of a lower triangle."""
        columns = owners(start)
        off_diagonal = rows != columns
        rows, columns = rows[off_diagonal], columns[off_diagonal]
        start, neighbours = group_by(np.r_[rows, columns], len(weight), np.r_[columns, rows])
        return cls(start, neighbours, np.ones(len(neighbours), np.int32), weight.astype(np.int32))

    @property
    def nodes(self) -> int:
        return len(self.weight)

    def among(self, nodes: Ints) -> "Graph":
        """The graph of these nodes, numbered as they are listed."""
        place = np.full(self.nodes, -1, np.int32)
        place[nodes] = np.arange(len(nodes), dtype=np.int32)
        return self._contracted(place, np.arange(len(nodes) + 1), nodes.astype(np.int32, copy=False))

    def coarsened(self, heaviest: int) -> tuple["Graph", Ints]:
        """A graph in which close neighbours are one node, and that node for each of these."""
        group = np.full(self.nodes, -1, np.int32)
        count = _pair_up(self, heaviest, group, np.zeros(self.nodes, np.int32))
        return self._contracted(group, *group_by(group, count)), group

    def by_nearness(self) -> Ints:
        """The nodes breadth first, which keeps those that are near on the ground near in memory."""
        order = np.empty(self.nodes, np.int32)
        _breadth_first(self, np.zeros(self.nodes, np.bool_), order)
        return order

    def _contracted(self, group: Ints, member_start: Ints, members: Ints) -> "Graph":
        count, whole = len(member_start) - 1, len(members) == self.nodes
        room = len(self.neighbours) if whole else (self.start[members + 1] - self.start[members]).sum()
        edges = np.empty((2, room), np.int32)
        new = Graph(np.zeros(count + 1, np.int64), edges[0], edges[1], np.zeros(count, np.int32))
        _contract(self, group, member_start, members, np.full(count, -1, np.int64), new)
        return new._replace(neighbours=edges[0, : new.start[-1]], strength=edges[1, : new.start[-1]])


@helper
def _prefetch_edges(graph: Graph, nodes: Ints, at: int, end: int) -> None:
    """Of the nodes that are listed soon after this place."""
    prefetch(graph.start, nodes[min(at + AHEAD, end - 1)])
    first = graph.start[nodes[min(at + AHEAD // 2, end - 1)]]
    prefetch(graph.neighbours, first)
    prefetch(graph.strength, first)


@kernel
def _contract(graph: Graph, group: Ints, member_start: Ints, members: Ints, edge_to: Ints, new: Graph) -> None:
    """Each group becomes a node. The nodes of group -1 are left out."""
    end = 0
    for own in range(len(new.weight)):
        begin = end
        for m in range(member_start[own], member_start[own + 1]):
            _prefetch_edges(graph, members, m, len(members))
            node = np.uint32(members[np.uint64(m)])
            new.weight[own] += graph.weight[node]
            for k in range(np.uint64(graph.start[node]), np.uint64(graph.start[node + 1])):
                other = group[np.uint32(graph.neighbours[k])]
                if other < 0 or other == own:
                    continue
                edge = edge_to[np.uint32(other)]
                if edge >= begin:
                    new.strength[np.uint64(edge)] += graph.strength[k]
                else:
                    edge_to[np.uint32(other)] = end
                    new.neighbours[np.uint64(end)], new.strength[np.uint64(end)] = other, graph.strength[k]
                    end += 1
        new.start[own + 1] = end


@kernel
def _pair_up(graph: Graph, heaviest: int, group: Ints, load: Ints) -> int:
    """Each node joins the neighbour, or the neighbour's group, that it is tied to most strongly for its weight."""
    count = 0
    for node in range(len(group)):
        if group[node] >= 0:
            continue
        best, best_tie, own = -1, 0.0, graph.weight[node]
        for k in range(np.uint64(graph.start[node]), np.uint64(graph.start[node + 1])):
            other: Any = np.uint32(graph.neighbours[k])
            weight = graph.weight[other] if group[other] < 0 else load[np.uint32(group[other])]
            # A station with many ties, such as a reference station, is near to none of them in particular.
            tie = graph.strength[k] / (weight * (graph.start[other + 1] - graph.start[other] + 8.0))
            if tie > best_tie and own + weight <= heaviest:
                best, best_tie = other, tie
        if best >= 0 and group[best] >= 0:
            group[node] = group[best]
        else:
            group[node] = count
            if best >= 0:
                group[best], load[count] = count, graph.weight[best]
            count += 1
        load[group[node]] += own
    return count


@kernel
def _breadth_first(graph: Graph, seen: Ints, order: Ints) -> None:
    end = seed = 0
    for at in range(len(order)):
        if at == end:
            while seen[seed]:
                seed += 1
            order[end], seen[seed] = seed, True
            end += 1
        _prefetch_edges(graph, order, at, end)
        for k in range(graph.start[order[at]], graph.start[order[at] + 1]):
            other = graph.neighbours[k]
            if not seen[other]:
                order[end], seen[other] = other, True
                end += 1
