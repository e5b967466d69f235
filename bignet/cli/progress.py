"""A line on the terminal that says what is running, and for how long it has."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from bignet._progress import Progress, metering

_TICK_SECONDS = 0.2
_TEXT = "{elapsed}  {desc}"
_BAR = _TEXT + " |{bar:20}| {n}/{total}"


class _Line:
    """The time and the phase, with a bar while the phase knows its total. It draws nothing unless it is `live`."""

    def __init__(self, live: bool) -> None:
        self.done, self._bar = threading.Event(), None
        if live:
            from tqdm import tqdm

            size: dict[str, Any] = {"dynamic_ncols": True} if _has_width() else {"ncols": 80, "nrows": 24}
            self._bar = tqdm(file=sys.stderr, leave=False, bar_format=_TEXT, **size)

    def show(self, text: str) -> None:
        if (bar := self._bar) is not None:
            bar.bar_format = _TEXT
            bar.set_description_str(text)

    def count(self, done: int, total: int) -> None:
        if (bar := self._bar) is not None and total > 1:
            bar.n, bar.total, bar.bar_format = done, total, _BAR
            if done in (0, total):  # the ticks draw the rest
                bar.refresh()

    def say(self, text: str) -> None:
        if self._bar is None:
            print(text, file=sys.stderr, flush=True)
        else:
            self._bar.write(text, file=sys.stderr)

    def tick(self) -> None:
        """The clock runs on while a kernel works."""
        if (bar := self._bar) is not None:
            while not self.done.wait(_TICK_SECONDS):
                bar.refresh()
            bar.close()


def _has_width() -> bool:
    """A terminal that states no size would have every line cut to nothing."""
    with suppress(OSError, ValueError):
        return min(os.get_terminal_size(sys.stderr.fileno())) > 0
    return False


@contextmanager
def progress_line(quiet: bool) -> Iterator[Progress]:
    """Nothing but the note on compiling is written where the error stream is not a terminal."""
    from numba.core import event

    line = _Line(sys.stderr.isatty() and not quiet)

    class FirstRun(event.Listener):  # type: ignore[misc]
        silent = quiet

        def on_start(self, _: Any) -> None:
            if not self.silent:
                self.silent = True
                line.say("Compiling kernels for this machine; later runs reuse them.")

        def on_end(self, _: Any) -> None:
            """numba requires this method."""

    ticker = threading.Thread(target=line.tick, daemon=True)
    ticker.start()
    try:
        with event.install_listener("numba:compile", FirstRun()), metering(line.count):
            yield line.show
    finally:
        line.done.set()
        ticker.join()
