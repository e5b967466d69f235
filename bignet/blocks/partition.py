"""Choosing the block of each observation.

Stations are partitioned first. Each unit (an observation, a set of directions or a correlated cluster) then goes whole
to one block, and its stations of other blocks become junctions.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from bignet._jit import Ints
from bignet.blocks.folder import File, Folder
from bignet.linalg.graphs.connection import spread

_HUB_DEGREE, _HUB_MEANS = 30, 8  # a hub has more neighbours than this, and than so many average stations


def partition(folder: Folder, file: File, stations: int, count: int) -> File:
    """A task. The file has `ends` and `unit`, and `part` if the user has chosen each station's, or -1."""
    arrays = folder.read(file)
    ends, unit = arrays["ends"], arrays["unit"]
    if count == 1:
        return folder.write("blocks", {"block": np.zeros(len(unit), np.int32)})
    graph = _graph(ends, unit, stations)
    if "part" in arrays:
        part = _neighbours_together(graph, _filled(graph, np.array(arrays["part"]), count), count)
    else:
        degree = np.diff(graph.indptr)
        limit = max(_HUB_DEGREE, _HUB_MEANS * graph.nnz / max(np.count_nonzero(degree), 1))
        plain = np.flatnonzero((degree > 0) & (degree <= limit))  # hubs would be junctions wherever the cut ran
        part = np.full(stations, -1, np.int32)
        part[plain] = _bisected(graph[plain][:, plain], count)
        part = _filled(graph, part, count)
    del graph
    block = assign(ends, unit, part)
    used = np.bincount(block, minlength=1) > 0
    return folder.write("blocks", {"block": (np.cumsum(used, dtype=np.int32) - 1)[block]})


def _graph(ends: Ints, unit: Ints, stations: int) -> Any:
    """Each line of sight is an edge, and so is the way from a unit's first instrument to its others."""
    leader = np.empty(unit.max(initial=0) + 1, np.int32)
    leader[unit] = ends[:, 0]
    graph = scipy.sparse.csr_array((stations, stations), dtype=np.bool_)
    for other in (ends[:, 1], ends[:, 2], leader[unit]):
        used = (other >= 0) & (other != ends[:, 0])
        graph += scipy.sparse.csr_array((np.ones(used.sum(), np.bool_), (ends[used, 0], other[used])), graph.shape)
    return graph + graph.T


def _bisected(graph: Any, count: int, weights: Ints | None = None) -> Ints:
    """By METIS. It halves the range of part numbers with each cut, as `Layout` does."""
    import pymetis

    count = min(count, graph.shape[0])
    if count < 2:
        return np.zeros(graph.shape[0], np.int32)
    adjacency = pymetis.CSRAdjacency(
        *(np.asarray(each, pymetis.zero_copy_dtype()) for each in (graph.indptr, graph.indices))
    )
    if not graph.nnz or graph.shape[0] < 4 * count:  # METIS complains on standard output when a half runs out
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(scipy.sparse.csr_matrix(graph), symmetric_mode=True)
        return (np.argsort(order) * count // len(order)).astype(np.int32)
    found = pymetis.part_graph(count, adjacency, eweights=weights, recursive=True, options=pymetis.Options(seed=0))
    return np.asarray(found.vertex_part, np.int32)


def _neighbours_together(graph: Any, part: Ints, count: int) -> Ints:
    """The user's parts, renumbered so that those with many lines between them are joined early."""
    a, b = (part[each] for each in graph.nonzero())
    ties = scipy.sparse.csr_array((np.ones((a != b).sum(), np.int64), (a[a != b], b[a != b])), (count, count))
    order = np.argsort(_bisected(ties, max(count // 4, 2), ties.data), kind="stable")
    return np.argsort(order).astype(np.int32)[part]


def _heaviest(row: Ints, choice: Ints, weight: Any, rows: int) -> Ints:
    """For each row the choice with most weight, the lowest of equals, or -1."""
    totals = scipy.sparse.csr_array((weight, (row, choice)), (rows, choice.max(initial=0) + 1)).tocoo()
    order = np.lexsort((-totals.col, totals.data))
    best = np.full(rows, -1, np.int32)
    best[totals.row[order]] = totals.col[order]
    return best


def _filled(graph: Any, part: Ints, count: int) -> Ints:
    """A station without a part gets that of most of its neighbours, or else of the nearest that has one."""
    open_ = np.flatnonzero(part < 0)
    row, neighbour = graph[open_].nonzero()
    known = part[neighbour] >= 0
    part[open_] = _heaviest(row[known], part[neighbour[known]], np.ones(known.sum()), len(open_))
    part = nearest_parts(part, np.column_stack([open_[row], neighbour]))
    return np.where(part < 0, np.arange(len(part)) * count // len(part), part).astype(np.int32)


def nearest_parts(part: Ints, pairs: Ints) -> Ints:
    """With each -1 replaced by the nearest part along these pairs of stations, if there is one."""
    values = np.where(part < 0, np.nan, part)[:, None]
    spread(values, pairs, np.zeros((len(pairs), 1)))
    return np.nan_to_num(values[:, 0], nan=-1).astype(np.int32)


def assign(ends: Ints, unit: Ints, part: Ints) -> Ints:
    """The block of each observation.

    A unit with stations in several parts goes where it makes fewest junctions. A station counts for less the more such
    units share it, so that a hub becomes a junction, and not all the stations that are tied to it.
    """
    block = np.empty(unit.max(initial=0) + 1, np.int32)
    block[unit] = part[ends[:, 0]]
    cut = np.zeros(len(block), np.bool_)
    for end in ends.T:
        cut[unit[(end >= 0) & (part[end] != block[unit])]] = True
    rows = np.flatnonzero(cut[unit])
    place, end = np.nonzero(ends[rows] >= 0)
    members = np.unique(np.column_stack([(np.cumsum(cut) - 1)[unit[rows[place]]], ends[rows[place], end]]), axis=0)
    shared = np.bincount(members[:, 1])[members[:, 1]]
    block[cut] = _heaviest(members[:, 0], part[members[:, 1]], 1 / shared, int(cut.sum()))
    return block[unit]
