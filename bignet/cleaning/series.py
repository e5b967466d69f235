"""Lines that are in series, as the sections of a levelling line or the legs of a traverse are.

Every loop that has one of them has all, so a mistake in any gives the same misclosures, however far apart they are.
"""

import numpy as np
import scipy.sparse

from bignet._jit import Flags, Ints
from bignet.linalg.graphs.connection import connected


def series_labels(pairs: Ints, is_held: Flags) -> Ints:
    """A number for each pair of stations, which is the same for those in series, and 0 for one that is in no loop.

    The held stations count as one, and so does -1. Repeats of a line count as that line.
    """
    ground = len(is_held)
    ends = np.sort(np.where(pairs < 0, ground, pairs), axis=1).astype(np.int64)
    keys, line_of = np.unique(ends[:, 0] * (ground + 1) + ends[:, 1], return_inverse=True)
    a, b = np.r_[np.where(is_held, ground, np.arange(ground)), ground][np.array(np.divmod(keys, ground + 1))]
    parent = _tree(a, b, ground)
    child = np.where(parent[a] == b, a, np.where(parent[b] == a, b, ground))
    children, in_tree = np.unique(child, return_index=True)
    children, in_tree = children[children != ground], in_tree[children != ground]

    # Each line outside the tree closes a loop and has random bits. A line of the tree gets those of all its loops.
    label = np.random.default_rng(0).integers(1, 2**63, len(keys))
    label[in_tree] = 0
    below = np.zeros(ground + 1, np.int64)
    np.bitwise_xor.at(below, np.r_[a, b], np.r_[label, label])
    while (parent != ground).any():  # each pass doubles the depth that has been gathered
        np.bitwise_xor.at(below, parent, below.copy())
        parent = parent[parent]
    label[in_tree] = below[children]
    return label[line_of]


def _tree(a: Ints, b: Ints, root: int) -> Ints:
    """The parent of each node. A part that has no held station hangs from the root by one of its nodes."""
    part = connected(root + 1, np.column_stack([a, b]))[1]
    first = np.unique(part, return_index=True)[1]
    first = first[part[first] != part[root]]
    links = np.r_[a, first], np.r_[b, np.full(len(first), root)]
    graph = scipy.sparse.csr_array((np.ones(len(links[0])), links), (root + 1, root + 1))
    parent: Ints = scipy.sparse.csgraph.breadth_first_order(graph, root, directed=False)[1]
    parent[root] = root
    return parent
