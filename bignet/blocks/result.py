"""The result of an adjustment in blocks. It stays in files, and gives the ordinary result's parts when asked."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bignet._bundles import Bundle
from bignet._files import new_folder
from bignet._jit import Floats, Ints
from bignet.blocks.folder import TABLES, File, Folder, LoadedFolder, Workspace
from bignet.blocks.layout import tree, with_ancestors
from bignet.blocks.portions import Portion
from bignet.blocks.reduction import Reduction
from bignet.equations.prior import Prior
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, direction_sets
from bignet.equations.whitened import Estimate
from bignet.linalg.factor import Factor
from bignet.linalg.indexing import starts
from bignet.linalg.inverse.block import inverse_block
from bignet.linalg.partial import joined
from bignet.network.journal import restored_table
from bignet.network.tables import Observations, Stations, Tables
from bignet.results.result import Result
from bignet.results.state import State
from bignet.results.summary import Summary
from bignet.solving.base import Base
from bignet.storage import format_1
from bignet.storage.folder import check_destination, save
from bignet.storage.history import write_history
from bignet.storage.manifest import Manifest, write_manifest


class Stored(NamedTuple):
    stations: File
    estimate: File
    portions: list[File]  # of each block
    factors: list[File]  # of each node
    priors: list[tuple[int, File]]  # with the block that has each
    parts: dict[str, list[File]]

    def files(self) -> list[File]:
        tables = (file for own in self.parts.values() for file in own)
        return [
            self.stations,
            self.estimate,
            *self.portions,
            *self.factors,
            *(file for _, file in self.priors),
            *tables,
        ]


class BlockedResult(Result):
    def __init__(self, summary: Summary, state: "BlockedState", highlights: dict[str, pa.Table] | None = None) -> None:
        def table(name: str) -> pa.Table:
            parts = (pq.ParquetFile(state.folder.located(file.name)).read() for file in state.stored.parts[name])
            return format_1.with_stated_sigma(pa.concat_tables(parts))

        self.folder, self.stored, self._highlights = state.folder, state.stored, highlights
        self.files_of = lambda name: [state.folder.located(file.name) for file in state.stored.parts[name]]
        self.state: BlockedState
        super().__init__(summary, lambda: table("stations"), lambda: table("observations"), state)

    def prepare_update(self) -> None:
        """The workers have the observations and the factors."""

    @property
    def station_tables(self) -> Tables:
        return self.state.bare.stated

    def stated_observations(self) -> Iterator[Observations]:
        return (Portion.of(self.folder.read(file)).observations for file in self.stored.portions)

    @property
    def highlights(self) -> tuple[pa.Table, pa.Table]:
        own = self._highlights
        return (own["stations"], own["observations"]) if own else super().highlights


@save.register
def _save(result: BlockedResult, path: Path, overwrite: bool) -> None:
    check_destination(path, overwrite)
    stored = result.stored
    with new_folder(path, overwrite) as draft:
        target = Folder(draft).make()
        for file in stored.files():
            target.adopt(file, result.folder)
        names = {
            "stations": stored.stations.name,
            "estimate": stored.estimate.name,
            "shelves": [file.name for file in stored.portions],
            "factors": [file.name for file in stored.factors],
            "priors": [(block, file.name) for block, file in stored.priors],
            "parts": {table: [file.name for file in own] for table, own in stored.parts.items()},
        }
        seals = dict(stored.files())
        history = {"history": write_history(result.history, draft, seals, {})} if result.history else {}
        write_manifest(draft, result.summary, seals, result.state.bare, {"blocks": names, **history})


def load_blocks(path: Path, manifest: Manifest) -> BlockedResult:
    def file(name: str) -> File:
        return File(name, manifest.seals[name])

    names, folder = manifest.content["blocks"], LoadedFolder(path.resolve(), manifest.seals)
    stored = Stored(
        file(names["stations"]),
        file(names["estimate"]),
        [*map(file, names["shelves"])],
        [*map(file, names["factors"])],
        [(block, file(name)) for block, name in names["priors"]],
        {table: [*map(file, names["parts"][table])] for table in TABLES},
    )
    none = Portion.of(folder.read(stored.portions[0]), slice(0)).take(np.zeros(0, np.int32))
    tables = Tables(restored_table(Stations, folder.read(stored.stations)), none.observations, none.covariances)
    priors = tuple(Prior.from_bundle(folder.bundle(file)) for _, file in stored.priors)
    bare = manifest.problem(tables, priors, folder.read(stored.estimate))
    return BlockedResult(manifest.summary, BlockedState(manifest.summary, folder, stored, bare, None))


class BlockedState(State):
    """The nodes' factors, end to end, are a factor of the whole. Each part of the state is gathered on first use."""

    def __init__(
        self, summary: Summary, folder: Folder, stored: Stored, bare: Problem, workspace: Workspace | None
    ) -> None:
        """`bare` has the stations and all decisions, but no observations: only what it states can be asked for."""
        self._summary, self.folder, self.stored, self.bare = summary, folder, stored, bare
        self._workspace = workspace  # its files last as long as this does

    @cached_property
    def _gathered(self) -> tuple[Problem, list[Ints]]:
        portions = [Portion.of(self.folder.read(file)) for file in self.stored.portions]
        problem = replace(self.bare, stated=Portion.merged(portions).within(self.bare.stated))
        return problem, [np.array(portion.rows) for portion in portions]

    @property
    def problem(self) -> Problem:
        return self._gathered[0]

    @cached_property
    def estimate(self) -> Estimate:
        arrays = self.folder.read(self.stored.estimate)
        return Estimate(arrays["xyz"], arrays["extra"])

    @property
    def linearised_at(self) -> Estimate:
        return self.estimate  # no node's axes differ from those here by more than 5e-7

    def _node(self, number: int) -> Reduction:
        return Reduction.read(self.folder, self.stored.factors[number])

    @cached_property
    def _first_columns(self) -> Ints:
        return starts(np.array([self._node(number).factor.inner for number in range(len(self.stored.factors))]))

    @cached_property
    def columns(self) -> Columns:
        set_of, first = direction_sets(self.tables.observations)
        station, extra = np.full(self.estimate.xyz.shape, -1, np.int32), np.full(len(first), -1, np.int32)
        for number, node in enumerate(tree(len(self.stored.portions))):
            own, offset = self._node(number), self._first_columns[number]
            rows, axes = np.nonzero((own.columns.station >= 0) & (own.columns.station < own.factor.inner))
            station[own.stations[rows], axes] = offset + own.columns.station[rows, axes]
            if not node.children:
                sets = np.setdiff1d(set_of[self._gathered[1][node.low]], -1)
                extra[sets] = np.where(own.columns.extra < 0, -1, offset + own.columns.extra)
        return Columns(station, extra, int(self._first_columns[-1]))

    def _factor(self, numbers: list[int]) -> tuple[Factor, Ints]:
        """Of some nodes with all their ancestors, and the network's column for each of its own."""
        nodes, first = [self._node(number) for number in numbers], self._first_columns
        inner = [np.arange(first[number], first[number + 1]) for number in numbers]
        kept = np.concatenate(inner)
        outer = (self.columns.station[node.boundary][node.free] for node in nodes)
        places: list[Any] = [np.int32(np.searchsorted(kept, np.r_[own])) for own in zip(inner, outer, strict=True)]
        return joined([node.factor for node in nodes], places), kept

    @cached_property
    def base(self) -> Base:
        factor, kept = self._factor(list(range(len(self.stored.factors))))
        arrays = {**factor.supernodes._asdict(), "values": factor.values, "step": np.zeros(len(kept))}
        arrays["vtpv_and_condition"] = np.array([self._summary.vtpv, self._summary.condition])
        return Base(Bundle(lambda: arrays))

    def covariance(self, columns: Ints) -> Floats:
        """From the factors of the blocks that have these columns, and of the nodes above those."""
        chosen = set((np.searchsorted(self._first_columns, columns, "right") - 1).tolist())
        nodes = tree(len(self.stored.portions))
        factor, kept = self._factor(sorted(with_ancestors(nodes, chosen | {len(nodes) - 1})))
        return inverse_block(factor, np.searchsorted(kept, columns))
