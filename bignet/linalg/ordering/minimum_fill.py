"""Ordering by eliminating, again and again, the node that adds about the least fill for each of its unknowns.

The fill is never formed. An eliminated node lives on as an *element*: the list of its neighbours, which are now a
clique. Degrees are bounded as by Amestoy, Davis and Duff, and fill is estimated as by Rothberg and Eisenstat.
"""

import math
from typing import Any

import numpy as np

from bignet._jit import Ints, kernel
from bignet.linalg.ordering.graph import Graph
from bignet.linalg.schedule import postorder

_GRADES = 2048  # of fill


def minimum_fill(graph: Graph, inner: int) -> Ints:
    """An order of the first `inner` nodes, each subtree's together. The others will be eliminated later."""
    count, edges = graph.nodes, len(graph.neighbours)
    room = 3 * edges + 2 * count
    while True:
        lists = np.empty(room, np.int32)
        lists[:edges] = graph.neighbours
        at, length = graph.start.copy(), np.diff(graph.start).astype(np.int32)
        rings = np.tile(np.arange(count + _GRADES, dtype=np.int32), (2, 1))
        order, parent, *links = np.full((7, count), -1, np.int32)
        counts = np.zeros((2, count), np.int32)
        arrays: Any = (
            lists,
            at,
            length,
            graph.weight.copy(),
            np.ones(count, np.int64),
            *counts,
            *rings,
            *links,
            order,
            parent,
        )
        if _eliminate(inner, int(graph.weight.sum()), *arrays):
            return order[postorder(parent[:inner])]
        room *= 4


@kernel
def _eliminate(
    inner: int, left: int, lists: Ints, at: Ints, length: Ints, size: Ints, outside: Ints, elements: Ints, degree: Ints,
    after: Ints, before: Ints, twin: Ints, slot_of: Ints, in_slot: Ints, same_slot: Ints, step_of: Ints,
    order: Ints, parent: Ints,
) -> bool:  # fmt: skip
    """False if `lists` has too little room. `parent` is the tree of the steps in `order`.

    A node's list has its `elements` first, then the nodes that no element joins it to. `size` is its weight with that
    of its twins, zero once it is gone, and negative while it is in the newest element. `outside` is zero for an element
    that another has absorbed. Nodes wait in a ring for each grade of fill, through `after` and `before`.
    """
    count, stamp, done, lowest, weight, whole = len(size), 2, 0, 0, 0, left
    # At first all nodes are graded, as if they were an element without weight.
    begin = end = at[count]
    for i in range(count):
        for k in range(at[i], at[i + 1]):
            degree[i] += size[lists[k]]
        lists[end], twin[i] = i, i
        end += 1
    pivot = -1
    while True:
        kept = begin
        for k in range(begin, end):
            i = lists[k]
            own = size[i] = abs(size[i])
            if own:
                lists[kept] = i
                kept += 1
                clique = max(weight - own, 0)
                reach = degree[i] = min(degree[i] + clique, left - own)
                if i < inner:
                    fill = max(float(reach) * reach - float(clique) * clique, 0.0) / math.sqrt(own)
                    grade = min(int(2.0 * math.sqrt(fill)), _GRADES - 1)
                    ring, lowest = count + grade, min(lowest, grade)
                    after[i], before[i] = after[ring], ring
                    before[after[ring]] = i
                    after[ring] = i
        if pivot >= 0:
            at[pivot], length[pivot], degree[pivot] = begin, kept - begin, weight
        if done == inner:
            return True
        if kept + count > len(lists):
            return False
        while after[count + lowest] >= count:
            lowest += 1
        pivot = after[count + lowest]

        # The new element: the pivot, and all that its elements and its own list reach.
        begin = end = kept
        weight = 0
        for k in range(-1, elements[pivot] + 1):
            if k < 0:
                lists[end], first, last = pivot, end, end + 1
            elif k < elements[pivot]:
                e = lists[at[pivot] + k]
                first, last = at[e], at[e] + length[e]
                outside[e], parent[step_of[e]] = 0, done
            else:
                first, last = at[pivot] + k, at[pivot] + length[pivot]
            for q in range(np.uint64(first), np.uint64(last)):
                j: Any = np.uint32(lists[q])
                if size[j] > 0:
                    weight += size[j]
                    size[j], lists[end] = -size[j], j
                    end += 1
                    after[before[j]], before[after[j]] = after[j], before[j]
        length[pivot] = elements[pivot] = 0

        # The weight of each older element outside the new one, counted from `stamp`.
        for k in range(begin, end):
            i = lists[k]
            for q in range(np.uint64(at[i]), np.uint64(at[i] + elements[i])):
                j = np.uint32(lists[q])
                if outside[j]:
                    outside[j] = (outside[j] if outside[j] >= stamp else stamp + degree[j]) + size[i]

        # Prune each list. A node that reaches nothing else goes with the pivot, as does the pivot itself.
        first_step = done
        for k in range(begin, end):
            i = lists[k]
            kept, beyond, total, live = at[i], 0, 0, 0
            for n in range(length[i]):
                j = np.uint32(lists[np.uint64(at[i] + n)])
                more = outside[j] - stamp if n < elements[i] else size[j]
                if more > 0:
                    lists[np.uint64(kept)] = j
                    kept, beyond, total, live = kept + 1, beyond + more, total + j, live + (n < elements[i])
                elif n < elements[i] and outside[j]:
                    outside[j], parent[step_of[j]] = 0, first_step
            if beyond == 0 and i < inner:
                weight, left, size[i], member = weight + size[i], left + size[i], 0, i
                while done == first_step or order[done - 1] != i:
                    member = order[done] = twin[member]
                    parent[done] = done + 1
                    done += 1
                continue
            lists[kept] = lists[at[i] + live]
            lists[at[i] + live] = pivot
            degree[i], elements[i], length[i] = min(degree[i], beyond), live + 1, kept + 1 - at[i]
            slot = slot_of[i] = total % count
            same_slot[i], in_slot[slot] = in_slot[slot], i
        step_of[pivot], parent[done - 1] = done - 1, -1
        stamp += whole + 1

        # Nodes with the same list are twins, and are one node from now on.
        for k in range(begin, end):
            if not size[lists[k]]:
                continue
            slot = slot_of[lists[k]]
            i, in_slot[slot] = in_slot[slot], -1
            while i >= 0 and same_slot[i] >= 0:
                for q in range(at[i], at[i] + length[i]):
                    outside[lists[q]] = stamp
                member = same_slot[i] if size[i] else -1
                while member >= 0:
                    same = size[member] != 0 and length[member] == length[i] and (member < inner) == (i < inner)
                    for q in range(at[member], at[member] + length[member] * same):
                        same &= outside[lists[q]] == stamp
                    if same:
                        size[i], size[member] = size[i] + size[member], 0
                        twin[i], twin[member] = twin[member], twin[i]
                    member = same_slot[member]
                i, stamp = same_slot[i], stamp + 1
