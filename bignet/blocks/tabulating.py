"""Writing the tables of a result in blocks, in parts."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bignet._errors import counted
from bignet._jit import Flags, Floats, Ints
from bignet._progress import Phases
from bignet.blocks.block import Block
from bignet.blocks.coordinator import Coordinator
from bignet.blocks.figures import block_figures, boundary_covariances
from bignet.blocks.folder import TABLES, File, Folder
from bignet.blocks.system import Settled
from bignet.equations.excerpt import predicted_residuals
from bignet.equations.unknowns import Columns
from bignet.equations.whitened import Estimate
from bignet.geodesy.local_axes import frames_at
from bignet.quality.row_figures import RowStatistics
from bignet.results.observation_table import count_outliers, observation_table
from bignet.results.station_table import coordinate_columns, precision_columns, station_table, with_shifts
from bignet.results.summary import Summary
from bignet.results.tabulating import set_aside_rows
from bignet.results.user_terms import UserTerms

_PART_ROWS = 1 << 18  # stations, or observations of up to three rows each
_HIGHLIGHTS = 5


class Tabulated(NamedTuple):
    parts: dict[str, list[File]]
    highlights: dict[str, pa.Table]  # the weakest stations and the worst residuals of each block
    outliers: int


class _BlockTables(NamedTuple):
    files: dict[str, str]
    highlights: dict[str, pa.Table]
    outliers: int


def tabulate_blocks(
    job: Coordinator, solved: Settled, summary: Summary, wanted: set[int], moved: Floats | None, phases: Phases
) -> Tabulated:
    """Only the blocks among the `wanted` nodes get precision and tests."""
    layout, folder, files, xyz = job.layout, job.folder, solved.files, solved.estimate.xyz
    with phases("selected_inverse", "Computing the precision of the junctions"):
        known = boundary_covariances(job, files, wanted)

    with phases("statistics", f"Testing every observation of {counted(len(wanted & set(layout.leaves)), 'block')}"):
        home = np.empty(len(xyz), np.int32)  # the block that writes each station's row
        for node in sorted(layout.leaves, key=wanted.__contains__):
            home[layout.stations[node]] = node
        tasks, terms = [], UserTerms.of(job.problem)
        for node, block in job.blocks.items():
            rows = layout.stations[node]
            own_moved, solution = (
                None if moved is None else moved[rows],
                (files[node], known.get(node), solved.places[node]),
            )
            own = job.local(node, solved.estimate), home[rows] == node, own_moved, summary, terms.take(rows)
            tasks.append((block, solution if node in wanted else None, *own))
        blocks = job.cluster.run(_tabulate_block, tasks)
    folder.remove(*known.values())

    with phases("write", "Writing the tables"):
        parts = {}
        for table, count in zip(TABLES, (len(xyz), len(job.outline)), strict=True):
            sources = [block.files[table] for block in blocks]
            numbers = range(max(-(-count // _PART_ROWS), 1))
            parts[table] = job.cluster.run(_write_part, [(folder, table, sources, number) for number in numbers])
            folder.remove(*sources)
    highlights = {table: pa.concat_tables(block.highlights[table] for block in blocks) for table in TABLES}
    return Tabulated(parts, highlights, sum(block.outliers for block in blocks))


def _tabulate_block(
    block: Block, solved: tuple[File, File | None, Floats] | None, estimate: Estimate, home: Flags,
    moved: Floats | None, summary: Summary, terms: UserTerms,
) -> _BlockTables:  # fmt: skip
    opened = block.open()
    tables, unknowns, xyz = opened.problem.tables, opened.unknowns, estimate.xyz
    if solved:
        rows, covariance, axes = block_figures(block, opened, *solved)
        covariance[unknowns.free[:, :, None] & unknowns.free[:, None]] *= summary.precision_scale**2
        if len(aside := set_aside_rows(opened.problem)):
            columns = Columns.of(unknowns, np.flatnonzero(unknowns.node_size))
            residual = predicted_residuals(opened.problem, unknowns, columns, estimate, aside)[0]
            rows.residual[tables.observations.scalar_rows(aside)] = residual
    else:
        rows = RowStatistics.allocate(int(tables.observations.size.sum()), gaps=True)
        covariance, axes = np.full((len(xyz), 3, 3), np.nan), frames_at(block.space, xyz)
    coordinates = coordinate_columns(block.space, tables.stations, unknowns.observed, xyz)
    precision = precision_columns(block.space, covariance, axes, ~unknowns.observed & ~tables.stations.held)
    stations = station_table(tables.stations, unknowns.observed, coordinates, precision, terms)
    stations = (stations if moved is None else with_shifts(stations, moved)).filter(home)
    observations = observation_table(tables, opened.problem.stated.observations, rows, summary, opened.problem.flagged)

    def largest(table: pa.Table, *names: str) -> pa.Table:
        sizes = (np.nan_to_num(abs(table[name].to_numpy()), nan=-1) for name in names)
        places = np.unique([np.argsort(-size, kind="stable")[:_HIGHLIGHTS] for size in sizes])
        return pa.concat_tables([table[:0], *(table[k : k + 1] for k in places)]).combine_chunks()

    def written(table: pa.Table, row: Ints) -> str:
        return block.folder.write_rows(table.append_column("row", pa.array(row)))

    scalar_rows = np.repeat(opened.rows, tables.observations.size)
    return _BlockTables(
        {"stations": written(stations, opened.stations[home]), "observations": written(observations, scalar_rows)},
        {"stations": largest(stations, "ellipse_major", "sd_u"), "observations": largest(observations, "w")},
        count_outliers(observations),
    )


def _write_part(folder: Folder, table: str, sources: list[str], number: int) -> File:
    """Each block's rows are sorted, so a part reads one stretch of each."""
    pieces = []
    for rows in map(folder.read_rows, sources):
        bounds = [number * _PART_ROWS, (number + 1) * _PART_ROWS]
        start, stop = sum((np.searchsorted(chunk.to_numpy(), bounds) for chunk in rows["row"].chunks), np.zeros(2, int))
        pieces.append(rows[start:stop].take(np.arange(stop - start)))  # a copy, so that the file is let go
    whole = pa.concat_tables(pieces)
    return folder.write_part(
        table, number, whole.drop_columns("row").take(np.argsort(whole["row"].to_numpy(), kind="stable"))
    )
