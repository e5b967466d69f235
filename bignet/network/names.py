"""Turning text ids into rows as batches arrive.

Arrow's `index_in` hashes the whole list of ids again for each batch, which makes reading quadratic in the network's
size. This table is built once.
"""

import numpy as np
import pyarrow as pa

from bignet._intrinsics import AHEAD, prefetch
from bignet._jit import Ints, helper, kernel, over_ranges

_Text = tuple[Ints, Ints]  # the offsets and the bytes of an Arrow string array


def _buffers(names: pa.StringArray) -> _Text:
    _, offsets, content = names.buffers()
    text = np.frombuffer(offsets, np.int32, len(names) + 1, 4 * names.offset), np.frombuffer(content or b"", np.int8)
    for array in text:
        array.flags.writeable = False  # always, or numba compiles for both cases
    return text


def name_hashes(names: pa.StringArray) -> Ints:
    hashes, text = np.empty(len(names), np.int64), _buffers(names)
    over_ranges(len(names), lambda start, stop: _hash(text, hashes, start, stop))
    return hashes


def may_repeat(names: pa.StringArray) -> bool:
    """False if all the names differ."""
    hashes = np.sort(name_hashes(names)) if len(names) else np.zeros(0)
    return bool((hashes[1:] == hashes[:-1]).any())


class NameIndex:
    def __init__(self, names: pa.StringArray) -> None:
        self._listed = names
        self._others = pa.array([], pa.string())
        self._slots = np.full(2 << len(names).bit_length(), -1, np.int64)
        if len(names):
            _insert(name_hashes(names), _buffers(names), self._slots)

    @property
    def names(self) -> pa.StringArray:
        """The listed names, then those that `rows` has met besides."""
        return pa.concat_arrays([self._listed, self._others]) if len(self._others) else self._listed

    def find(self, names: pa.StringArray) -> Ints:
        """The row of each name among those listed, or -1."""
        rows = np.full(len(names), -1, np.int32)
        if names.null_count < len(names) and len(self._listed):
            hashes, wanted, listed = name_hashes(names), _buffers(names), _buffers(self._listed)
            over_ranges(len(names), lambda a, b: _find(self._slots, listed, hashes, wanted, rows, a, b))
            if names.null_count:
                rows[names.is_null().to_numpy(zero_copy_only=False)] = -1
        return rows

    def rows(self, names: pa.StringArray) -> Ints:
        """As `find`, but a name not met before gets the next row."""
        rows = self.find(names)
        if np.count_nonzero(rows < 0) > names.null_count:
            new = (rows < 0) & names.is_valid().to_numpy(zero_copy_only=False)
            encoded = names.filter(new).dictionary_encode()
            others = NameIndex(self._others).find(encoded.dictionary)
            fresh = others < 0
            others[fresh] = len(self._others) + np.arange(fresh.sum())
            self._others = pa.concat_arrays([self._others, encoded.dictionary.filter(fresh)])
            rows[new] = len(self._listed) + others[encoded.indices.to_numpy()]
        return rows


def rows_of(names: pa.StringArray, ids: pa.StringArray) -> Ints:
    """The first row of each name, or -1. It indexes the few names, not the many ids."""
    distinct = names.dictionary_encode()
    found = NameIndex(distinct.dictionary).find(ids)
    row = np.full(len(distinct.dictionary), -1)
    there = np.flatnonzero(found >= 0)[::-1]
    row[found[there]] = there
    return row[distinct.indices.to_numpy()]


@kernel
def _hash(text: _Text, hashes: Ints, start: int, stop: int) -> None:
    offsets, content = text
    for i in range(start, stop):
        mixed = np.uint64(0xCBF29CE484222325)  # FNV-1a, then the high bits folded down
        for at in range(offsets[i], offsets[i + 1]):
            mixed = (mixed ^ np.uint64(np.uint8(content[at]))) * np.uint64(0x100000001B3)
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        hashes[i] = np.int64(mixed >> np.uint64(1))


@helper
def _same(first: _Text, i: int, second: _Text, j: int) -> bool:
    a, b = first[1][first[0][i] : first[0][i + 1]], second[1][second[0][j] : second[0][j + 1]]
    same = len(a) == len(b)
    for k in range(min(len(a), len(b))):
        same &= a[k] == b[k]
    return same


@helper
def _first_slot(slots: Ints, hashed: int) -> int:
    return (hashed >> 31) & (len(slots) - 1)


@helper
def _slot(slots: Ints, listed: _Text, hashed: int, wanted: _Text, i: int) -> int:
    """The slot that holds the name, or the empty one where it belongs. A slot has 31 bits of hash above its row."""
    slot = _first_slot(slots, hashed)
    while slots[slot] >= 0:
        if slots[slot] >> 32 == hashed & 0x7FFFFFFF and _same(listed, slots[slot] & 0xFFFFFFFF, wanted, i):
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def _insert(hashes: Ints, listed: _Text, slots: Ints) -> None:
    for row in range(len(hashes)):
        slot = _slot(slots, listed, hashes[row], listed, row)
        if slots[slot] < 0:
            slots[slot] = (hashes[row] & 0x7FFFFFFF) << 32 | row


@kernel
def _find(slots: Ints, listed: _Text, hashes: Ints, wanted: _Text, rows: Ints, start: int, stop: int) -> None:
    for i in range(start, stop):
        # A name is found in three steps, each from the last: its slot, where its text is, and the text.
        prefetch(slots, _first_slot(slots, hashes[min(i + 3 * AHEAD, stop - 1)]))
        prefetch(listed[0], slots[_first_slot(slots, hashes[min(i + 2 * AHEAD, stop - 1)])] & 0xFFFFFFFF)
        likely = slots[_first_slot(slots, hashes[min(i + AHEAD, stop - 1)])]
        prefetch(listed[1], listed[0][max(likely, 0) & 0xFFFFFFFF])
        found = slots[_slot(slots, listed, hashes[i], wanted, i)]
        rows[i] = found & 0xFFFFFFFF if found >= 0 else -1
