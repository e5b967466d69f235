"""The B file: the stations of a project."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from bignet.formats.bluebook.a_file import Options
from bignet.formats.bluebook.cards import Card

# The project, occupations, comments, equipment, reference marks and the accuracies of an earlier adjustment.
_DESCRIPTIVE = {10, 11, 12, 13, 21, 25, 26, 27, 28, 29, 31, 41, 46, 55, 70, 71, 72, 82, *range(90, 100)}
_OBSERVATIONS = {
    **dict.fromkeys((20, 22), "directions"),
    **dict.fromkeys((30, 32), "angles"),
    **dict.fromkeys((40, 42), "zenith distances"),
    **dict.fromkeys((45, 47), "levelled height differences"),
    **dict.fromkeys((50, 51, 52, 53, 54), "distances"),
    **dict.fromkeys((60, 61), "azimuths"),
}


@dataclass
class Mark:
    line: int
    name: str
    description: str
    latitude: float
    longitude: float
    orthometric: float
    geoid: float
    ellipsoidal: float = math.nan
    xi: float = math.nan
    eta: float = math.nan


def read_marks(cards: Iterable[Card], options: Options) -> dict[int, Mark]:
    """By serial number. A name that several share gets the number after it."""
    marks: dict[int, Mark] = {}
    for card in cards:
        code = card.text(8, 9)
        if card.text(7) + card.text(10) != "**":
            card.fault("is not a record of a B file, which has its code between two * in columns 7 to 10", "record")
        elif card.text(11, 17) == "VERTOBS":
            card.fault("is a levelling data set (VERTOBS), which is not read; give its sections as a table")
            break
        elif code == "80":
            _add(card, marks, options)
        elif code in ("85", "86"):
            if mark := marks.get(card.serial(11)):
                (_deflection if code == "85" else _heights)(card, mark)
            else:
                card.fault(f"no *80* record above has the serial number {card.text(11, 14)}", "serial")
        elif code.isascii() and code.isdecimal() and int(code) not in _DESCRIPTIVE:  # letters open and close a job
            _other(card, int(code), options)
    shared = Counter(mark.name for mark in marks.values())
    for serial, mark in marks.items():
        if shared[mark.name] > 1 or not mark.name:
            mark.name = f"{mark.name} {serial:04}".strip()
    return marks


def _add(card: Card, marks: dict[int, Mark], options: Options) -> None:
    if (serial := card.serial(11)) in marks:
        card.fault(f"the serial number {serial} is that of row {marks[serial].line} too", "duplicate")
    identifier = card.text(1, 6)  # either a line number, or the mark's permanent identifier
    description = f"SSN {serial:04}" + f", PID {identifier}" * identifier[:1].isalpha()
    height = card.number("the height", 70, 75, 2, padded=True) if card.text(70, 75) else options.height
    position = card.position(blank_is_west=False)
    marks[serial] = Mark(card.line, card.text(15, 44), description, *position, height, options.geoid)


def _heights(card: Card, mark: Mark) -> None:
    for name, first in (("orthometric", 17), ("geoid", 36), ("ellipsoidal", 46)):
        if card.text(first, first + 6):
            setattr(mark, name, card.number(f"the {name} height", first, first + 6, 3, padded=True))


def _deflection(card: Card, mark: Mark) -> None:
    mark.xi = card.number("the meridian deflection", 63, 67, 2, padded=True) * (-1 if card.text(68) == "S" else 1)
    mark.eta = card.number("the prime vertical deflection", 72, 76, 2, padded=True) * (
        -1 if card.text(77) == "W" else 1
    )


def _other(card: Card, code: int, options: Options) -> None:
    if code not in _OBSERVATIONS:
        text = f"The *{code}* records of the B file are not read, nor does ADJUST read them."
        card.faults.warn("ignored_lines", text, source=card.source, row=card.line)
    elif (kind := _OBSERVATIONS[code]) in options.bypassed:
        text = f"The {kind} of the B file are left out, as the A file asks."
        card.faults.warn("ignored_lines", text, source=card.source, row=card.line)
    else:
        card.fault(f"the record *{code}* holds {kind}, which are not read; take them out, and give them as a table")
