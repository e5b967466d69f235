"""Reading XML as a stream. No entity is expanded, and nothing but the file itself is opened."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from bignet._errors import Fault, InputError, bad_input
from bignet._text import detect_encoding, marked_encoding

DEEPEST = 64  # levels of nesting
LARGEST_FILE = 64 << 30  # bytes, as are the next two
LONGEST_TEXT = 256 << 20  # between two tags; a full covariance matrix of 5,000 rows fits
LONGEST_TAG = 16 << 20  # or comment
_BLOCK = 1 << 20

_DECLARATION = re.compile(r"\s*<\?xml\s[^<>]*\?>")
_ENCODING = re.compile(r"""encoding\s*=\s*["']([\w.:-]+)["']""")
PROLOGUE = re.compile(r"(?:\s+|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>\[]*+(?:\[.*?\]\s*)?>)*+<(?:[\w.-]+:)?([\w.-]+)", re.S)
# Unless a document stands alone, expat takes an undefined entity in an attribute for the DTD's, and drops it silently.
_STANDALONE = '<?xml version="1.0" standalone="yes"?>'


class Elements(NamedTuple):
    """Elements in the order of their start tags, as columns. The root has depth 0."""

    tag: list[str]  # without any namespace prefix
    attributes: list[dict[str, str]]
    text: list[str]  # the element's own, without its children's and without surrounding space
    line: list[int]
    depth: list[int]


def root_element(head: bytes) -> str | None:
    """The name of the root element, from a file's first bytes. None if they are not XML."""
    found = PROLOGUE.match(_loosely_decoded(head))
    return found[1] if found else None


def read_elements(path: Path, encoding: str | None = None) -> Iterator[Elements]:
    """The file in runs of whole children of the root, about a megabyte each. The first run starts with the root.

    `encoding` is for a file that is not UTF-8 and does not say what it is. Raises `InputError`.
    """
    collector = _Collector(path)
    try:
        if path.stat().st_size > LARGEST_FILE:
            raise bad_input(path, f"is larger than {LARGEST_FILE >> 30} GB")
        for block in utf8_blocks(path, encoding):
            collector.feed(block)
            if (run := collector.finished()).tag:
                yield run
        collector.parser.Parse(b"", True)
    except OSError as error:
        raise bad_input(path, f"cannot be read: {error.strerror}") from error
    except expat.ExpatError as error:
        cause = f"is not well-formed XML: {expat.ErrorString(error.code)} at column {error.offset + 1}"
        if expat.ErrorString(error.code) in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN):
            cause = "ends before its root element does; is it truncated?"
        raise InputError([Fault(str(path), error.lineno, cause)]) from error
    if (run := collector.finished()).tag:
        yield run


class _Collector:
    def __init__(self, path: Path) -> None:
        self.path, self.parser = path, expat.ParserCreate("utf-8")
        self.elements = Elements([], [], [], [], [])
        self.pieces: list[str] = []  # the text so far of the elements that are open
        self.open: list[tuple[int, int]] = []  # the row of each, and its first piece
        self.fed = self.since_tag = 0
        self._attach()

    def _attach(self) -> None:
        """The handlers run for every element, so they use local names only."""
        parser, pieces, opened = self.parser, self.pieces, self.open
        tags, attributes, texts, lines, depths = self.elements

        def start(tag: str, own: dict[str, str]) -> None:
            depth = len(opened)
            if depth >= DEEPEST:
                self.refuse(f"elements are nested more than {DEEPEST} deep")
            opened.append((len(tags), len(pieces)))
            tags.append(tag)
            attributes.append(own)
            texts.append("")
            lines.append(parser.CurrentLineNumber)
            depths.append(depth)

        def end(tag: str) -> None:
            row, first = opened.pop()
            if not opened:
                self.refuse_loose_text(len(pieces))
            elif len(pieces) == first + 1:
                texts[row] = pieces.pop().strip()
            elif len(pieces) > first:
                texts[row] = "".join(pieces[first:]).strip()
                del pieces[first:]

        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, pieces.append
        parser.SetParamEntityParsing(expat.XML_PARAM_ENTITY_PARSING_NEVER)
        parser.EntityDeclHandler = lambda *_: self.refuse("declares an entity; entities are not read")
        parser.AttlistDeclHandler = lambda *_: self.refuse("declares attributes in its DOCTYPE, which is not read")

    def refuse(self, cause: str) -> NoReturn:
        raise InputError([Fault(str(self.path), self.parser.CurrentLineNumber, cause)])

    def refuse_loose_text(self, count: int) -> None:
        if text := "".join(self.pieces[:count]).strip():
            raise bad_input(self.path, f"the text {text[:40]!r} stands between elements")

    def feed(self, block: bytes) -> None:
        count = len(self.elements.tag)
        self.parser.Parse(block, False)
        self.fed += len(block)
        self.since_tag = 0 if len(self.elements.tag) > count else self.since_tag + len(block)
        if self.since_tag > LONGEST_TEXT:
            self.refuse(f"more than {LONGEST_TEXT >> 20} MB pass without an element")
        if self.since_tag > LONGEST_TAG and self.fed - self.parser.CurrentByteIndex > LONGEST_TAG:
            self.refuse(f"a tag or comment is longer than {LONGEST_TAG >> 20} MB")

    def finished(self) -> Elements:
        """Hand over all but the child of the root that is still open."""
        rows, pieces = self.open[1] if len(self.open) > 1 else (len(self.elements.tag), len(self.pieces))
        self.refuse_loose_text(pieces)
        run = Elements(*(column[:rows] for column in self.elements))  # type: ignore[arg-type]
        for column in self.elements:
            del column[:rows]
        del self.pieces[:pieces]
        self.open[1:] = [(row - rows, first - pieces) for row, first in self.open[1:]]
        if any(":" in tag for tag in set(run.tag)):
            run.tag[:] = [tag.rpartition(":")[2] for tag in run.tag]
        return run


def _loosely_decoded(head: bytes) -> str:
    return head.decode(marked_encoding(head) or "latin-1", "replace")


def _encoding(path: Path, head: bytes, fallback: str | None) -> str:
    """A byte-order mark outranks the declaration, which editors leave as it was when they save in another encoding."""
    if marked := marked_encoding(head):
        return marked
    declaration = _DECLARATION.match(_loosely_decoded(head))
    if declaration and (named := _ENCODING.search(declaration[0])):
        name = re.sub("^cp-", "cp", named[1].lower())
        try:
            readable = b"<?xml ".decode(name, "replace") == "<?xml "
        except (LookupError, UnicodeError) as error:
            raise InputError([Fault(str(path), 1, f"declares the unknown encoding {named[1]!r}")]) from error
        if readable and codecs.lookup(name).name not in ("utf-8", "ascii"):
            return name
    return detect_encoding(path, fallback) if fallback else "utf-8"


def utf8_blocks(path: Path, fallback: str | None) -> Iterator[bytes]:
    with path.open("rb") as file:
        block = file.read(_BLOCK)
        encoding = _encoding(path, block, fallback)
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            text = decoder.decode(block)
            declaration = found[0] if (found := _DECLARATION.match(text)) else ""
            yield (_STANDALONE + re.sub(r"[^\r\n]", "", declaration) + text[len(declaration) :]).encode()
            while block := file.read(_BLOCK):
                yield decoder.decode(block).encode()
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            if encoding == "utf-8":
                detect_encoding(path, None)  # names the line, and says what to do
            raise bad_input(path, f"is not {encoding} text, which it claims to be") from error
