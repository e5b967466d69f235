"""Decoding text files."""

import codecs
import re
from pathlib import Path

from bignet._errors import Fault, InputError, bad_input

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = {
    b"PK\x03\x04": "is a workbook or a zip archive, and cannot be read as text; save it as .xlsx or CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is a workbook in the old .xls format, or has a password; save it as .xlsx or CSV",
    b"\x1f\x8b\x08": "is compressed; unpack it first",
}
_ASCII = bytes(range(128))


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes show, by a byte-order mark or by the zeros of UTF-16."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if not marked and len(head) >= 4 and head[:4].count(0) == 2:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return marked


def detect_encoding(path: Path, fallback: str | None) -> str:
    """What the file marks, else UTF-8, else `fallback`. A code page is never guessed: it would change ids silently."""
    with path.open("rb") as file:
        head = file.read(4)
    if cause := next((cause for start, cause in _PACKED.items() if head.startswith(start)), None):
        raise bad_input(path, cause)
    marked = marked_encoding(head)
    line = _first_bad_line(path, marked or "utf-8")
    if line is None:
        return marked or "utf-8"
    if not marked and not fallback and _only_degree_signs(path):
        return "cp1252"
    if marked or not fallback:
        advice = "is it truncated?" if marked else "save it as UTF-8, or name its encoding, as in --encoding cp1252"
        raise InputError([Fault(str(path), line, f"is not {marked or 'UTF-8'} text; {advice}")])
    if (line := _first_bad_line(path, fallback)) is not None:
        raise InputError([Fault(str(path), line, f"is neither UTF-8 nor {fallback} text")])
    return fallback


def _only_degree_signs(path: Path) -> bool:
    """The Windows code pages agree on the degree sign, so a file that needs nothing else is not ambiguous."""
    with path.open("rb") as file:
        while block := file.read(1 << 22) + file.readline(1 << 16):
            if len(block.translate(None, _ASCII)) != len(re.findall(rb"[\d(\[] ?\xb0(?![A-DF-MO-RT-VX-Za-z])", block)):
                return False
    return True


def _first_bad_line(path: Path, encoding: str) -> int | None:
    try:
        "".encode(encoding)
    except (LookupError, ValueError) as error:
        raise bad_input("encoding", f"{encoding!r} is not a known text encoding") from error
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with path.open("rb") as file:
        try:
            while block := file.read(1 << 22):
                line += decoder.decode(block).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object[: error.start].count(b"\n")
        except UnicodeError:
            return line
    return None
