"""What the user should know, gathered in one place.

    with gathering() as notices:
        warn("ignored_column", "The column 'elev' is not known.", source="stations.csv")
    notices.warnings

Any code under a `gathering` reports to it. The terminal, the report and the summary read from it, and an error that
ends it carries all that was gathered.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from bignet._errors import BignetError, Notice


class Notices:
    """Each notice once, in the order in which they came."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], Notice] = {}

    def extend(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self._seen.setdefault((notice.level, notice.text), notice)

    def withdraw(self, is_void: Callable[[Notice], bool]) -> None:
        self._seen = {key: notice for key, notice in self._seen.items() if not is_void(notice)}

    def __iter__(self) -> Iterator[Notice]:
        return iter(list(self._seen.values()))

    @property
    def warnings(self) -> tuple[str, ...]:
        return warning_texts(self)


_current: ContextVar[Notices | None] = ContextVar("notices", default=None)


def current() -> Notices:
    """The collector in use. A new thread or a worker has none, so take it along, as `Faults` does."""
    return _current.get() or Notices()


@contextmanager
def gathering() -> Iterator[Notices]:
    """A new collector. At the end it passes its notices on to the one around it, or to the error that ends it."""
    outer, own = current(), Notices()
    token = _current.set(own)
    try:
        yield own
    except BignetError as error:
        own.extend(error.notices)
        error.notices = tuple(own)
        raise
    finally:
        _current.reset(token)
    outer.extend(own)


def report(notices: Iterable[Notice]) -> None:
    current().extend(notices)


def warn(kind: str, text: str, **about: Any) -> None:
    """Say what was assumed or ignored. `about` are further fields of a `Notice`."""
    report([Notice(kind, text, **about)])


def warning_texts(notices: Iterable[Notice]) -> tuple[str, ...]:
    return tuple(notice.text for notice in notices if notice.level == "warning")
