"""A light set of nodes whose removal cuts a graph in two.

It is found on a much coarser graph, and improved on each finer one by Fiduccia and Mattheyses's method: nodes leave the
separator for one side, best first and for a while even at a loss, and the moves after the best state are undone.
"""

import numpy as np

from bignet._jit import Ints, helper, kernel
from bignet.linalg.ordering.graph import Graph

SEPARATOR = 2  # the sides are 0 and 1
_COARSEST = 150
_TRIES = 4
_PATIENCE = 60  # moves without a gain; a long separator gets one for every two of its nodes
_SMALLER_SIDE = 0.25  # of the weight; a cut that leaves less counts as dearer
_NODE_BITS = 32
_UNRATED = 1 << 62


def bisect(graph: Graph) -> Ints:
    """The side of each node, or SEPARATOR."""
    heaviest, levels = 3 * int(graph.weight.sum()) // _COARSEST + 1, []
    while graph.nodes > _COARSEST:
        coarse, group = graph.coarsened(heaviest)
        if coarse.nodes > 0.9 * graph.nodes:
            break
        levels.append((graph, group))
        graph = coarse
    sides = np.ones((_TRIES, graph.nodes), np.int8)
    costs = [_improve(graph, side, seed=k * graph.nodes // _TRIES) for k, side in enumerate(sides)]
    side = sides[np.argmin(costs)]
    for finer, group in reversed(levels):
        side = side.take(group)
        _improve(finer, side, seed=0)
    return side


def _improve(graph: Graph, side: Ints, seed: int) -> float:
    """In place. Returns the cost. An empty side grows from the node `seed`."""
    gain, queue = np.empty(graph.nodes, np.int64), np.empty(graph.nodes + len(graph.neighbours) + 1, np.int64)
    moves, rating = np.empty((2, 2 * graph.nodes + 1), np.int32)
    return _move_nodes(graph, side, seed, np.zeros(3, np.int64), gain, queue, moves, rating)


@helper
def _push(queue: Ints, length: int, key: int) -> int:
    """Add to a binary heap with the largest key first. Returns its length."""
    at = length
    while at and queue[(at - 1) >> 1] < key:
        queue[at] = queue[(at - 1) >> 1]
        at = (at - 1) >> 1
    queue[at] = key
    return length + 1


@helper
def _pop(queue: Ints, length: int) -> None:
    """Take out the largest key, which leaves `length` of them."""
    at, child = 0, 1
    while child < length:
        if queue[child + 1] > queue[child]:
            child += 1
        if queue[child] <= queue[length]:
            break
        queue[at] = queue[child]
        at, child = child, 2 * child + 1
    queue[at] = queue[length]


@kernel
def _move_nodes(
    graph: Graph, side: Ints, seed: int, load: Ints, gain: Ints, queue: Ints, moves: Ints, rating: Ints
) -> float:
    start, neighbours, _, weight = graph
    count, least = len(side), np.inf
    for node in range(count):
        load[np.uint8(side[node])] += weight[node]
    fair = _SMALLER_SIDE * (load[0] + load[1] + load[2])
    to, idle = int(load[1] < load[0]), 0
    while idle < 2:
        away, length, made, cursor = 1 - to, 0, 0, 0
        for node in range(count):  # those of the separator stand in `moves` as if they had just come in
            if side[node] == SEPARATOR:
                moves[made] = node
                made += 1
        kept, queued, waited, before, first = made, 0, 0, least, made
        while waited <= max(_PATIENCE, first // 2):
            # A node's gain is its weight, less that of the neighbours which would have to take its place.
            for m in range(queued, made):
                node = moves[m]
                own = np.int64(weight[node])
                for k in range(np.uint64(start[node]), np.uint64(start[node + 1])):
                    other = np.uint32(neighbours[k])
                    if side[other] == away:
                        own -= weight[other]
                    elif side[other] == SEPARATOR and m >= first and gain[other] != _UNRATED:
                        gain[other] += weight[node]
                        length = _push(queue, length, (gain[other] << _NODE_BITS) + other)
                length = _push(queue, length, (own << _NODE_BITS) + node)
                rating[m] = own
            for m in range(queued, made):
                gain[moves[m]] = rating[m]
            smaller = min(load[0], load[1]) + 1e-3
            cost = (load[2] + 1) / (smaller * (max(load[0], load[1]) + 1e-3)) * max(1.0, fair / smaller) ** 2
            waited += 1
            if cost < least:
                least, kept, waited = cost, made, 0
            if load[away] < fair:
                break

            node = -1
            while length and node < 0:
                top, length = queue[0] & ((1 << _NODE_BITS) - 1), length - 1
                _pop(queue, length)
                if side[top] == SEPARATOR:  # else it is an older entry of a node that has gone
                    node = top
            if node < 0:  # the side has taken all that is joined to it, so it goes on elsewhere
                while cursor < count and side[(seed + cursor) % count] != away:
                    cursor += 1
                if cursor == count:
                    break
                entering, begin, end = (seed + cursor) % count, 0, 1
            else:
                side[node], moves[made] = to, ~node
                load[SEPARATOR] -= weight[node]
                load[to] += weight[node]
                made, entering, begin, end = made + 1, -1, start[node], start[node + 1]
            queued = made
            for k in range(begin, end):
                new = neighbours[k] if entering < 0 else entering
                if side[new] == away:
                    side[new], moves[made], gain[new] = SEPARATOR, new, _UNRATED
                    load[away] -= weight[new]
                    load[SEPARATOR] += weight[new]
                    made += 1

        for m in range(made - 1, kept - 1, -1):
            node, back = (moves[m], away) if moves[m] >= 0 else (~moves[m], SEPARATOR)
            load[side[node]] -= weight[node]
            load[back] += weight[node]
            side[node] = back
        to, idle = away, 0 if least < 0.99 * before else idle + 1
    return least
