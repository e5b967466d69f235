"""Nested dissection: a separator goes after the two sides that it parts, so that no fill joins them.

Each side is cut again a few times, and is then ordered by minimum fill. That alone would fill about as little, but the
parts can be worked on in parallel. The order is the same on any number of threads.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bignet._jit import Ints, in_parallel
from bignet.linalg.indexing import spans
from bignet.linalg.normal import LowerPattern
from bignet.linalg.ordering.graph import Graph
from bignet.linalg.ordering.minimum_fill import minimum_fill
from bignet.linalg.ordering.separators import SEPARATOR, bisect

_WORTH_CUTTING = 50_000  # nodes; on fewer, the factor gains less than the cuts cost
_PARTS = 16  # or somewhat more, as far as their sizes stay between these; further cuts gain nothing
_LARGEST_PART = 25_000, 50_000


class _Part(NamedTuple):
    nodes: Ints  # a slice of the order, which is arranged in place
    graph: Graph | None  # of those nodes, if they are to be cut


def order(pattern: LowerPattern, sizes: Ints | None = None) -> Ints:
    """A fill-reducing order of the nodes of a graph. `sizes` are their numbers of unknowns."""
    graph = Graph.of_lower(*pattern, np.ones(pattern.order, np.int32) if sizes is None else sizes)
    # Hubs, such as a scale that all distances share, belong last, and would make each step slow.
    is_hub = np.diff(graph.start) > 10 * np.sqrt(graph.nodes)
    is_large = graph.nodes > _WORTH_CUTTING
    nodes = graph.by_nearness() if is_large else np.arange(graph.nodes, dtype=np.int32)
    nodes = nodes[~is_hub[nodes]]
    if is_large or is_hub.any():
        graph = graph.among(nodes)
    found = _dissected(graph) if is_large else minimum_fill(graph, graph.nodes)
    return np.r_[nodes[found], np.flatnonzero(is_hub)].astype(np.int32)


def _dissected(graph: Graph) -> Ints:
    found = np.arange(graph.nodes, dtype=np.int32)
    parts, small = [_Part(found, graph)], []
    largest = float(np.clip(1.5 * graph.nodes / _PARTS, *_LARGEST_PART))
    while parts:
        parts = [side for sides in in_parallel(partial(_cut, largest=largest), parts) for side in sides]
        small += [part.nodes for part in parts if part.graph is None]
        parts = sorted((part for part in parts if part.graph is not None), key=lambda part: -len(part.nodes))

    def order_part(nodes: Ints) -> None:
        # The separators around a part are in its graph, as the fill reaches them too.
        around = np.zeros(graph.nodes, np.bool_)
        around[graph.neighbours[spans(graph.start[nodes], graph.start[nodes + 1] - graph.start[nodes])]] = True
        around[nodes] = False
        nodes[:] = nodes[minimum_fill(graph.among(np.r_[nodes, np.flatnonzero(around)]), len(nodes))]

    in_parallel(order_part, sorted(small, key=len, reverse=True))
    return found


def _cut(part: _Part, largest: float) -> list[_Part]:
    nodes, graph = part
    assert graph is not None
    side = bisect(graph)
    first, second, separator = (np.flatnonzero(side == each) for each in (0, 1, SEPARATOR))
    if min(len(first), len(second)) <= max(len(separator), len(nodes) // 20):  # the graph has no waist
        return [_Part(nodes, None)]
    nodes[:] = nodes[np.r_[first, second, separator]]
    return [
        _Part(nodes[at : at + len(own)], graph.among(own) if len(own) > largest else None)
        for at, own in ((0, first), (len(first), second))
    ]
