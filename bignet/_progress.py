"""Timing the phases of a job, and telling a caller which one is running."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Progress = Callable[[str], None]
Meter = Callable[[int, int], None]  # takes how many pieces of the running phase are done, and their total

_Item = TypeVar("_Item")
_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metering(meter: Meter) -> Iterator[None]:
    token = _meter.set(meter)
    try:
        yield
    finally:
        _meter.reset(token)


def metered(items: Iterable[_Item], total: int) -> Iterator[_Item]:
    """The same items. Where a meter is in use, each counts as done when the next is asked for."""
    meter = _meter.get() or (lambda done, total: None)
    meter(0, total)
    for done, item in enumerate(items, 1):
        yield item
        meter(done, total)


class Phases:
    """Seconds spent in each phase. `progress` gets a line of text as each begins."""

    def __init__(self, progress: Progress | None = None) -> None:
        self.seconds: dict[str, float] = {}
        self._progress = progress

    def tell(self, text: str) -> None:
        if text and self._progress:
            self._progress(text)

    @contextmanager
    def __call__(self, phase: str, text: str = "") -> Iterator[None]:
        self.tell(text)
        start = time.perf_counter()
        yield
        self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - start
