"""A basis of short cycles in a graph.

A spanning tree is accepted first. Each other edge then closes the shortest cycle over the edges accepted so far, and is
accepted itself, so the cycles are independent. Edges go outwards from the tree's root, and short cycles before long
ones. On a planar graph that gives nearly all its faces.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from bignet._jit import Ints, helper, kernel
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import inverse_permutation, starts


class Cycles(NamedTuple):
    """Cycle `c` is `steps[start[c]:start[c + 1]]`. Step `2e` follows edge `e`, and `2e + 1` goes against it."""

    start: Ints
    steps: Ints


class _Graph(NamedTuple):
    ends: Ints  # flat, so that step `s` leaves `ends[s]` for `ends[s ^ 1]`
    first: Ints
    degree: Ints  # counts the accepted steps that leave each node, which are in `leaving` from `first`
    leaving: Ints
    mark: Ints
    reached_by: Ints
    queues: Ints


def short_cycles(count: int, edges: Ints) -> Cycles:
    """The node `count` is the ground. Edges that leave it close cycles only once all the others have."""
    grounded = edges[:, 0] == count
    part = connected(count, edges[~grounded])[1]
    rank = _outward_rank(count, edges[~grounded], part)
    far, near = rank[edges].max(1), rank[edges].min(1)
    order = np.lexsort((near, far, grounded))
    joins = np.where(grounded, count + 1 + part[edges[:, 1]], far)[order]
    in_tree = np.zeros(len(edges), np.bool_)
    in_tree[np.unique(joins, return_index=True)[1]] = True

    ends = np.ascontiguousarray(edges, np.int32).ravel()
    degree = np.bincount(ends, minlength=count + 1)
    accepted, mark, reached_by = np.zeros((3, count + 1), np.int64)
    queues = np.empty((2, count + 1), np.int32)
    graph = _Graph(ends, starts(degree), accepted, np.empty_like(ends), mark, reached_by, queues)
    tree = order[in_tree]
    _accept_all(graph, tree[np.argsort(-degree[edges[tree]].min(1), kind="stable")])  # so a hub finds another at once

    lengths, steps, stamp = [np.zeros(0, np.int64)], [np.zeros(0, np.int32)], np.zeros(1, np.int64)
    for waiting in (order[~in_tree & ~grounded[order]], order[~in_tree & grounded[order]]):
        limit = 2
        while len(waiting):
            length, found = np.zeros(len(waiting), np.int64), np.empty(4 * len(waiting) + count + 2, np.int32)
            finished = _close(graph, waiting, limit, stamp, length, found)
            lengths.append(length[length > 0])
            steps.append(found[: length.sum()].copy())
            waiting, limit = waiting[length == 0], limit + (1 + limit // 4) * finished
    return Cycles(starts(np.concatenate(lengths)), np.concatenate(steps))


def _outward_rank(count: int, edges: Ints, part: Ints) -> Ints:
    roots = np.unique(part, return_index=True)[1]
    pairs = np.r_[edges, np.c_[np.full(len(roots), count), roots]]
    links = scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count + 1, count + 1))
    return inverse_permutation(breadth_first_order(links, count, directed=False, return_predecessors=False))


@helper
def _accept(graph: _Graph, edge: int) -> None:
    for step in range(2 * edge, 2 * edge + 2):
        node = graph.ends[step]
        graph.leaving[graph.first[node] + graph.degree[node]] = step
        graph.degree[node] += 1


@kernel
def _accept_all(graph: _Graph, edges: Ints) -> None:
    for k in range(len(edges)):
        _accept(graph, edges[k])


@helper
def _meet(graph: _Graph, edge: int, limit: int, stamp: int) -> int:
    """Search from both ends, widening the cheaper side. The step that joins the edge's head to its tail, or -1."""
    for side in range(2):
        node = graph.queues[side, 0] = graph.ends[2 * edge + 1 - side]
        graph.mark[node], graph.reached_by[node] = stamp + side, -1
    side, head, tail, cost = 0, 0, 1, graph.degree[graph.queues[0, 0]]
    other_head, other_tail, other_cost = 0, 1, graph.degree[graph.queues[1, 0]]
    for _ in range(limit - 1):
        if other_cost < cost:
            side, head, other_head, tail, other_tail, other_cost = 1 - side, other_head, head, other_tail, tail, cost
        level, head, cost = range(head, tail), tail, 0
        for at in level:
            node = graph.queues[side, at]
            for k in range(graph.first[node], graph.first[node] + graph.degree[node]):
                step = graph.leaving[k]
                onward = graph.ends[step ^ 1]
                if graph.mark[onward] == stamp + 1 - side:
                    return step ^ side
                if graph.mark[onward] != stamp + side:
                    graph.mark[onward], graph.reached_by[onward], graph.queues[side, tail] = stamp + side, step, onward
                    tail += 1
                    cost += graph.degree[onward]
    return -1


@kernel
def _close(graph: _Graph, waiting: Ints, limit: int, stamp: Ints, length: Ints, found: Ints) -> bool:
    """Close the cycles of at most `limit` edges. False if `found` filled up first."""
    used = 0
    for k in range(len(waiting)):
        if used + len(graph.mark) + 1 > len(found):
            return False
        stamp[0] += 2
        bridge = _meet(graph, waiting[k], limit, stamp[0])
        if bridge < 0:
            continue
        begin, step = used, bridge
        while step >= 0:
            used, step = used + 1, graph.reached_by[graph.ends[step]]
        found[begin], step = 2 * waiting[k], bridge
        for at in range(used, begin, -1):
            found[at], step = step, graph.reached_by[graph.ends[step]]
        used, step = used + 1, graph.reached_by[graph.ends[bridge ^ 1]]
        while step >= 0:
            found[used] = step ^ 1
            used, step = used + 1, graph.reached_by[graph.ends[step]]
        length[k] = used - begin
        _accept(graph, waiting[k])
    return True
