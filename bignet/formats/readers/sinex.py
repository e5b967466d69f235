"""SINEX solutions as observed positions."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bignet.formats import sinex
from bignet.formats.marks import read_sinex_marks
from bignet.frames.reframing import SAME_EPOCH_YEARS
from bignet.network.faults import Faults
from bignet.network.tables import Tables
from bignet.options.reading import Reading

recognises = sinex.recognises


def read(paths: Sequence[Path], faults: Faults, reading: Reading) -> list[Tables]:
    parts = [sinex.read_observations(path, faults) for path in paths]
    for k, path in enumerate(paths):
        if words := read_sinex_marks(path):
            parts[k] = replace(parts[k], marks=((str(path), " ".join(words)),))
    dated = sorted((part.reference["epoch"], k) for k, part in enumerate(parts) if "epoch" in part.reference)
    if any("frame" not in parts[k].reference for _, k in dated):  # or the check of frames and epochs speaks
        (start, first), (end, last) = dated[0], dated[-1]
        if end - start > SAME_EPOCH_YEARS:
            faults.warn(
                "mixed_epochs",
                f"{paths[first].name} and {paths[last].name} are at the epochs {start:.2f} and {end:.2f}, and not all "
                "SINEX files state their frame: no motion of the stations in between is allowed for.",
                source=paths[last],
            )
    return parts
