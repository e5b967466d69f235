"""Index arithmetic for ragged arrays, where list `i` is `items[start[i]:start[i + 1]]`."""

import numpy as np

from bignet._jit import Flags, Ints, helper, kernel


def starts(lengths: Ints | Flags) -> Ints:
    """Where each list begins, and after them the total length."""
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


def spans(first: Ints, lengths: Ints) -> Ints:
    """`first[i], first[i] + 1, ...`, `lengths[i]` numbers for each `i`, end to end."""
    start = starts(lengths)
    numbers: Ints = np.repeat(first - start[:-1], lengths)
    numbers += np.arange(start[-1])
    return numbers


def owners(start: Ints) -> Ints:
    """The list that each item belongs to."""
    return np.repeat(np.arange(len(start) - 1, dtype=np.int32), np.diff(start))


def inverse_permutation(order: Ints) -> Ints:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def group_by(keys: Ints, count: int, items: Ints | None = None) -> tuple[Ints, Ints]:
    """Lists of the items (by default, the positions) that have each key below `count`, in their original order."""
    items = np.arange(len(keys), dtype=np.int32) if items is None else np.ascontiguousarray(items, np.int32)
    start, grouped = np.zeros(count + 2, np.int64), np.empty_like(items)
    _counting_sort(np.ascontiguousarray(keys, np.int32), items, start, grouped)
    return start[:-1], grouped


@kernel
def _counting_sort(keys: Ints, items: Ints, start: Ints, grouped: Ints) -> None:
    for i in range(len(keys)):
        start[keys[i] + 2] += 1
    for key in range(2, len(start)):
        start[key] += start[key - 1]
    for i in range(len(keys)):
        grouped[start[keys[i] + 1]] = items[i]
        start[keys[i] + 1] += 1


@helper
def search(items: Ints, low: int, high: int, wanted: int) -> int:
    """The first place in the sorted `items[low:high]` that holds `wanted` or more; `high` if none does."""
    while low < high:
        middle = (low + high) >> 1
        if items[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low
