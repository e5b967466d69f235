"""An XML file of known tags as columns.

Programs write plain XML: bare tags, and text only in the leaves. A compiled scanner reads that. At anything else,
and at any mistake, it gives up and expat reads the file from its start, so only expat ever judges a file.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Ints, ahead, helper, kernel
from bignet.formats.xml import DEEPEST, PROLOGUE, Elements, read_elements, utf8_blocks
from bignet.network.tables import lookup

SCANNED_FROM_BYTES = 1 << 21  # below it, loading the scanner takes longer than expat does
_RUN_BYTES = 1 << 22
_ROOT_TAG_END = re.compile(r"""(?:[^<>"']|"[^"]*"|'[^']*')*(?<!/)>""")
_SLOTS = 1 << 10
_GAVE_UP = -1
_ENTITIES = np.array(
    [list(text.ljust(6, b"\0")) for text in (b"&amp;", b"<lt;", b">gt;", b'"quot;', b"'apos;")], np.uint8
)
_TAB, _LF, _SPACE, _BANG, _AMPERSAND, _DASH, _SLASH, _OPEN, _CLOSE = b"\t\n !&-/<>"
_IN_NAME = np.array([re.fullmatch(rb"[\w.-]", bytes([k])) is not None for k in range(256)])


class Run(NamedTuple):
    """Whole children of the root with all that is in them, in the order of their start tags."""

    tag: Ints  # its place among the known tags, or -1
    parent: Ints  # a row of this run, or -1 for the root
    line: Ints
    text: pa.LargeStringArray
    unknown: Callable[[int], str]  # the name in a row whose tag is not known


def read_columns(path: Path, tags: Sequence[str], encoding: str | None) -> tuple[dict[str, str], list[Run]]:
    """The root's attributes, and the elements below it. Raises `InputError`."""
    parsed = read_elements(path, encoding)
    first = next(parsed)
    if path.stat().st_size >= SCANNED_FROM_BYTES and (runs := _scanned(path, tags, encoding, first.tag[0])):
        return first.attributes[0], runs
    below = Elements(*(column[1:] for column in first))  # type: ignore[arg-type]
    known = pa.array(tags)
    return first.attributes[0], [_of_elements(below, known), *(_of_elements(run, known) for run in parsed)]


def _of_elements(run: Elements, known: pa.Array) -> Run:
    tag, depth = lookup(pa.array(run.tag, pa.string()), known).astype(np.int8), np.array(run.depth, np.int8)
    parent = np.full(len(tag), -1, np.int32)
    for level in range(2, depth.max(initial=0) + 1):
        own = depth == level
        parent[own] = np.maximum.accumulate(np.where(depth == level - 1, np.arange(len(tag)), -1))[own]
    unknown = {row: run.tag[row] for row in np.flatnonzero(tag < 0).tolist()}
    return Run(tag, parent, np.array(run.line, np.int32), pa.array(run.text, pa.large_string()), unknown.__getitem__)


class _Known(NamedTuple):
    """A hash table of the tags. Each name is in `letters`, after its length."""

    slots: Ints
    letters: Any

    @classmethod
    def of(cls, tags: Sequence[str]) -> "_Known":
        known = cls(np.full(_SLOTS, -1, np.int8), np.zeros((len(tags), max(map(len, tags)) + 1), np.uint8))
        for code, tag in enumerate(tags):
            slot = 0
            for letter in tag.encode():
                slot = (31 * slot + letter) % _SLOTS
            while known.slots[slot] >= 0:
                slot = (slot + 1) % _SLOTS
            known.slots[slot], known.letters[code, : len(tag) + 1] = code, [len(tag), *tag.encode()]
        return known


class _Found(NamedTuple):
    """Room for what the scanner finds."""

    tag: Ints
    parent: Ints
    line: Ints
    name_start: Ints
    name_length: Ints
    text_end: Ints  # after a leading zero, so that these are Arrow's offsets
    text: Any

    @classmethod
    def sized(cls, size: int) -> "_Found":
        most = size // 3 + 2
        rows = (np.empty(most, kind) for kind in (np.int8, np.int32, np.int32, np.int64, np.int32, np.int64))
        return cls(*rows, np.empty(size, np.uint8))  # type: ignore[call-arg, arg-type]

    def run(self, count: int, content: bytes) -> Run:
        """A copy of the first rows."""
        offsets = self.text_end[: count + 1].copy()
        letters = self.text[: offsets[-1]].copy()
        text = pa.LargeStringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(letters))
        if letters.max(initial=0) > 127:  # there are more kinds of space than the scanner knows
            text = pc.utf8_trim_whitespace(text)
        rows = np.flatnonzero(self.tag[:count] < 0)
        names = [content[a : a + n] for a, n in zip(self.name_start[rows], self.name_length[rows], strict=True)]
        unknown = partial(_name_in, rows, pa.array(names, pa.string()))
        return Run(self.tag[:count].copy(), self.parent[:count].copy(), self.line[:count].copy(), text, unknown)


def _name_in(rows: Ints, names: pa.StringArray, row: int) -> str:
    return str(names[int(np.searchsorted(rows, row))])


def _pieces(path: Path, encoding: str | None) -> Iterator[bytes]:
    """With every line break as a line feed, as XML has it. The last piece is empty."""
    blocks: list[bytes] = []
    for block in utf8_blocks(path, encoding):
        blocks.append(block)
        if sum(map(len, blocks)) >= _RUN_BYTES and block[-1:] not in (b"\r", b""):
            yield _with_line_feeds(b"".join(blocks))
            blocks = []
    yield _with_line_feeds(b"".join(blocks))
    yield b""


def _with_line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _scanned(path: Path, tags: Sequence[str], encoding: str | None, root: str) -> list[Run] | None:
    """None unless the whole file is plain and well-formed."""
    known, found, runs = _Known.of(tags), _Found.sized(0), []
    pending, line, wanted = b"", 0, 0
    for piece in ahead(_pieces(path, encoding)):
        if not line:
            head = piece[: 1 << 16].decode("latin-1")
            if not ((name := PROLOGUE.match(head)) and (end := _ROOT_TAG_END.match(head, name.end()))):
                return None
            piece, line = piece[end.end() :], 1 + head.count("\n", 0, end.end())
        pending += piece
        if piece and len(pending) < wanted:
            continue
        found = found if len(found.text) >= len(pending) else _Found.sized(2 * len(pending))
        count, used, line = _scan(np.frombuffer(pending, np.uint8), line, known, found)
        if count == _GAVE_UP:
            return None
        if count:
            runs.append(found.run(count, pending))
        pending = pending[used:]
        wanted = 2 * len(pending)  # so that an element longer than a piece is not scanned again and again
    return runs if re.fullmatch(rb"[ \t\n]*</%b[ \t\n]*>[ \t\n]*" % re.escape(root.encode()), pending) else None


@helper
def _is_space(letter: int) -> bool:
    return (letter == _SPACE) | (letter == _LF) | (letter == _TAB)


@helper
def _tag_code(content: Any, start: int, length: int, slot: int, known: _Known) -> int:
    while known.slots[slot] >= 0:
        code = known.slots[slot]
        same = known.letters[code, 0] == length
        for k in range(length if same else 0):
            same &= known.letters[code, k + 1] == content[start + k]
        if same:
            return code
        slot = (slot + 1) % _SLOTS
    return -1


@helper
def _copy_text(content: Any, at: int, stop: int, text: Any, end: int) -> int:
    """Append it without the space at its end, with its entities resolved. Returns the new end, or -1."""
    while _is_space(content[stop - 1]):
        stop -= 1
    while at < stop:
        letter = content[at]
        at += 1
        if letter == _AMPERSAND:
            letter = 0
            for entity in range(len(_ENTITIES)):
                k = 1
                while k < 6 and _ENTITIES[entity, k] and at + k <= stop and _ENTITIES[entity, k] == content[at + k - 1]:
                    k += 1
                if k == 6 or not _ENTITIES[entity, k]:
                    letter, at = _ENTITIES[entity, 0], at + k - 1
                    break
        if letter < _SPACE and letter != _LF and letter != _TAB:
            return -1
        text[end] = letter
        end += 1
    return end


@kernel
def _scan(content: Any, line: int, known: _Known, found: _Found) -> tuple[int, int, int]:
    """Read whole children of the root. Returns the number of elements, the bytes used, and the line reached."""
    size, at, count, depth = len(content), 0, 0, 0
    current, leaf = -1, False  # the open element, and whether its start tag was the last markup
    done = 0, 0, line
    found.text_end[0] = 0
    while True:
        while at < size and _is_space(content[at]):
            line += content[at] == _LF
            at += 1
        text = at
        while at < size and content[at] != _OPEN:
            line += content[at] == _LF
            at += 1
        if at + 4 > size:
            return done
        closes = content[at + 1] == _SLASH
        if at > text:
            end = _copy_text(content, text, at, found.text, found.text_end[count]) if leaf and closes else -1
            if end < 0:
                return _GAVE_UP, 0, 0
            found.text_end[count] = end
        leaf = False
        if content[at + 1] == _BANG and content[at + 2] == _DASH and content[at + 3] == _DASH:
            at += 4
            while at + 2 < size and not (content[at] == _DASH and content[at + 1] == _DASH):
                if content[at] < _SPACE and not _is_space(content[at]):
                    return _GAVE_UP, 0, 0
                line += content[at] == _LF
                at += 1
            if at + 2 >= size:
                return done
            if content[at + 2] != _CLOSE:
                return _GAVE_UP, 0, 0
            at += 3
        else:
            if closes and not depth:
                return done
            start = at = at + 1 + closes
            slot, first_line = 0, line
            while at < size and _IN_NAME[content[at]]:
                slot = (31 * slot + content[at]) & (_SLOTS - 1)
                at += 1
            length = at - start
            while at < size and _is_space(content[at]):
                line += content[at] == _LF
                at += 1
            if at + 2 > size:
                return done
            empty = content[at] == _SLASH and not closes
            at += empty
            if content[at] != _CLOSE or not length or content[start] < ord("A") or depth + 1 >= DEEPEST:
                return _GAVE_UP, 0, 0
            at += 1
            if closes:
                same = found.name_length[current] == length
                for k in range(length if same else 0):
                    same &= content[found.name_start[current] + k] == content[start + k]
                if not same:
                    return _GAVE_UP, 0, 0
                current, depth = found.parent[current], depth - 1
            else:
                found.tag[count], found.parent[count] = _tag_code(content, start, length, slot, known), current
                found.line[count], found.name_start[count], found.name_length[count] = first_line, start, length
                found.text_end[count + 1] = found.text_end[count]
                if not empty:
                    current, depth, leaf = count, depth + 1, True
                count += 1
        if not depth:
            done = count, at, line
