"""The blocks of a SINEX file, read as a stream."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from bignet._errors import Fault, InputError, bad_input
from bignet._text import marked_encoding
from bignet.formats.sinex.matrix import Triangle

ESTIMATE, APRIORI, VECTOR = "SOLUTION/ESTIMATE", "SOLUTION/APRIORI", "SOLUTION/NORMAL_EQUATION_VECTOR"
MATRIX, NORMALS = "SOLUTION/MATRIX_ESTIMATE", "SOLUTION/NORMAL_EQUATION_MATRIX"
EPOCHS, REFERENCE, COMMENT = "SOLUTION/EPOCHS", "FILE/REFERENCE", "FILE/COMMENT"
STATISTICS, CONSTRAINTS = "SOLUTION/STATISTICS", "SOLUTION/MATRIX_APRIORI"

_ALIASES = {
    "SOLUTION/NEQ_MATRIX": NORMALS,
    "SOLUTION/NEQ_VECTOR": VECTOR,
    "SOLUTION/DECOMPOSED_NORMAL_MATRIX": NORMALS,
    "SOLUTION/DECOMPOSED_NORMAL_VECTOR": VECTOR,
}
# These describe how the solution was made. Whatever they state is already in its estimates and their matrix.
_DESCRIPTIVE = re.compile(
    r"(FILE|INPUT|SITE|SATELLITE|SOURCE|NUTATION|PRECESSION|BIAS)/.*|SOLUTION/(STATISTICS|MATRIX_APRIORI)"
)
_GZIP = b"\x1f\x8b"
_CONTROL_LINE = re.compile(r"\n([-+%].*)")
_CHUNK = 1 << 23
_LONGEST_LINE = 1 << 16
_MOST_CHARACTERS = 8 << 30
_MOST_LINES_KEPT = 1_000_000


@dataclass
class Blocks:
    """The numbered lines of each block that is used, the matrices, and the names of blocks that are not understood."""

    path: Path
    header: str = ""
    lines: dict[str, list[tuple[int, str]]] = field(default_factory=dict)
    matrices: dict[str, Triangle] = field(default_factory=dict)
    unknown: list[str] = field(default_factory=list)
    ended: bool = False
    damaged: InputError | None = None  # what is wrong with the a priori matrix, which few jobs need

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if name != CONSTRAINTS:
                raise
            self.damaged = self.damaged or error

    def error(self, row: int | None, cause: str) -> InputError:
        return InputError([Fault(str(self.path), row, cause)])


def recognises(path: Path, head: bytes) -> bool:
    if head.startswith(_GZIP):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, 1024)
        except zlib.error:
            return False
    return head[:1024].decode(marked_encoding(head) or "utf-8", "replace").lstrip().upper().startswith("%=SNX")


def read_blocks(path: Path) -> Blocks:
    blocks, name, kept = Blocks(path), "", 0
    for row, text, is_control in _pieces(path):
        if is_control:
            name = _enter(blocks, name, row, text)
        elif name in blocks.matrices:
            with blocks.reading(name):
                blocks.matrices[name].add(row, text)
        elif name in blocks.lines or not name:
            if (kept := kept + text.count("\n")) > _MOST_LINES_KEPT:
                raise blocks.error(row, f"has more than {_MOST_LINES_KEPT:,} lines outside its matrices")
            lines = [(k, line) for k, line in enumerate(text.split("\n"), row) if line.strip(" \t\x1a\0")]
            data = [(k, line) for k, line in lines if not line.lstrip().startswith("*")]
            if name:
                blocks.lines[name] += lines if name == COMMENT else data
            elif data:
                raise blocks.error(data[0][0], "this line is in no block; a comment begins with *")
    if name:
        raise blocks.error(None, f"ends inside the block {name}; is it truncated?")
    return blocks


def _enter(blocks: Blocks, current: str, row: int, line: str) -> str:
    """The block that is open after this line."""
    title, *words = line[1:].upper().split() or [""]
    name = _ALIASES.get(title, title)
    if line[0] == "-" and current and name == current:
        return ""
    if current == COMMENT and not re.fullmatch(r"[A-Z]+/[A-Z_]+|ENDSNX", name):
        return current  # free text, whose writer forgot the leading blank
    if current:
        if line[0] == "-" and _DESCRIPTIVE.fullmatch(current) and name[:12] == current[:12]:
            return ""  # ACKNOWLEDGMENTS is spelt in several ways, even within one file
        raise blocks.error(row, f"the block {current} is not closed")
    if blocks.ended or (blocks.header and name == "=SNX"):
        raise blocks.error(row, "a second solution begins here; give each in a file of its own")
    if line[0] == "%" and name in ("=SNX", "ENDSNX"):
        blocks.header, blocks.ended = blocks.header or line, name == "ENDSNX"
        return ""
    if line[0] != "+" or not name or not blocks.header:
        raise blocks.error(row, f"{line[:40].strip()!r} is not the start of a SINEX block")
    with blocks.reading(name):
        if name in blocks.matrices or (name in blocks.lines and name not in (COMMENT, REFERENCE, STATISTICS)):
            raise blocks.error(row, f"the block {name} appears twice")
        if name in (MATRIX, NORMALS, CONSTRAINTS):
            blocks.matrices[name] = Triangle(str(blocks.path), row, [*words, "INFO"] if name == NORMALS else words)
            return name
    if name in (ESTIMATE, APRIORI, VECTOR, EPOCHS, REFERENCE, COMMENT, STATISTICS):
        blocks.lines.setdefault(name, [])
    elif not _DESCRIPTIVE.fullmatch(name):
        blocks.unknown.append(name)
    return name


def _pieces(path: Path) -> Iterator[tuple[int, str, bool]]:
    """Each line that opens or closes something, and the runs of lines between, with the number of their first line."""
    row = 0
    for chunk in _chunks(path):
        for k, piece in enumerate(_CONTROL_LINE.split("\n" + chunk.removesuffix("\n"))):
            if k % 2:
                row += 1
                yield row, piece, True
            elif piece:
                yield row + 1, piece[1:], False
                row += piece.count("\n")


def _chunks(path: Path) -> Iterator[str]:
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            encoding, size = marked_encoding(file.peek(4)) or "utf-8", 0
            with io.TextIOWrapper(file, encoding, errors="replace") as text:
                while chunk := text.read(_CHUNK):
                    rest = text.readline(_LONGEST_LINE)
                    if len(rest) == _LONGEST_LINE:
                        raise bad_input(path, f"has a line of more than {_LONGEST_LINE:,} characters")
                    if (size := size + len(chunk)) > _MOST_CHARACTERS:
                        raise bad_input(path, f"is larger than {_MOST_CHARACTERS >> 30} GB")
                    yield chunk + rest
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise bad_input(path, f"is truncated or damaged ({error})") from error
    except OSError as error:
        raise bad_input(path, f"cannot be read: {error.strerror or error}") from error
