"""SINEX solutions as observed positions."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bignet.formats import sinex
from bignet.formats.marks import read_sinex_marks
from bignet.network.faults import Faults
from bignet.network.tables import Tables
from bignet.options.reading import Reading

recognises = sinex.recognises


def read(paths: Sequence[Path], faults: Faults, reading: Reading) -> list[Tables]:
    parts = sinex.read_series(paths, faults, reading)
    for k, path in enumerate(paths):
        if words := read_sinex_marks(path):
            parts[k] = replace(parts[k], marks=((str(path), " ".join(words)),))
    return parts
