"""The entries of the inverse on the pattern of the factor, by Takahashi's recurrence on supernodes.

For a panel with diagonal block L₁₁ and L₂₁ below it, and with Z₂₂ known from the panels above:

    Y = L₂₁ L₁₁⁻¹        Z₂₁ = −Z₂₂ Y        Z₁₁ = L₁₁⁻ᵀ L₁₁⁻¹ − Yᵀ Z₂₁
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bignet._intrinsics import AHEAD, prefetch
from bignet._jit import Flags, Floats, Ints, begun, helper, in_parallel, kernel, over_ranges, thread_count
from bignet._memory import require_memory
from bignet.linalg.block_rows import BlockDiagonal
from bignet.linalg.dense import (
    PLAIN,
    TRANSPOSED,
    invert_lower,
    multiply,
    multiply_by_lower,
    multiply_symmetric,
    single_threaded_blas,
)
from bignet.linalg.factor import Factor, Supernodes, prefetch_before
from bignet.linalg.indexing import search, spans, starts
from bignet.linalg.schedule import Waves, Workspaces, schedule, trunk_of

_TASKS = 32
_ENTRIES_AN_ITEM = 100  # of the factor: about as much work as one observation is elsewhere
_SMALLEST_TASK = 2e7  # multiplications: about as long as starting threads takes

OnPanels = Callable[["SelectedInverse", Ints], None]


class Reader(NamedTuple):
    """Wants the inverse on each sorted list of columns. `read(inverse, lists)` is given some of them at a time."""

    start: Ints
    columns: Ints
    read: OnPanels


class Change(NamedTuple):
    """`apply` alters the inverse on these panels, which include their ancestors, before the others follow from it."""

    panels: Flags
    apply: OnPanels


class SelectedInverse(NamedTuple):
    """The lower triangle of the inverse, wherever the factor has an entry."""

    supernodes: Supernodes
    values: Floats

    def serve(self, *readers: Reader) -> None:
        def read(reader: Reader, start: int, stop: int) -> None:
            reader.read(self, np.arange(start, stop, dtype=np.int32))

        with single_threaded_blas():
            for reader in readers:
                over_ranges(len(reader.start) - 1, partial(read, reader))

    def cliques(self, start: Ints, columns: Ints) -> BlockDiagonal:
        """The symmetric block on each sorted list of columns. Each must be a clique of the factored matrix."""
        reader, blocks = clique_reader(start, columns)
        self.serve(reader)
        return blocks


def clique_reader(start: Ints, columns: Ints) -> tuple[Reader, BlockDiagonal]:
    """With the blocks that it will fill."""
    blocks, columns = BlockDiagonal.allocate(start), columns.astype(np.int32)
    size = np.diff(start).max(initial=0)

    def read(inverse: SelectedInverse, lists: Ints) -> None:
        _cliques(inverse, columns, blocks, np.empty(size, np.int64), lists)

    return Reader(start, columns, read), blocks


def selected_inverse(factor: Factor, last: Floats | None = None) -> SelectedInverse:
    """If the inverse on the `last` panel is given, the factor needs no values there."""
    panels = factor.supernodes
    require_memory(8 * panels.value_start[-1], "the selected inverse of the factor")
    inverse, recurrence = SelectedInverse(panels, np.empty(panels.value_start[-1])), _Recurrence(factor)
    wanted = np.ones(len(panels.first) - 1, np.bool_)
    if last is not None:
        inverse.values[panels.value_start[-2] :], wanted[-1] = last.ravel(), False
    with single_threaded_blas():
        recurrence.run(inverse, recurrence.waves, wanted)
    return inverse


class Sweep:
    """A selected inverse that is read as it is computed, and never held whole. It serves its readers once.

    Only the trunk of the elimination tree is kept, and work on it begins at once, while the caller prepares the
    readers. The subtrees take turns in one piece of memory for each thread.
    """

    def __init__(self, factor: Factor, finish: OnPanels | None = None, change: Change | None = None) -> None:
        """`finish` alters what the readers see, and not what the recurrence goes on from."""
        self._panels, self._finish = factor.supernodes, finish
        self._trunk = begun(partial(self._invert_trunk, factor, change), len(factor.values) // _ENTRIES_AN_ITEM)

    def _invert_trunk(self, factor: Factor, change: Change | None) -> "_Trunk":
        panels, recurrence = self._panels, _Recurrence(factor)
        size = np.diff(panels.value_start)
        top = change.panels if change else np.zeros(len(size), np.bool_)
        is_kept = top.copy()
        is_kept[trunk_of(recurrence.waves)] = True
        branches = [chosen[~is_kept[chosen]] for chosen in recurrence.waves[0]]

        # Memory has the kept panels, a finished copy of them if that differs, and a slot for each thread.
        kept_start = starts(np.where(is_kept, size, 0))
        kept_size, copies = kept_start[-1], 2 if self._finish else 1
        slot_size = max((size[chosen].sum() for chosen in branches), default=0)
        slots = [copies * kept_size + k * slot_size for k in range(min(thread_count(), len(branches)))][::-1]
        require_memory(8 * (room := copies * kept_size + len(slots) * slot_size), "the selected inverse of the factor")
        raw = SelectedInverse(panels._replace(value_start=kept_start), np.empty(room))
        shown = raw._replace(supernodes=panels._replace(value_start=kept_start + (copies - 1) * kept_size))

        kept = np.array_split(np.flatnonzero(is_kept).astype(np.int32), 8 if kept_size else 1)
        with single_threaded_blas():
            if change:
                recurrence.run(raw, recurrence.waves, top)
                change.apply(raw, np.flatnonzero(top))
            recurrence.run(raw, recurrence.waves[1:], ~top)
            if self._finish:
                raw.values[kept_size : 2 * kept_size] = raw.values[:kept_size]
                in_parallel(partial(self._finish, shown), kept)
        return _Trunk(recurrence, raw, shown, kept, branches, slots)

    def serve(self, *readers: Reader) -> None:
        size = np.diff(self._panels.value_start)
        lists = [self._panels.holding(reader.start, reader.columns) for reader in readers]
        recurrence, raw, shown, kept, branches, slots = self._trunk()
        del self._trunk

        def show(chosen: Ints) -> None:
            for reader, (start, held) in zip(readers, lists, strict=True):
                if len(own := held[spans(start[chosen], start[chosen + 1] - start[chosen])]):
                    reader.read(shown, own)

        def do_branch(chosen: Ints) -> None:
            slot = slots.pop()
            try:
                for inverse in (raw, shown):
                    inverse.supernodes.value_start[chosen] = slot + starts(size[chosen])[:-1]
                recurrence.invert(raw, chosen)
                if self._finish:
                    self._finish(shown, chosen)
                show(chosen)
            finally:
                slots.append(slot)

        with single_threaded_blas():
            in_parallel(do_branch, branches)
            in_parallel(show, [*kept, np.array([len(size)])])  # the last has the lists without columns


class _Trunk(NamedTuple):
    """A sweep once the panels that it keeps are known."""

    recurrence: "_Recurrence"
    raw: SelectedInverse
    shown: SelectedInverse
    kept: list[Ints]
    branches: list[Ints]
    slots: list[int]


class _Recurrence:
    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        width, below = factor.supernodes.shapes()
        work = (width + 20.0) * (width + below + 10.0) ** 2  # the constants stand for gathering and call overhead
        self.waves = schedule(factor.supernodes.parents(), work, _SMALLEST_TASK, _TASKS)
        w, r, both = (int(each.max(initial=0)) for each in (width, below, width * below))
        self._workspaces: Workspaces[Any] = Workspaces(
            lambda: (np.empty(w * w), np.empty(both), np.empty(r * r), np.empty(r, np.int64))
        )

    def invert(self, inverse: SelectedInverse, chosen: Ints) -> None:
        with self._workspaces() as space:
            _invert_panels(self._factor, inverse, chosen, *space)

    def run(self, inverse: SelectedInverse, waves: Waves, wanted: Flags) -> None:
        """From the roots down."""
        for wave in reversed(waves):
            in_parallel(lambda chosen: self.invert(inverse, chosen[wanted[chosen]]), wave)


@helper
def gather(inverse: SelectedInverse, columns: Ints, block: Floats, place: Ints) -> None:
    """Copy the lower triangle of the inverse on these sorted columns into `block`."""
    panels, n, j = inverse.supernodes, len(columns), 0
    while j < n:
        s = panels.panel_of[columns[j]]
        rows = panels.rows[panels.row_start[s] : panels.row_start[s + 1]]
        at = columns[j] - panels.first[s]
        for i in range(j, n):
            if at >= len(rows) or rows[at] != columns[i]:
                at = search(rows, at, len(rows), columns[i])
                if at >= len(rows) or rows[at] != columns[i]:
                    raise IndexError("an entry outside the selected inverse was asked for")
            place[i] = at
            at += 1
        while j < n and columns[j] < panels.first[s + 1]:
            source = inverse.values[panels.value_start[s] + place[j] * len(rows) :]
            target, places = block[j * n + j :], place[j:n]
            for i in range(len(places)):
                target[i] = source[np.uint64(places[i])]
            j += 1


@helper
def gather_symmetric(inverse: SelectedInverse, columns: Ints, block: Floats, place: Ints) -> None:
    """As `gather`, for both triangles."""
    gather(inverse, columns, block, place)
    n = len(columns)
    for j in range(n):
        for i in range(j):
            block[i + j * n] = block[j + i * n]


@kernel
def _invert_panels(
    factor: Factor, inverse: SelectedInverse, chosen: Ints, l11_inverse: Floats, y: Floats, z22: Floats, place: Ints
) -> None:
    panels = inverse.supernodes
    for k in range(len(chosen) - 1, -1, -1):
        s = chosen[k]
        height, w = panels.row_start[s + 1] - panels.row_start[s], panels.first[s + 1] - panels.first[s]
        r = height - w
        lower, z = factor.values[factor.supernodes.value_start[s] :], inverse.values[panels.value_start[s] :]
        prefetch_before(factor, s)
        invert_lower(w, lower, height, l11_inverse)
        multiply(TRANSPOSED, PLAIN, w, w, w, 1.0, l11_inverse, w, l11_inverse, w, 0.0, z, height)
        if r == 0:
            continue
        for j in range(w):
            source, target = lower[j * height + w :], y[j * r :]
            for i in range(r):
                target[i] = source[i]
        multiply_by_lower(r, w, y, l11_inverse)
        gather(inverse, panels.rows[panels.row_start[s] + w : panels.row_start[s + 1]], z22, place)
        multiply_symmetric(r, w, -1.0, z22, y, z[w:], height)
        multiply(TRANSPOSED, PLAIN, w, w, r, -1.0, y, r, z[w:], height, 1.0, z, height)


@kernel
def _cliques(inverse: SelectedInverse, columns: Ints, out: BlockDiagonal, place: Ints, lists: Ints) -> None:
    for k in range(len(lists)):
        later, soon = lists[min(k + 2 * AHEAD, len(lists) - 1)], lists[min(k + AHEAD, len(lists) - 1)]
        prefetch(out.row_start, later)
        prefetch(out.value_start, later)
        prefetch(columns, out.row_start[soon])
        prefetch(out.values, out.value_start[soon])
        b = lists[k]
        own = columns[out.row_start[b] : out.row_start[b + 1]]
        gather_symmetric(inverse, own, out.values[out.value_start[b] :], place)
