"""The parts of a listing, and how they are set as plain text and as HTML. Tables pass through a piece at a time."""

import html
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.resources import files
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import one_line
from bignet.report.facts import Facts

_PAGE_WIDTH = 120  # of running text
_WIDEST_TEXT = 40  # a longer cell pushes the rest of its own line aside, so that it does not widen all lines
_UNPRINTABLE = r"[\p{C}\p{Zl}\p{Zp}]"


class Column(NamedTuple):
    title: str
    unit: str = ""
    is_text: bool = False


Cells = Mapping[Column, pa.Array]  # text, with null for a blank


class Table(NamedTuple):
    """`pieces` gives the rows afresh at each call. A column that is blank throughout is left out."""

    pieces: Callable[[], Iterable[Cells]]


class Section(NamedTuple):
    """It is left out if its tables and facts are all empty. `note` says how to read them."""

    heading: str
    parts: list[Facts | Table]
    note: str = ""


class _Measured(NamedTuple):
    table: Table
    widths: dict[Column, int]

    def rows(self) -> Iterator[list[pa.Array]]:
        for cells in self.table.pieces():
            yield [_safe(column, cells[column]).fill_null("") for column in self.widths]


def _safe(column: Column, cells: pa.Array) -> pa.Array:
    if column.is_text and pc.any(pc.match_substring_regex(cells, _UNPRINTABLE)).as_py():
        return pa.array([text and one_line(text) for text in cells.to_pylist()], pa.string())
    return cells


def _measured(table: Table) -> _Measured | None:
    widths: dict[Column, int] = {}
    for cells in table.pieces():
        for column, own in cells.items():
            widths[column] = max(widths.get(column, 0), pc.max(pc.utf8_length(_safe(column, own))).as_py() or 0)
    filled = {column: width for column, width in widths.items() if width}
    return _Measured(table, filled) if len(filled) > 1 else None  # ids alone say nothing


def _filled(sections: Iterable[Section]) -> Iterator[tuple[str, str, list[Facts | _Measured]]]:
    number = 0
    for section in sections:
        parts = (_measured(part) if isinstance(part, Table) else part for part in section.parts)
        if filled := [part for part in parts if part]:
            number += 1
            yield f"{number}. {section.heading}", section.note, filled


def _joined(lines: Any) -> str:
    return "".join(lines.to_pylist())


def as_text(title: str, result_id: str, sections: Iterable[Section]) -> Iterator[str]:
    yield f"{one_line(title)}: adjustment listing\n"
    for heading, note, parts in _filled(sections):
        yield f"\n\n{heading}\n{'=' * len(heading)}\n"
        yield textwrap.fill(note, _PAGE_WIDTH) + "\n" if note else ""
        for part in parts:
            yield "\n"
            yield from _text_table(part) if isinstance(part, _Measured) else _text_facts(part)
    yield f"\n\nEnd of the listing of result {result_id}.\n"


def _text_facts(facts: Facts) -> Iterator[str]:
    width = max(len(one_line(topic)) for topic, _ in facts) + 2
    for topic, text in facts:
        lines = textwrap.wrap(one_line(text), _PAGE_WIDTH - width, break_long_words=False, break_on_hyphens=False)
        yield (one_line(topic).ljust(width) + ("\n" + " " * width).join(lines)).rstrip() + "\n"


def _text_table(table: _Measured) -> Iterator[str]:
    widths = {
        column: max(min(width, _WIDEST_TEXT) if column.is_text else width, len(column.title), len(column.unit))
        for column, width in table.widths.items()
    }

    def lines(columns: Iterable[pa.Array]) -> str:
        padded = (
            (pc.utf8_rpad if column.is_text else pc.utf8_lpad)(cells, width)
            for (column, width), cells in zip(widths.items(), columns, strict=True)
        )
        return _joined(
            pc.binary_join_element_wise(pc.utf8_rtrim(pc.binary_join_element_wise(*padded, "  "), " "), "\n", "")
        )

    has_units = any(column.unit for column in widths)
    yield lines(pa.array([column.title, *[column.unit] * has_units, "-" * width]) for column, width in widths.items())
    yield from map(lines, table.rows())


def as_html(title: str, result_id: str, sections: Iterable[Section]) -> Iterator[str]:
    style = files("bignet.report").joinpath("assets", "listing.css").read_text(encoding="utf-8")
    footer = "".join(filter(str.isalnum, result_id))
    yield (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
        f"<title>{_escaped(title)}: adjustment listing</title>\n"
        f'<style>\n{style}@page {{ @bottom-left {{ content: "bignet result {footer}"; }} }}\n</style>\n'
        f"</head>\n<body>\n<h1>{_escaped(title)}: adjustment listing</h1>\n"
    )
    for heading, note, parts in _filled(sections):
        yield f"<h2>{_escaped(heading)}</h2>\n" + (f"<p>{_escaped(note)}</p>\n" if note else "")
        for part in parts:
            if isinstance(part, _Measured):
                yield from _html_table(part)
            else:
                rows = (f"<tr><th>{_escaped(topic)}</th><td>{_escaped(text)}</td></tr>\n" for topic, text in part)
                yield f'<table class="facts">\n{"".join(rows)}</table>\n'
    yield (
        f"<footer><p>End of the listing of result {footer}.</p>\n"
        "<div><span>Computed by</span><span>Checked by</span><span>Date</span></div></footer>\n</body>\n</html>\n"
    )


def _escaped(text: str) -> str:
    return html.escape(one_line(text), quote=False)


def _html_table(table: _Measured) -> Iterator[str]:
    # Short text stays on one line. Long text wraps, so that no column is pushed off the paper.
    classes = [
        "" if not column.is_text else ' class="long"' if width > _WIDEST_TEXT // 2 else ' class="text"'
        for column, width in table.widths.items()
    ]
    headings = (
        f"<th{own}>{_escaped(column.title)}"
        + (f" <small>{_escaped(column.unit)}</small>" if column.unit else "")
        + "</th>"
        for column, own in zip(table.widths, classes, strict=True)
    )
    yield f'<table class="figures">\n<thead><tr>{"".join(headings)}</tr></thead>\n<tbody>\n'
    for columns in table.rows():
        parts: list[Any] = ["<tr>"]
        for column, own, cells in zip(table.widths, classes, columns, strict=True):
            if column.is_text:
                for mark in "&<>":
                    cells = pc.replace_substring(cells, mark, html.escape(mark))
            parts += [f"<td{own}>", cells, "</td>"]
        yield _joined(pc.binary_join_element_wise(*parts, "</tr>\n", ""))
    yield "</tbody>\n</table>\n"
