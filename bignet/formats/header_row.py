"""Finding the header among the first rows of a CSV file or a sheet, and the units below it."""

import re
from collections.abc import Sequence

from bignet._errors import counted
from bignet.network.faults import Faults
from bignet.network.parsing.headers import KNOWN, NUMERIC, Naming
from bignet.network.parsing.units import UNITS, header_units
from bignet.network.parsing.vocabulary import column_name, split_header

ROWS_ABOVE_HEADER = 100
SECOND_HEADER = 3  # known names in a row above the header

_NUMBER = re.compile(r"\s*[-+]?[.,]?\d")


def known_names(cells: Sequence[str], naming: Naming | None) -> int:
    """How many columns the row would name as a header. In a row with numbers, only bignet's own count."""
    distinct = list(dict.fromkeys(cells))
    own = len(KNOWN.intersection(map(column_name, distinct)))
    if not naming or len(distinct) < 2:
        return own
    if any(map(_NUMBER.match, distinct)):
        return own if own > 1 else 0
    return max(own, len(KNOWN.intersection(map(column_name, naming.names(distinct)))))


def units_below(names: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """The unit of each column, or '', if the row below the header holds nothing but units."""
    if len(below) != len(names):
        return None
    stated = [text.strip().strip("()[]") for text in below]
    own = [(name, unit) for name, unit in zip(names, stated, strict=True) if unit and column_name(name) in KNOWN]
    for name, unit in own:
        is_unit = all(word in UNITS and word != "1" for word in header_units(unit))
        if unit != "-" and not (is_unit and column_name(name) in NUMERIC and not split_header(name)[1]):
            return None
    if not any(column_name(name) in NUMERIC for name, _ in own):
        return None
    return ["" if unit == "-" else unit for unit in stated]


def with_units(headers: Sequence[str], units: Sequence[str]) -> list[str]:
    return [f"{header} ({unit})" if unit else header for header, unit in zip(headers, units, strict=True)]


def warn_of_title(title: Sequence[str], source: str, label: str, faults: Faults) -> None:
    if title:
        text = f"{label} has {counted(len(title), 'line')} above its header, not read: {' / '.join(title)[:80]!r}."
        faults.warn("ignored_lines", text, source=source)
