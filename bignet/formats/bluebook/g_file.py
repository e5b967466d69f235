"""The G file: GNSS vectors, in sessions that each have a full covariance matrix."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from bignet._jit import Floats
from bignet.formats.bluebook.cards import Card
from bignet.geodesy.epochs import decimal_year

_REJECTED = ("R", "O", "F")
_REJECTED_SIGMA_M = 100.0  # ADJUST's, for a rejected vector that has none
_DESCRIPTIVE = "AGHI "  # the project, coordinates, station details and the models used


class Vector(NamedTuple):
    line: int
    at: int
    to: int
    value: list[float]
    sigma: list[float]
    rejected: bool


@dataclass
class Session:
    header: Card
    project: str
    system: int  # the code of its reference system, or zero
    month: float  # the year and month of its start, as ADJUST counts them
    epoch: float  # its middle
    vectors: list[Vector] = field(default_factory=list)
    terms: dict[tuple[int, int], float] = field(default_factory=dict)  # above the diagonal
    letter: str = ""  # D if those are correlations, and E if they are covariances

    def covariance(self) -> Floats:
        sigma = np.ravel([vector.sigma for vector in self.vectors])
        above = np.zeros((len(sigma), len(sigma)))
        if self.terms:
            above[*np.transpose(list(self.terms))] = list(self.terms.values())
        whole: Floats = (above + above.T) * (np.outer(sigma, sigma) if self.letter == "D" else 1) + np.diag(sigma**2)
        return whole


def read_sessions(cards: Iterable[Card]) -> Iterator[Session]:
    session = None
    for card in cards:
        letter = card.whole[0]
        if letter == "B":
            if session:
                yield _checked(session)
            session = _session(card)
        elif letter in "CDEF" and not session:
            card.fault("comes before any B record, which begins a session")
        elif letter in "CF" and session:
            session.vectors.append(_vector(card, 11 if letter == "C" else 13))
        elif letter in "DE" and session:
            _add_terms(card, session)
        elif letter not in _DESCRIPTIVE:
            card.fault(f"{letter!r} is not a record of a G file", "record")
    if session:
        yield _checked(session)


def _moment(card: Card, first: int) -> datetime | None:
    spans = (first, first + 3), *((k, k + 1) for k in range(first + 4, first + 12, 2))
    year, month, day, hour, minute = (int(np.nan_to_num(card.number("the date", *span))) for span in spans)
    try:
        return datetime(year, month, day) + timedelta(hours=hour, minutes=minute)
    except (ValueError, OverflowError):
        return None


def _session(card: Card) -> Session:
    start, end = _moment(card, 2), _moment(card, 14)
    system = int(np.nan_to_num(card.number("the reference system", 52, 53)))
    if not start or not 1970 < start.year < 2200:
        card.fault(f"the session's start {card.text(2, 13)!r} is not a date", "date")
        return Session(card, "", system, math.nan, math.nan)
    middle = start + (end - start) / 2 if end and timedelta() < end - start < timedelta(366) else start
    return Session(card, card.text(91, 103), system, start.year + start.month / 12, decimal_year(middle.isoformat()))


def _vector(card: Card, width: int) -> Vector:
    firsts = [10 + k * (width + 5) for k in range(4)]
    if len(card.whole) < firsts[3] - 1:
        card.fault("ends before its last sigma does; is the file truncated?")
    value = [
        card.required(name, first, first + width - 1, 4)
        for name, first in zip(("dx", "dy", "dz"), firsts, strict=False)
    ]
    sigma = [card.number("the sigma", first - 5, first - 1, 4) for first in firsts[1:]]
    rejected = card.text(firsts[3]) in _REJECTED
    if not all(each > 0 for each in sigma):
        sigma = [_REJECTED_SIGMA_M] * 3
        if not rejected:
            card.fault("the three sigmas of a vector must be positive")
    return Vector(card.line, card.serial(2), card.serial(6), value, sigma, rejected)


def _add_terms(card: Card, session: Session) -> None:
    letter, size = card.whole[0], 3 * len(session.vectors)
    if session.letter not in ("", letter):
        card.fault("a session has either correlations (D) or covariances (E), not both")
    session.letter = letter
    name, width, decimals, count = ("correlation", 9, 7, 5) if letter == "D" else ("covariance", 12, 8, 4)
    for first in range(2, 2 + count * (width + 6), width + 6):
        if not card.text(first, first + 5).strip("0 "):
            continue
        i, j = sorted(card.required("the index", k, k + 2, padded=True) for k in (first, first + 3))
        value = float(np.nan_to_num(card.number(f"the {name}", first + 6, first + 5 + width, decimals, padded=True)))
        if not (1 <= i <= j <= size and i.is_integer() and j.is_integer()):
            card.fault(f"the indices {i:g} and {j:g} are not among the {size} components of the session", "index")
        elif letter == "D" and abs(value) > 1:
            card.fault(f"the correlation {value:g} is beyond ±1", "correlation")
        elif i < j and session.terms.setdefault((int(i) - 1, int(j) - 1), value) != value:  # the diagonal is known
            card.fault(f"the {name} of {i:g} and {j:g} is given twice, and differs", "twice")


def _checked(session: Session) -> Session:
    header, count = session.header, len(session.vectors)
    stated = header.number("the number of vectors", 26, 27)
    if not count or (stated > 0 and stated != count):
        header.fault(f"the session states {np.nan_to_num(stated):g} vectors, but has {count}; is the file truncated?")
    elif len(session.terms) < (whole := 3 * count * (3 * count - 1) // 2):
        header.faults.warn(
            "missing_correlations",
            f"Some sessions of {header.source} do not list all their correlations; the others are taken as zero.",
            source=header.source,
            row=header.line,
            count=whole - len(session.terms),
        )
    return session
