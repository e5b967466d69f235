"""Reading a request for an adjustment in blocks, and running it."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input
from bignet._jit import Ints
from bignet._notices import current
from bignet._progress import Phases
from bignet.adjustment.job import adjust_problem
from bignet.blocks.cluster import Cluster
from bignet.blocks.engine import InBlocks
from bignet.blocks.folder import Folder
from bignet.blocks.portions import OutlinedProblem, Portions
from bignet.blocks.working import check_options, working
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.formats.folder import parquet_network, split_inputs, station_labels
from bignet.geodesy.crs import System, coordinate_system
from bignet.inputs.gathering import gather_tables
from bignet.inputs.request import Request, as_the_input_asks
from bignet.inputs.streaming import apportion, stream
from bignet.motion.known import is_moving
from bignet.motion.setting import check_dates
from bignet.network.faults import Faults
from bignet.network.names import NameIndex
from bignet.network.parsing.batch import column_name
from bignet.network.selection import find_rows
from bignet.network.tables import Stations
from bignet.options.adjusting import Workers
from bignet.options.cleaning import Cleaning
from bignet.results.result import Result
from bignet.solving.start import check_values

_MOST_BLOCKS = 10_000


def adjust_in_blocks(request: Request, blocks: Any, workers: Workers, cleaning: Cleaning, phases: Phases) -> Result:
    is_count = isinstance(blocks, Integral) and not isinstance(blocks, bool)
    if not (1 <= cast(int, blocks) <= _MOST_BLOCKS if is_count else isinstance(blocks, str | Mapping)):
        raise bad_input("blocks", f"must be a number from 1 to {_MOST_BLOCKS:,}, or a column of the stations table")
    check_options(request.options, cleaning, bool(request.control.datum))
    with working(workers, int(blocks) if is_count else _MOST_BLOCKS, phases) as (cluster, workspace):
        with phases("read", "Reading the network"):
            problem, pieces = _streamed(request, cluster, workspace.folder) or _read_whole(request, workspace.folder)
            cleaning = as_the_input_asks(cleaning, problem)
            check_options(request.options, cleaning, bool(problem.stated.stations.datum.any()))
            part = None if is_count else _chosen_parts(request, blocks, problem.stated.stations)
        if isinstance(blocks, str):  # that column is not ignored after all
            current().withdraw(lambda notice: notice.text.startswith(f"The column {column_name(blocks)!r} of "))
        problem = replace(problem, stated=replace(problem.stated, notices=tuple(current())))
        count = int(blocks) if part is None else int(part.max()) + 1
        engine = InBlocks(pieces, cluster, workspace, phases, count, part)
        return adjust_problem(OutlinedProblem.of(problem, pieces.outline), engine, cleaning, phases)


def _paths(request: Request) -> list[Path] | None:
    """None if any input is in memory."""
    paths = [source for source in request.sources if isinstance(source, Path)]
    return paths if len(paths) == len(request.sources) else None


def _streamed(request: Request, cluster: Cluster, folder: Folder) -> tuple[Problem, Portions] | None:
    """Read by the workers. None if the input is more than one folder of Parquet, or must be seen whole."""
    if request.preparer.needs_whole_network:
        return None
    reading, faults = request.reading, Faults()
    networks, geoids = split_inputs(_paths(request) or [])
    if len(networks) != 1 or request.control.priors or set(reading.stated()) - {"crs", "geoid", "encoding"}:
        return None
    given = None if reading.crs is None else coordinate_system(str(reading.crs))
    found = parquet_network(networks[0], given, System(), faults)
    if not found or not (intake := stream(*found, faults, cluster, folder, reading.encoding, request.options.plan)):
        return None
    if is_moving(intake.tables):
        return None  # its dates must be checked
    if (geoids or reading.geoid) and np.isnan(intake.tables.stations.geodetic[:, 0]).any():
        return None  # the grid is read at approximate coordinates, which need the observations
    return request.problem(gather_tables([intake.tables, *geoids], reading, complete=True), ()), intake.portions


def _read_whole(request: Request, folder: Folder) -> tuple[Problem, Portions]:
    problem = request.read()
    check_dates(problem.stated, problem.options)
    if np.isnan(problem.stated.observations.values[:, 0]).any():  # which the outline would not show
        check_values(problem, Unknowns.of(problem))
    intake = apportion(problem.stated, folder)
    return replace(problem, stated=intake.tables), intake.portions


def _chosen_parts(request: Request, blocks: Any, stations: Stations) -> Ints:
    """A number for each station's label, or -1 where it has none."""
    if isinstance(blocks, Mapping):
        rows = find_rows(list(blocks), stations.ids, "station", "blocks")
        labels = pa.array([None if label is None else str(label) for label in blocks.values()], pa.string())
    elif (paths := _paths(request)) is None:
        raise bad_input("blocks", "a network in memory has no other columns; give a dict of each station's block")
    else:
        ids, labels = station_labels(paths, column_name(blocks), request.reading)
        rows = NameIndex(stations.ids).find(ids)
    encoded, part = labels.dictionary_encode(), np.full(len(stations), -1, np.int32)
    if not 1 <= len(encoded.dictionary) <= _MOST_BLOCKS:
        cause = f"it gives {len(encoded.dictionary):,} blocks, and there must be 1 to {_MOST_BLOCKS:,}"
        raise bad_input("blocks", cause)
    np.maximum.at(part, rows, encoded.indices.fill_null(-1).to_numpy())
    return part
