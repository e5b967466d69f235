"""Several SINEX files that are read together, as a series of solutions."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import counted, some
from bignet._jit import in_parallel
from bignet.formats.sinex.naming import (
    Name,
    in_one_spelling,
    plain_ids,
    warn_of_hidden_points,
    warn_of_solution_numbers,
)
from bignet.formats.sinex.network import as_observations
from bignet.formats.sinex.positions import read_positions
from bignet.frames.reframing import SAME_EPOCH_YEARS
from bignet.linalg.backend import few_blas_threads
from bignet.network.faults import Faults
from bignet.network.tables import Tables
from bignet.options.reading import Reading

_WARNED_OF_SINGLY = 3  # files with a warning of one kind


class _Withheld(Faults):
    """Keeps a file's warnings, so that hundreds of files do not each give the same."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[tuple[str, str, dict[str, Any]]] = []

    def warn(self, kind: str, text: str, **about: Any) -> None:
        self.warnings.append((kind, text, about))


def read_series(paths: Sequence[Path], faults: Faults, reading: Reading) -> list[Tables]:
    """A cluster of observations from each file, in a group of its own. Raises `InputError`."""

    def read(path: Path) -> tuple[Tables, list[Name], _Withheld]:
        found = read_positions(path, own := _Withheld(), reading)
        return as_observations(path, found, own), found.names, own

    each = few_blas_threads(in_parallel) if len(paths) > 1 else in_parallel
    parts, files, withheld = zip(*each(read, paths), strict=True)
    _pass_on(withheld, faults)
    names = in_one_spelling(files, [part.stations.xyz for part in parts], faults)
    ids = plain_ids(names)
    warn_of_hidden_points(names, ids, faults)
    warn_of_solution_numbers(names, ids, faults)
    return list(map(_named, parts, names, ids, _labels(paths)))


def _pass_on(files: Sequence[_Withheld], faults: Faults) -> None:
    by_kind = defaultdict(list)
    for kind, text, about in (warning for file in files for warning in file.warnings):
        by_kind[kind].append((text, about))
    for kind, warnings in by_kind.items():
        for text, about in warnings[:_WARNED_OF_SINGLY]:
            faults.warn(kind, text, **about)
        if rest := [Path(about["source"]).name for _, about in warnings[_WARNED_OF_SINGLY:]]:
            text = f"{counted(len(rest), 'more warning')} of the kind {kind}, for {some(rest, 5)}."
            faults.warn(kind, text, count=len(rest))


def _labels(paths: Sequence[Path]) -> list[str]:
    """The name of each file, with as many of its folders as tell it from the others."""
    parts, depth = [path.absolute().parts for path in paths], [1] * len(paths)
    while True:
        labels = ["/".join(own[-count:]) for own, count in zip(parts, depth, strict=True)]
        times = Counter(labels)
        if not (alike := [k for k, label in enumerate(labels) if times[label] > 1 and depth[k] < len(parts[k])]):
            return labels
        for k in alike:
            depth[k] += 1


def _named(part: Tables, names: list[Name], plain: list[str], label: str) -> Tables:
    ids = pa.array([own + name.solution for own, name in zip(plain, names, strict=True)])
    split = {own for own, name in zip(plain, names, strict=True) if name.solution}
    site = pa.array([own if own in split else None for own in plain], pa.string())
    own = part.observations
    observed = ids.take(np.where(own.ends[:, 1] < 0, own.ends[:, 0], own.ends[:, 1]))
    observations = replace(own, ids=pc.binary_join_element_wise(label, observed, ":"), group=pa.repeat(label, len(own)))
    return replace(part, stations=replace(part.stations, ids=ids, site=site), observations=observations)


def warn_of_epochs(parts: Sequence[Tables], faults: Faults) -> None:
    """Of solutions at different epochs that lack a frame. With one, the check of frames and epochs speaks."""
    solutions = [part for part in parts if "epoch" in part.reference and np.isfinite(part.stations.since).any()]
    if len(solutions) < 2 or all("frame" in part.reference for part in solutions):
        return
    first, *_, last = sorted(solutions, key=lambda part: part.reference["epoch"])
    start, end = first.reference["epoch"], last.reference["epoch"]
    if end - start > SAME_EPOCH_YEARS:
        paths = [Path(str(part.stations.source[0])) for part in (first, last)]
        faults.warn(
            "mixed_epochs",
            f"{paths[0].name} and {paths[1].name} are at the epochs {start:.2f} and {end:.2f}, and not all "
            "SINEX files state their frame: no motion of the stations in between is allowed for.",
            source=paths[1],
        )
