"""A text file as an Arrow array of lines, from which fixed columns are cut."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import Fault, InputError, bad_input
from bignet._jit import Flags, Ints, in_parallel
from bignet._text import detect_encoding
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch
from bignet.network.tables import flags

LARGEST_FILE_BYTES = 1 << 34
LONGEST_LINE_BYTES = 1 << 16
Span = tuple[int, int]
_SCAN_BYTES = 1 << 24


def head_text(head: bytes) -> str:
    """The start of a file, well enough to recognise it by ASCII words."""
    return head[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff").decode("ascii", "replace").lstrip()


@dataclass(frozen=True, eq=False)
class Lines:
    path: Path
    text: pa.LargeStringArray  # each with its line break
    row: Ints
    start: Ints  # two columns: the first two bytes of each
    plain: bool  # all ASCII
    by_bytes: bool  # columns count bytes, as DynAdjust does, and not characters, as an editor shows them

    @classmethod
    def of(cls, path: Path, encoding: str | None, faults: Faults) -> "Lines":
        if path.stat().st_size > LARGEST_FILE_BYTES:
            raise bad_input(path, "is larger than 16 GiB; split it")
        content, by_bytes = path.read_bytes(), True
        if not content.isascii() or b"\0" in content[:4]:
            found = detect_encoding(path, encoding)
            content, by_bytes = codecs.decode(content, found).encode(), found.startswith("utf-8")
            content = content.replace("\N{NO-BREAK SPACE}".encode(), b" ")
        content = content.rstrip(b"\x1a").replace(b"\0", b" ")  # the end mark of DOS, and the padding of C
        if not content or content.isspace():
            raise bad_input(path, "is empty")
        if b"\n" not in content:
            content = content.replace(b"\r", b"\n")
        if not content.endswith((b"\n", b"\r")):
            faults.warn(
                "truncated_file",
                f"{path} does not end with a line break: check that its last row is whole.",
                source=path,
            )
        octets = np.frombuffer(content, np.uint8)
        breaks = [
            np.flatnonzero(octets[at : at + _SCAN_BYTES] == 10) + at + 1 for at in range(0, len(octets), _SCAN_BYTES)
        ]
        offsets = np.concatenate([np.zeros(1, np.int64), *breaks])
        offsets = offsets if offsets[-1] == len(content) else np.append(offsets, len(content))
        if (long := np.diff(offsets) > LONGEST_LINE_BYTES).any():
            raise InputError([Fault(str(path), int(long.argmax()) + 1, f"is longer than {LONGEST_LINE_BYTES:,} bytes")])
        count = len(offsets) - 1
        text = pa.LargeStringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(content))
        start = octets[np.minimum(offsets[:-1, None] + np.arange(2), offsets[1:, None] - 1)].astype(np.int16)
        plain = content.isascii()
        return cls(path, text, np.arange(1, count + 1, dtype=np.int32), start, plain, by_bytes or plain)

    def __len__(self) -> int:
        return len(self.row)

    def take(self, rows: Ints) -> "Lines":
        return replace(self, text=self.text.take(rows), row=self.row[rows], start=self.start[rows])

    def blank(self) -> Flags:
        return flags(pc.ascii_is_space(self.text))

    def starts_with(self, letters: str) -> Flags:
        return np.isin(self.start[:, 0], list(letters.encode()))

    def cut(self, span: Span) -> pa.StringArray:
        """Without the spaces around it, and null if blank."""
        if not self.by_bytes:
            piece = pc.utf8_slice_codeunits(self.text, *span)
        else:
            piece = pc.binary_slice(self.text.view(pa.large_binary()), *span).view(pa.large_string())
            if not self.plain and not _is_valid(piece):  # a character is cut in two, so the columns do not fit
                texts = piece.view(pa.large_binary()).to_pylist()
                piece = pa.array([text.decode(errors="replace") for text in texts], pa.large_string())
        piece = pc.ascii_trim_whitespace(piece).cast(pa.string())
        filled = pc.not_equal(pc.binary_length(piece), 0)
        return pa.StringArray.from_buffers(len(piece), *piece.buffers()[1:], filled.buffers()[1])

    def batch(self, spans: Mapping[str, Span], faults: Faults) -> Batch:
        columns = in_parallel(self.cut, list(spans.values()))
        return Batch(str(self.path), self.row, pa.record_batch(columns, list(spans)), faults, self.path.name)


def _is_valid(text: pa.Array) -> bool:
    try:
        text.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True
