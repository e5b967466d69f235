"""The two JSON files of a result: its summary, and the manifest that seals and describes all the rest."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from bignet._bundles import Arrays
from bignet._errors import Notice, StorageError
from bignet._files import recover_folder, write_parquet
from bignet._jit import in_parallel
from bignet._seals import Seal
from bignet.decisions.models import Places
from bignet.decisions.record import Decision
from bignet.equations.prior import Prior
from bignet.equations.problem import Problem
from bignet.geodesy.space import space_from_json, space_to_json
from bignet.network.tables import Tables
from bignet.results.summary import FORMAT_VERSION, Summary
from bignet.storage import format_1

SUMMARY, MANIFEST = "summary.json", "state/manifest.json"


class Manifest(NamedTuple):
    """Of a result whose files are all as they were written, in today's format."""

    summary: Summary
    seals: dict[str, Seal]
    content: dict[str, Any]

    def problem(self, stated: Tables, priors: tuple[Prior, ...], estimate: Arrays) -> Problem:
        """From the rows of its tables, its priors, and the arrays of its estimate."""
        summary, content = self.summary, self.content
        stated = replace(
            stated,
            inputs=summary.inputs,
            notices=tuple(Notice(**notice) for notice in content["input_notices"]),
            space=space_from_json(content["space"]),
            reference=summary.reference,
            marks=tuple(map(tuple, content.get("input_marks", ()))),
        )
        decisions = tuple(map(Decision.from_json, content["decisions"]))
        places = stored_places(estimate)
        if places is None and summary.options.weights:  # format 1 had none, and its models serve only later campaigns
            places = Places(estimate["xyz"], np.zeros(len(estimate["xyz"]), np.bool_))
        return Problem(stated, priors, summary.options, decisions, places, len(summary.lineage))


def places_arrays(places: Places | None) -> Arrays:
    """To be stored with the estimate."""
    return {f"places_{name}": array for name, array in places._asdict().items()} if places else {}


def stored_places(arrays: Arrays) -> Places | None:
    return Places(arrays["places_xyz"], arrays["places_placed"]) if "places_xyz" in arrays else None


def write_manifest(
    folder: Path, summary: Summary, seals: dict[str, Seal], problem: Problem, layout: dict[str, Any]
) -> None:
    """And the summary. `layout` says what the sealed files are."""
    _write_json(summary.as_json() | {"format_version": FORMAT_VERSION}, folder / SUMMARY)
    for name, table in summary.lists.items():
        write_parquet(table, file := folder / f"{name}.parquet")
        seals = seals | {file.name: Seal.of(file)}
    manifest = {
        "format_version": FORMAT_VERSION,
        "files": {name: seal._asdict() for name, seal in (seals | {SUMMARY: Seal.of(folder / SUMMARY)}).items()},
        "space": space_to_json(problem.stated.space),
        "decisions": [decision.as_json() for decision in problem.decisions],
        "input_notices": [notice.as_json() for notice in problem.stated.notices],
        "input_marks": problem.stated.marks,
        "date": summary.date,
        "lists": list(summary.lists),
        **layout,
    }
    _write_json(manifest | {"xxh3": _digest(manifest)}, folder / MANIFEST)


def verified(path: Path) -> Manifest:
    recover_folder(path)
    if not (path / MANIFEST).is_file() and not (path / SUMMARY).is_file():
        raise StorageError(f"{path} is not a bignet result" if path.exists() else f"{path} does not exist")
    _check_version(path / SUMMARY, summary := _read_json(path / SUMMARY))
    content = read_manifest(path)
    seals = {name: Seal(**seal) for name, seal in content["files"].items()}
    in_parallel(lambda name: seals[name].check(path / name), list(seals))
    if content["format_version"] == 1:
        content, summary = format_1.upgraded_json(content, summary)
    lists = {
        name: pq.ParquetFile(pa.py_buffer((path / f"{name}.parquet").read_bytes())).read()
        for name in content.get("lists", ())
    }
    return Manifest(replace(Summary.from_json(summary), lists=lists, date=content.get("date")), seals, content)


def _write_json(content: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise StorageError(f"{path} cannot be read: {error.strerror}") from error
    except ValueError as error:
        raise StorageError(f"{path} is damaged: {error}") from error
    if not isinstance(content, dict):
        raise StorageError(f"{path} is damaged: it is not a JSON object")
    return content


def _check_version(path: Path, content: dict[str, Any]) -> None:
    version = content.get("format_version")
    if not isinstance(version, int):
        raise StorageError(f"{path} is damaged: it has no format version")
    if version > FORMAT_VERSION:
        raise StorageError(f"{path} has format {version}, and this bignet reads up to {FORMAT_VERSION}: upgrade bignet")


def _digest(manifest: dict[str, Any]) -> str:
    return xxhash.xxh3_128(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def read_manifest(folder: Path) -> dict[str, Any]:
    manifest = _read_json(folder / MANIFEST)
    _check_version(folder / MANIFEST, manifest)
    if manifest.pop("xxh3", None) != _digest(manifest):
        raise StorageError(f"{folder / MANIFEST} is damaged or was changed: its checksum differs")
    return manifest
