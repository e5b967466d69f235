"""The marks of a solution's observations, as comment lines of its SINEX file."""

import gzip
from collections.abc import Iterable, Iterator
from pathlib import Path

from bignet._errors import bad_input
from bignet.priors.marks import observations_in

MOST_IN_SINEX = 200_000  # 2.6 MB

_LABEL, _WIDTH = "*BIGNET MARKS ", 66


def sinex_lines(words: Iterable[str]) -> Iterator[str]:
    text = ",".join(words)
    return (_LABEL + text[k : k + _WIDTH] for k in range(0, len(text), _WIDTH))


def read_sinex_marks(path: Path) -> tuple[str, ...]:
    """Of a file that has been read without a fault. They stand in its first block."""
    pieces, label = [], _LABEL.encode()
    with path.open("rb") as raw:
        for line in gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw:
            if line.startswith(b"-"):
                break
            if line.startswith(label):
                pieces.append(line.removeprefix(label).strip().decode("ascii", "replace"))
    return checked("".join(pieces).split(",") if pieces else (), path)


def checked(words: Iterable[str], path: Path) -> tuple[str, ...]:
    try:
        observations_in(words := tuple(words))
    except ValueError as error:
        raise bad_input(path, f"is damaged: the marks of its observations cannot be read ({error})") from error
    return words
