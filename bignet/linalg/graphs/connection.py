"""Connected parts of a graph, and carrying values along its edges."""

import numpy as np

from bignet._jit import Flags, Floats, Ints, helper, kernel
from bignet.linalg.indexing import group_by


def connected(count: int, ends: Ints) -> tuple[int, Ints]:
    """The number of connected parts, and the part of each node. Parts are numbered by their first node.

    Each row of `ends` joins its first node to the others, of which -1 is none.
    """
    part = np.arange(count, dtype=np.int32)
    return _connect(np.ascontiguousarray(ends, np.int32), part), part


def spread(values: Floats, pairs: Ints, differences: Floats) -> Flags:
    """Fill the rows of `values` that hold NaN from the nearest full ones, and say which were filled.

    `differences` are the second node's values less the first's, for each pair.
    """
    known = ~np.isnan(values.sum(1))
    before = known.copy()
    if before.any() and not before.all():
        ends = np.ascontiguousarray(pairs, np.int32).ravel()
        start, incident = group_by(ends, len(values))
        queue = np.empty(len(values), np.int32)
        _spread(start, incident, ends, np.ascontiguousarray(differences), values, known, queue)
    return known & ~before


@helper
def _root(parent: Ints, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _connect(ends: Ints, parent: Ints) -> int:
    for k in range(len(ends)):
        for end in range(1, ends.shape[1]):
            if ends[k, end] >= 0:
                a, b = _root(parent, ends[k, 0]), _root(parent, ends[k, end])
                parent[max(a, b)] = min(a, b)
    parts = 0
    for node in range(len(parent)):  # a parent precedes its child, so it holds its part by now
        if parent[node] == node:
            parent[node] = parts
            parts += 1
        else:
            parent[node] = parent[parent[node]]
    return parts


@kernel
def _spread(start: Ints, incident: Ints, ends: Ints, steps: Floats, values: Floats, known: Flags, queue: Ints) -> None:
    head = tail = 0
    for node in range(len(known)):
        if known[node]:
            queue[tail] = node
            tail += 1
    while head < tail:
        node = queue[head]
        head += 1
        for k in range(start[node], start[node + 1]):
            end = incident[k]
            other = ends[end ^ 1]
            if not known[other]:
                known[other] = True
                queue[tail] = other
                tail += 1
                for axis in range(values.shape[1]):
                    values[other, axis] = values[node, axis] + (1 - 2 * (end & 1)) * steps[end >> 1, axis]
