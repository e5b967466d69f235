"""Splitting a network's observations into portions: by the workers straight from Parquet, or from tables in memory."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bignet._errors import InputError
from bignet._files import sha256
from bignet._jit import Ints
from bignet.blocks.cluster import Cluster
from bignet.blocks.folder import File, Folder
from bignet.blocks.portions import Outline, Portion, Portions
from bignet.formats import parquet
from bignet.formats.folder import check_repeats
from bignet.formats.sources import TableFile, report_unreadable, table_batches
from bignet.geodesy.crs import System
from bignet.geodesy.space import Space
from bignet.linalg.indexing import spans, starts
from bignet.network.build import BATCH_ROWS, build_tables, check_complete, check_unique, resolve, with_unlisted
from bignet.network.faces import may_have_two_faces
from bignet.network.faults import Faults
from bignet.network.grid_observations import on_the_grid
from bignet.network.journal import restored_table, stored_columns
from bignet.network.names import NameIndex, name_hashes
from bignet.network.parsing.covariances import distinct_pairs, parse_covariances
from bignet.network.tables import Covariances, InputFile, Observations, Stations, Tables

_FAULTS_FETCHED = 100_000


class Intake(NamedTuple):
    """`tables` has all stations and covariances, and the outline of the observations."""

    tables: Tables
    portions: Portions


def apportion(tables: Tables, folder: Folder) -> Intake:
    count, none = len(tables.observations), tables.covariances.take(np.zeros(0, np.int32))
    pieces = np.split(np.arange(count), range(BATCH_ROWS, count, BATCH_ROWS))
    files = [folder.write("piece", Portion(rows, tables.observations.take(rows), none).arrays()) for rows in pieces]
    return _intake(tables, _outlined(folder, files, [len(rows) for rows in pieces]))


def _outlined(folder: Folder, files: list[File], counts: list[int]) -> Portions:
    start = starts(np.array(counts))
    outline = Outline.blank(start[-1])
    for number, file in enumerate(files):
        portion = Portion.of(folder.read(file))
        outline.enter(portion._replace(rows=np.arange(start[number], start[number + 1])))
        outline.portion[start[number] : start[number + 1]] = number
    return Portions(folder, files, outline)


def _intake(tables: Tables, portions: Portions) -> Intake:
    if len(tables.covariances):
        portions.outline.correlate(np.arange(len(portions.outline)), tables.covariances.observations)
    return Intake(replace(tables, observations=portions.outline.observations()), portions)


def stream(
    files: list[TableFile], system: System, faults: Faults, cluster: Cluster, folder: Folder,
    encoding: str | None, plan: bool,
) -> Intake | None:  # fmt: skip
    """None if some rows state frames or epochs of their own, as those are reconciled over the whole network."""
    batches = {"stations": table_batches(files, "stations", faults, encoding), "observations": ()}
    tables = build_tables(batches, faults, system, plan)
    if _states_frames(tables.stations):
        return None
    listed = folder.write("stations", stored_columns(tables.stations))
    calls = [(folder, listed, tables.space, plan, faults.unread, *part) for part in _row_groups(files, faults)]
    pieces = cluster.run(_read, calls)
    folder.remove(listed)
    if any(piece.framed for piece in pieces):
        return None
    for piece in pieces:
        faults.absorb(piece.faults)

    count = sum(sum(piece.counts) for piece in pieces)
    weighting = Portion(count + np.arange(len(tables.observations)), tables.observations, tables.covariances)
    portions = _outlined(
        folder,
        [*(file for piece in pieces for file in piece.files), folder.write("piece", weighting.arrays())],
        [*(count for piece in pieces for count in piece.counts), len(weighting.rows)],
    )
    index = _Ids(portions)
    check_unique(portions.fetch(index.repeated()).observations, "observation", faults)
    parsed = []
    for batch in table_batches(files, "covariances", faults, encoding):
        named = portions.fetch(index.candidates(pa.concat_arrays([batch.text("first"), batch.text("second")])))
        own = parse_covariances(batch, named.observations, NameIndex(named.observations.ids))
        parsed.append(replace(own, observations=named.rows[own.observations].astype(np.int32)))
    covariances = distinct_pairs(Covariances.concatenate(parsed or [tables.covariances]), faults)

    digests = cluster.run(_digest, [(file.path.resolve(),) for file in files])
    read = [(file, digest) for file, digest in zip(files, digests, strict=True) if digest]
    check_repeats(read, {str(call[5].path) for call, piece in zip(calls, pieces, strict=True) if piece.files}, faults)
    faults.raise_any()
    inputs = tuple(InputFile(str(file.path), digest) for file, digest in read)
    outlined = _intake(replace(tables, covariances=covariances, inputs=inputs), portions).tables
    # The record of frames goes by file, which the outline does not keep.
    source = pa.concat_arrays([Portion.of(folder.read(file)).observations.source for file in portions.files])
    return Intake(replace(outlined, observations=replace(outlined.observations, source=source)), portions)


def _states_frames(rows: Stations | Observations) -> bool:
    return rows.frame.null_count < len(rows) or bool(np.isfinite(rows.epoch).any())


def _needs_the_whole(own: Observations) -> bool:
    return may_have_two_faces(own) or bool((own.lacks_sigma() | on_the_grid(own)).any())


def _row_groups(files: list[TableFile], faults: Faults) -> Iterator[tuple[TableFile, Path, range, int]]:
    """Runs of row groups that are each worth a task, with the network's row at which each begins."""
    row = 0
    for file in (file for file in files if file.table == "observations"):
        try:
            sizes = parquet.row_group_sizes(file.path)
        except InputError as error:
            report_unreadable(file.path, error, faults)
            faults.unread.add("observations")
            continue
        first, rows = 0, 0
        for number, size in enumerate(sizes, 1):
            rows += size
            if rows >= BATCH_ROWS // 2 or number == len(sizes):
                yield file, file.path.resolve(), range(first, number), row
                first, rows, row = number, 0, row + rows


class _Piece(NamedTuple):
    files: list[File]
    counts: list[int]
    faults: Faults
    framed: bool


def _read(
    folder: Folder, listed: File, space: Space, plan: bool, unread: set[str],
    file: TableFile, path: Path, groups: range, row: int,
) -> _Piece:  # fmt: skip
    faults, stations = Faults(), restored_table(Stations, folder.read(listed))
    faults.unread |= unread
    index, files, counts, framed = NameIndex(stations.ids), [], [], False
    none = build_tables({"stations": (), "observations": ()}, faults).covariances
    try:
        for batch in parquet.read_batches(path, file.label, faults, groups, str(file.path)):
            observations = resolve(batch, space, index, plan)
            if (observations.ends >= len(stations)).any():
                check_complete(Tables(with_unlisted(stations, index.names, faults), observations, none), faults)
            framed |= _states_frames(observations) or _needs_the_whole(observations)
            files.append(folder.write("piece", Portion(row + np.arange(len(batch)), observations, none).arrays()))
            counts.append(len(batch))
            row += len(batch)
    except InputError as error:  # the later pieces would be numbered wrongly, so nothing more can be checked
        report_unreadable(file.path, error, faults)
        faults.raise_any()
    return _Piece(files, counts, faults, framed)


def _digest(path: Path) -> str | None:
    try:
        return sha256(path)
    except OSError:  # reading it has said so
        return None


class _Ids:
    """Finds the rows that may have an id. Whoever fetches them compares the text."""

    def __init__(self, portions: Portions) -> None:
        self._order = np.argsort(portions.outline.id_hash)
        self._hashes = portions.outline.id_hash[self._order]

    def repeated(self) -> Ints:
        same = np.flatnonzero(self._hashes[1:] == self._hashes[:-1])[:_FAULTS_FETCHED]
        return np.unique(self._order[np.r_[same, same + 1]])

    def candidates(self, names: Any) -> Ints:
        wanted = np.unique(name_hashes(names))
        first, last = np.searchsorted(self._hashes, wanted), np.searchsorted(self._hashes, wanted, "right")
        return np.sort(self._order[spans(first, last - first)])
