"""Collecting what is wrong with the input, so that one run reports all of it."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from bignet._errors import Fault, InputError, Notice
from bignet._jit import Flags, Ints
from bignet._notices import current

_SHOWN_OF_A_KIND = 5


class Located(Protocol):
    @property
    def source(self) -> Any: ...
    @property
    def row(self) -> Ints: ...


class Faults:
    def __init__(self) -> None:
        self._shown: dict[Fault, str] = {}  # with the kind of each
        self._counts: Counter[str] = Counter()
        self._notices = current()  # kept, as a reader may run on another thread
        self.unread: set[str] = set()  # tables with rows missing, so that a name not found there proves nothing

    def add(self, source: str, row: int | None, cause: str, kind: str = "") -> None:
        fault, kind = Fault(source, row, cause), kind or cause
        if fault in self._shown:
            return
        if self._counts[kind] < _SHOWN_OF_A_KIND:
            self._shown[fault] = kind
        self._counts[kind] += 1

    def rows(self, table: Located, bad: Flags, cause: str, *details: Callable[[int], object] | Sequence[Any]) -> None:
        """A fault at each bad row. `cause` is a format string, filled with each detail at that row."""
        rows = np.flatnonzero(bad)
        room = max(0, _SHOWN_OF_A_KIND - self._counts[cause])
        for i in rows[:room].tolist():
            values = [detail(i) if callable(detail) else detail[i] for detail in details]
            values = [value.as_py() if hasattr(value, "as_py") else value for value in values]
            self._shown[Fault(str(table.source[i]), int(table.row[i]), cause.format(*values))] = cause
        self._counts[cause] += len(rows)

    def absorb(self, other: "Faults") -> None:
        """Add what another process found."""
        shown = Counter(self._shown.values())
        for fault, kind in other._shown.items():
            if fault in self._shown:
                self._counts[kind] -= 1
            elif shown[kind] < _SHOWN_OF_A_KIND:
                self._shown[fault] = kind
                shown[kind] += 1
        self._counts.update(other._counts)
        self._notices.extend(other._notices)
        self.unread |= other.unread

    def warn(self, kind: str, text: str, **about: Any) -> None:
        """`about` are further fields of a `Notice`."""
        self._notices.extend([Notice(kind, text, **about)])

    def __bool__(self) -> bool:
        return bool(self._shown)

    def raise_any(self) -> None:
        if self:
            sources = list(dict.fromkeys(fault.source for fault in self._shown))
            ordered = sorted(self._shown, key=lambda fault: (sources.index(fault.source), fault.row or 0))
            raise InputError(ordered, self._counts.total())
