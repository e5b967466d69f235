"""The Cholesky factor of AᵀA + S, for block rows A and a sparse S, by the multifrontal method.

Each panel has a dense *front* on its rows. It sums the entries of S in its columns, AᵀA of the blocks that begin in
them, and what its children left over. Eliminating its own columns gives the panel of the factor, and leaves an
*update* for its parent. So the normal matrix is never formed. Each front is summed by one thread in a fixed order, and
the factor is the same on any number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints, in_parallel, kernel, thread_count
from bignet._memory import require_memory
from bignet.linalg.block_rows import BlockRows
from bignet.linalg.dense import eliminate_columns, lower_gram, single_threaded_blas
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.indexing import group_by, starts
from bignet.linalg.normal import LowerPattern
from bignet.linalg.schedule import Workspaces, schedule

u = np.uint64

_TASKS = 24
_SMALLEST_TASK = 2e7  # multiplications: about as long as starting threads takes
_LOOP_WIDTH = 9  # of a panel, up to which plain loops are quicker than BLAS
_LOOP_ROWS = 9  # likewise, of a block


class _Tree(NamedTuple):
    """What each front sums. Updates are lower triangles, packed by columns."""

    child_start: Ints
    children: Ints
    update_at: Ints
    is_kept: Flags
    block_start: Ints
    blocks: Ints


class Fronts:
    """Factors matrices that lie on these supernodes. Each factor overwrites the one before."""

    def __init__(self, panels: Supernodes, design: BlockRows | None = None) -> None:
        zero = np.zeros(1, np.int64)
        self._panels = panels
        self._design = design = BlockRows.allocate(zero, zero, zero[:0], 0) if design is None else design
        (width, below), parent = panels.shapes(), panels.parents()
        count, height = len(parent), width + below
        self._waves = schedule(parent, (width + 30.0) * (height + 10.0) ** 2, _SMALLEST_TASK, _TASKS)

        # An update for a parent in another task has a place of its own, `kept`. The others lie on a stack that the
        # thread lends to the task, where each takes the place of its children's.
        tasks = [chosen for wave in self._waves for chosen in wave]
        task = np.full(count + 1, -1, np.int32)
        for number, chosen in enumerate(tasks):
            task[chosen] = number
        sizes, is_kept = below * (below + 1) // 2, task[parent] != task[:-1]
        update_at, of_children = starts(sizes * is_kept), np.zeros(count, np.int64)
        kept = int(update_at[-1])
        tops = [_stack_updates(chosen, parent, sizes, is_kept, of_children, update_at, kept) for chosen in tasks]
        stack, stacks = max(tops) - kept, min(thread_count(), len(tasks))
        self._idle_stacks, room = [k * stack for k in reversed(range(stacks))], kept + stacks * stack
        children = group_by(np.where(parent < 0, count, parent), count + 1)
        self._tree = _Tree(*children, update_at, is_kept, *panels.holding(design.column_start, design.columns))

        tallest = int(height.max(initial=0))
        widest = int(np.diff(design.column_start)[np.diff(design.row_start) > _LOOP_ROWS].max(initial=0))
        require_memory(8 * (panels.value_start[-1] + room + tallest**2 + widest**2), "the factor")
        self._values, self._updates = np.empty(panels.value_start[-1]), np.empty(room)
        self._workspaces: Workspaces[Any] = Workspaces(
            lambda: (
                np.zeros(tallest**2),
                np.empty(widest**2),
                np.zeros(len(panels.panel_of), np.uint32),
                np.empty(tallest, np.uint32),
            )
        )

    def factor(self, pattern: LowerPattern, entries: Floats) -> Factor | None:
        """With the design as it now stands, and these `entries` of S. None if the sum is not positive definite."""
        factor, entries = Factor(self._panels, self._values), np.ascontiguousarray(entries, np.float64)
        pattern = LowerPattern(pattern.start.astype(np.int64, copy=False), pattern.rows.astype(np.int32, copy=False))

        def eliminate(chosen: Ints) -> bool:
            stack, given = self._idle_stacks.pop(), (self._tree, self._design, pattern, entries)
            try:
                with self._workspaces() as space:
                    return _eliminate(chosen, *given, factor, self._updates, stack, *space)
            finally:
                self._idle_stacks.append(stack)

        with single_threaded_blas():
            return factor if all(all(in_parallel(eliminate, wave)) for wave in self._waves) else None


@kernel
def _stack_updates(
    chosen: Ints, parent: Ints, size: Ints, is_kept: Flags, of_children: Ints, update_at: Ints, bottom: int
) -> int:
    """Returns the top of the stack at its highest."""
    top = highest = bottom
    for k in range(len(chosen)):
        s = chosen[k]
        top -= of_children[s]
        if not is_kept[s]:
            update_at[s] = top
            top += size[s]
            highest = max(highest, top)
            of_children[parent[s]] += size[s]
    return highest


@kernel
def _eliminate(
    chosen: Ints, tree: _Tree, design: BlockRows, pattern: LowerPattern, entries: Floats, factor: Factor,
    updates: Floats, stack: int, front: Floats, gram: Floats, place: Ints, local: Ints,
) -> bool:  # fmt: skip
    """`front` is all zero before and after. Indices are unsigned, which spares the test for negative ones."""
    panels, values, rows, definite = factor.supernodes, factor.values, design.values, True
    for n in range(len(chosen)):
        s = chosen[n]
        first, row_at, at = panels.first[s], panels.row_start[s], panels.value_start[s]
        w, h = panels.first[s + 1] - first, panels.row_start[s + 1] - row_at
        for i in range(h):
            place[u(panels.rows[u(row_at + i)])] = i

        for j in range(w):
            for p in range(pattern.start[first + j], pattern.start[first + j + 1]):
                i = min(place[pattern.rows[p]], h - 1)
                if panels.rows[row_at + i] != pattern.rows[p]:
                    raise IndexError("an entry lies outside the pattern")
                front[u(j * h + i)] += entries[p]

        for p in range(tree.block_start[s], tree.block_start[s + 1]):
            block = tree.blocks[p]
            begin, source = design.column_start[block], design.value_start[block]
            m, k = design.row_start[block + 1] - design.row_start[block], design.column_start[block + 1] - begin
            for i in range(k):
                local[i] = place[u(design.columns[u(begin + i)])]
            if m > _LOOP_ROWS:
                lower_gram(m, k, rows[source:], gram)
                for j in range(k):
                    for i in range(j, k):
                        front[u(local[j] * h + local[u(i)])] += gram[u(j * k + i)]
                continue
            for row in range(0, m, 3):  # three rows at a time; any that are lacking count for nothing
                a, b, c = source + row, source + min(row + 1, m - 1), source + min(row + 2, m - 1)
                for j in range(k):
                    x, y, z = rows[u(a + j * m)], rows[u(b + j * m)] * (row + 1 < m), rows[u(c + j * m)] * (row + 2 < m)
                    column = local[u(j)] * h
                    for i in range(j, k):
                        total = x * rows[u(a + i * m)] + y * rows[u(b + i * m)] + z * rows[u(c + i * m)]
                        front[u(column + local[u(i)])] += total

        for p in range(tree.child_start[s], tree.child_start[s + 1]):
            child = tree.children[p]
            begin = panels.row_start[child] + panels.first[child + 1] - panels.first[child]
            k, source = panels.row_start[child + 1] - begin, tree.update_at[child] + stack * (not tree.is_kept[child])
            for i in range(k):
                local[i] = place[u(panels.rows[u(begin + i)])]
            for j in range(k):
                column = local[j] * h
                for i in range(j, k):
                    front[u(column + local[u(i)])] += updates[u(source + i)]
                source += k - j - 1

        if w > _LOOP_WIDTH:
            eliminate_columns(w, h, front)
        target = tree.update_at[s] + stack * (not tree.is_kept[s])
        for j in range(h):
            column, count = j * h + j, h - j
            known = 0 if w > _LOOP_WIDTH else min(j, w)
            for p in range(0, known, 3):  # three columns at a time; any that are lacking count for nothing
                a, b, c = at + p * h + j, at + min(p + 1, known - 1) * h + j, at + min(p + 2, known - 1) * h + j
                x, y, z = values[u(a)], values[u(b)] * (p + 1 < known), values[u(c)] * (p + 2 < known)
                for i in range(count):
                    front[u(column + i)] -= x * values[u(a + i)] + y * values[u(b + i)] + z * values[u(c + i)]
            if j < w:
                definite &= 0.0 < front[column] < np.inf
                scale = 1.0 if w > _LOOP_WIDTH else 1.0 / math.sqrt(front[column])
                for i in range(h):
                    values[u(at + j * h + i)] = scale * front[u(j * h + i)]
                    front[u(j * h + i)] = 0.0
            else:
                for i in range(count):
                    updates[u(target + i)] = front[u(column + i)]
                    front[u(column + i)] = 0.0
                target += count
        if not definite:
            break
    return definite
