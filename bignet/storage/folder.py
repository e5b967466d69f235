"""The result folder. Its layout is described in docs/results.md."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial, singledispatch
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bignet._bundles import Bundle
from bignet._errors import StorageError
from bignet._files import (
    check_writable,
    content_of,
    is_litter,
    is_vacant,
    new_folder,
    recover_folder,
    storage_errors,
    sync,
)
from bignet._jit import thread_count
from bignet._memory import release_unused
from bignet._progress import metered
from bignet._seals import Seal
from bignet.equations.prior import Prior
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns
from bignet.equations.whitened import Estimate
from bignet.network.journal import TABLE_TYPES, replay
from bignet.network.tables import Tables
from bignet.results.observation_table import ObservationRows
from bignet.results.result import Result
from bignet.results.state import State
from bignet.solving.amendment import Amendment
from bignet.solving.base import Base
from bignet.storage import format_1
from bignet.storage.history import write_history
from bignet.storage.large_table import can_take_over, write_new_figures, write_revision, write_table
from bignet.storage.manifest import MANIFEST, Manifest, places_arrays, read_manifest, write_manifest

_BASE, _ESTIMATE = "state/factor.arrow", "state/estimate.arrow"
_MANY_OBSERVATIONS = 200_000


def check_destination(path: Path, overwrite: bool) -> None:
    """Only a result, with nothing else in its folder, is ever replaced."""
    with storage_errors(path):
        check_writable(path)
        recover_folder(path)
        if is_vacant(path):
            return
        if not overwrite:
            raise StorageError(f"{path} already exists; choose another name, or ask to overwrite it (--overwrite)")
        if not (path / MANIFEST).is_file():
            raise StorageError(f"{path} is not a bignet result, so it is not overwritten")
        own = {*read_manifest(path)["files"], MANIFEST}
        own |= {name.partition("/")[0] for name in own}
        if others := sorted(
            {entry.relative_to(path).as_posix() for entry in path.rglob("*") if not is_litter(entry)} - own
        ):
            raise StorageError(f"{path} also holds {others[0]}, which is not part of the result; move that first")


@singledispatch
def save(result: Result, path: Path, overwrite: bool) -> None:
    """A result in blocks registers its own way."""
    check_destination(path, overwrite)
    started, state = time.perf_counter(), result.state
    journal = {table: [f"state/{table}-{k}.arrow" for k in range(len(own))] for table, own in state.journal.items()}
    bundles = {_BASE: state.base.bundle, _ESTIMATE: _estimate_bundle(state)}
    priors = {f"state/prior-{k}.arrow": prior.bundle for k, prior in enumerate(state.problem.priors)}
    bundles |= priors
    for table, names in journal.items():
        bundles |= zip(names, state.journal[table], strict=True)
    writers: dict[str, Callable[[Path], Seal]] = {
        "observations.parquet": partial(_write_observations, result),
        "stations.parquet": lambda file: write_table(result.stations, file),
        **{name: bundle.write for name, bundle in bundles.items()},
    }
    if len(state.tables.observations) > _MANY_OBSERVATIONS:
        release_unused()  # the system takes memory for the files' cache, and that which was just in use is the cheapest
    # More threads than cores, as some will be waiting for the disk.
    with new_folder(path, overwrite) as draft, ThreadPoolExecutor(thread_count() + 2) as pool:
        (draft / "state").mkdir()
        written = pool.map(lambda name: _flushed(writers[name], draft / name), writers)
        seals = dict(zip(writers, metered(written, len(writers)), strict=True))
        timings = {"write": time.perf_counter() - started} | result.summary.timings
        layout: dict[str, Any] = {"journal": journal, "priors": list(priors), "columns": state.columns.count}
        if result.history:
            layout["history"] = write_history(
                result.history, draft, seals, {own: name for name, own in bundles.items()}
            )
        write_manifest(draft, replace(result.summary, timings=timings), seals, state.problem, layout)
    for name, bundle in bundles.items():
        bundle.stored = path.resolve() / name, seals[name]


def load(path: Path, manifest: Manifest) -> Result:
    def bundle(name: str) -> Bundle:
        return Bundle.open(path / name, manifest.seals[name])

    content, estimate = manifest.content, bundle(_ESTIMATE).arrays()
    journal = {table: tuple(map(bundle, names)) for table, names in content["journal"].items()}
    stated = Tables(**{table: replay(TABLE_TYPES[table], entries) for table, entries in journal.items()})
    problem = manifest.problem(stated, tuple(Prior.from_bundle(bundle(name)) for name in content["priors"]), estimate)
    if content["format_version"] == 1:
        problem, journal = format_1.upgraded_network(problem, journal)
    state = State(
        problem,
        journal,
        Columns(estimate["station_column"], estimate["extra_column"], content["columns"]),
        Estimate(estimate["linearised_xyz"], estimate["linearised_extra"]),
        Estimate(estimate["xyz"], estimate["extra"]),
        Base(bundle(_BASE)),
        Amendment.from_arrays(estimate),
    )
    # Taken hold of now and parsed when asked for, so they outlive the folder.
    stations, observations = (
        pa.py_buffer(content_of(path / f"{name}.parquet")) for name in ("stations", "observations")
    )
    result = Result(manifest.summary, partial(_parse_table, stations), partial(_parse_table, observations), state)
    result.files_of, result.stored_observations = partial(_table_files, path.resolve(), manifest), observations
    return result


def _table_files(path: Path, manifest: Manifest, name: str) -> list[Path]:
    manifest.seals[f"{name}.parquet"].check(file := path / f"{name}.parquet")
    return [file]


def _parse_table(content: pa.Buffer) -> pa.Table:
    return format_1.with_stated_sigma(pq.ParquetFile(pa.BufferReader(content)).read())


def _estimate_bundle(state: State) -> Bundle:
    return Bundle(lambda: {
        **state.estimate._asdict(),
        **{f"linearised_{name}": values for name, values in state.linearised_at._asdict().items()},
        "station_column": state.columns.station,
        "extra_column": state.columns.extra,
        **places_arrays(state.problem.places),
        **(state.amendment.arrays() if state.amendment else {}),
    })  # fmt: skip


def _flushed(write: Callable[[Path], Seal], path: Path) -> Seal:
    seal = write(path)
    sync(path)
    return seal


def _write_observations(result: Result, path: Path) -> Seal:
    def without_figures(problem: Problem) -> ObservationRows:
        return ObservationRows(problem.tables, problem.stated.observations, None, result.summary, problem.flagged)

    if result.earlier:
        old, stored = result.earlier
        if (revision := result.revised) and can_take_over(stored, revision.touched.schema):
            return write_revision(revision, without_figures(result.state.problem), without_figures(old), stored, path)
        rows = result.observation_rows
        if isinstance(rows, ObservationRows) and can_take_over(stored, rows.slice(0, 1).schema):
            return write_new_figures(rows, without_figures(old), stored, path)
    return write_table(result.observation_rows, path)
