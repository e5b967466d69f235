"""The pattern of a Cholesky factor, found on the graph of nodes. A node is a run of columns, such as a station's."""

from typing import NamedTuple

import numpy as np

from bignet._jit import Flags, Ints, kernel
from bignet.linalg.factor import Supernodes
from bignet.linalg.indexing import group_by, owners, starts
from bignet.linalg.normal import LowerPattern

# A panel takes in the next node while its zeros are few: fewer panels mean less overhead, but more to store.
_FREE_ZEROS = 40
_ZERO_SHARE = 0.06
# The triangle above a panel's diagonal is stored and unused, so a wide one is cut.
_ANY_WIDTH = 96
_WIDTH_FOR_HEIGHT = 0.25


def analyse(pattern: LowerPattern) -> Supernodes:
    """The supernodes of the factor, in the order given."""
    return analyse_lists(pattern.start, pattern.rows, np.ones(pattern.order, np.int32))


def analyse_lists(start: Ints, columns: Ints, sizes: Ints) -> Supernodes:
    """For a matrix that joins the first column of each sorted list to the others. Node `k` has `sizes[k]` columns.

    Eliminating that column joins the others too, so the lists may as well be cliques.
    """
    count, (node_start, start, earlier, parent, heights) = len(sizes), _tree(start, columns, sizes)
    begins = np.ones(count + 1, np.bool_)
    _merge_nodes(node_start, parent, heights, begins)
    first_node = np.flatnonzero(begins)
    first, last_node, panel_of = node_start[first_node], first_node[1:] - 1, owners(first_node)

    heights = heights[last_node] + node_start[last_node] - first[:-1]
    above = np.where(parent[last_node] < 0, np.int32(-1), panel_of[parent[last_node]])
    row_start = starts(heights)
    rows, last = np.empty(row_start[-1], np.int32), np.full(len(above), -1, np.int32)
    _trace_rows(start, earlier, node_start, panel_of, above, last, row_start[:-1].copy(), rows)
    return Supernodes.of(first, row_start, rows, starts(heights * np.diff(first)))


def count_entries(start: Ints, columns: Ints, sizes: Ints) -> int:
    """About how many the factor would have, without the memory for its pattern."""
    return int((_tree(start, columns, sizes).heights * sizes).sum())


class _Tree(NamedTuple):
    node_start: Ints  # its first column
    start: Ints  # of its list in `earlier`
    earlier: Ints  # the nodes before it that it is joined to
    parent: Ints
    heights: Ints  # the rows of its first column in the factor


def _tree(start: Ints, columns: Ints, sizes: Ints) -> _Tree:
    count, node_start = len(sizes), starts(sizes)
    start, columns = start.astype(np.int64, copy=False), columns.astype(np.int32, copy=False)
    later, earlier = np.empty((2, len(columns)), np.int32)
    edges = _edges(start, columns, owners(node_start), later, earlier)
    start, earlier = group_by(later[:edges], count, earlier[:edges])
    parent, ancestor, last = np.full((3, count), -1, np.int32)
    _elimination_tree(start, earlier, parent, ancestor)
    heights, each = np.zeros(count, np.int64), np.arange(count, dtype=np.int32)
    _trace_rows(start, earlier, node_start, each, parent, last, heights, each[:0])
    return _Tree(node_start, start, earlier, parent, heights)


@kernel
def _edges(start: Ints, columns: Ints, node_of: Ints, later: Ints, earlier: Ints) -> int:
    count = 0
    for b in range(len(start) - 1):
        leading = previous = -1
        for k in range(np.uint64(start[b]), np.uint64(start[b + 1])):
            node = node_of[np.uint32(columns[k])]
            if leading < 0:
                leading = node
            elif node != previous:
                later[count], earlier[count] = node, leading
                count += 1
            previous = node
    return count


@kernel
def _elimination_tree(start: Ints, earlier: Ints, parent: Ints, ancestor: Ints) -> None:
    for row in range(len(parent)):
        for k in range(start[row], start[row + 1]):
            node = earlier[k]
            while 0 <= node < row:
                above, ancestor[node] = ancestor[node], row
                if above < 0:
                    parent[node] = row
                node = above


@kernel
def _trace_rows(
    start: Ints, earlier: Ints, node_start: Ints, panel_of: Ints, parent: Ints, last: Ints, end: Ints, rows: Ints
) -> None:
    """Append each node's rows to the panels between its entries and its diagonal. With no `rows`, only count."""
    for node in range(len(panel_of)):
        row, size = node_start[node], node_start[node + 1] - node_start[node]
        for k in range(start[node] - 1, start[node + 1]):
            is_diagonal = k < start[node]  # it comes first, and ends every later path
            s = np.uint32(panel_of[node if is_diagonal else earlier[k]])
            while last[s] != node:
                last[s] = node
                for i in range(size if len(rows) else 0):
                    rows[np.uint64(end[s] + i)] = row + i
                end[s] += size
                if not is_diagonal:
                    s = np.uint32(parent[s])


@kernel
def _merge_nodes(node_start: Ints, parent: Ints, heights: Ints, begins: Flags) -> None:
    width = zeros = 0
    for node in range(1, len(parent)):
        size = node_start[node] - node_start[node - 1]
        width += size
        zeros += width * (heights[node] - heights[node - 1] + size)
        few_zeros = zeros <= _FREE_ZEROS + _ZERO_SHARE * width * (width / 2 + heights[node])
        if parent[node - 1] == node and few_zeros and width < max(_ANY_WIDTH, _WIDTH_FOR_HEIGHT * heights[node]):
            begins[node] = False
        else:
            width = zeros = 0
