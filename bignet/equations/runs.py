"""Runs of observations of one type: what they would be at an estimate, and their rows of the design matrix."""

from typing import NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints, in_parallel, kernel
from bignet.equations.problem import Problem
from bignet.equations.systematic import distorted_partials, length_coefficients
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.linalg.block_rows import BlockRows
from bignet.linalg.indexing import group_by, search
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.clusters import Rows
from bignet.network.kinds import KINDS, Kind
from bignet.network.tables import Tables

_LONGEST_RUN = 1 << 14  # so that its partials stay in the processor's cache


class Run(NamedTuple):
    """All that does not change between iterations."""

    kind: Kind
    members: Ints
    ends: Ints
    sight: Floats
    observed: Floats  # metres or radians
    block: Ints
    row: Ints
    extras: Ints  # the set of a direction; otherwise the systematic parameters, if any apply


class Computed(NamedTuple):
    """In metres and radians."""

    values: Floats  # observations × components
    by_station: Floats  # the partials by each end's east, north and up
    by_extra: Floats  # those by the run's `extras`


def split_into_runs(problem: Problem, unknowns: Unknowns, rows: Rows) -> list[Run]:
    observations = problem.tables.observations
    default_sight = [0.0, 0.0, problem.options.refraction]

    def run_of(members: Ints) -> Run:
        kind = KINDS[observations.kind[members[0]]]
        sight, observed = observations.sight.take(members, 0), observations.values.take(members, 0)[:, : kind.size]
        sets, parameters = np.split(unknowns.extras(members), [1], axis=1)
        extras = sets if kind.name == "direction" else parameters if (parameters >= 0).any() else parameters[:, :0]
        return Run(
            kind,
            members,
            np.ascontiguousarray(observations.ends.take(members, 0)[:, : kind.ends]),
            np.where(np.isnan(sight), default_sight, sight),
            np.radians(observed) if kind.angular else np.ascontiguousarray(observed),
            rows.cluster[members],
            rows.first_row[members],
            np.ascontiguousarray(extras),
        )

    start, by_kind = group_by(observations.kind[rows.order], len(KINDS), rows.order)
    of_each_kind = np.split(by_kind, start[1:-1])
    pieces = [own[at : at + _LONGEST_RUN] for own in of_each_kind for at in range(0, len(own), _LONGEST_RUN)]
    return in_parallel(run_of, pieces)


def compute(run: Run, tables: Tables, geometry: Geometry, ends: Ints, extra: Floats) -> Computed:
    """f(x) + B e, for the model f and the values e of the run's `extras`. `ends` are rows of `geometry`."""
    model = MODELS[run.kind.name]
    values, by_station = model(tables.space, geometry, ends, run.sight)
    slots = extra.shape[1]
    if run.kind.name == "direction" or not slots:  # a direction is an azimuth less its set's orientation
        by_extra = np.full((*values.shape, slots), -1 / ARCSECONDS_PER_RADIAN)
    elif run.kind.angular:  # the model is linear in refraction, so one more unit of it gives the partials
        bent, bent_by_station = model(tables.space, geometry, ends, run.sight + np.array([0.0, 0.0, 1.0]))
        by_extra = np.repeat((bent - values)[:, :, None], slots, 2)
        by_station += (bent_by_station - by_station) * extra.sum(1)[:, None, None, None]
    else:
        by_extra, by_station = length_coefficients(values, slots), distorted_partials(by_station, extra)
    return Computed(values + np.einsum("nck,nk->nc", by_extra, extra), by_station, by_extra)


@kernel
def write_rows(
    by_station: Floats, by_extra: Floats, misclosure: Floats, unit: Floats, ends: Ints, station_column: Ints,
    extra_column: Ints, block: Ints, row: Ints, design: BlockRows, vector: Floats, degenerate: Flags,
) -> None:  # fmt: skip
    """Each observation's partials go into `design` and its misclosure into `vector`, all times its `unit`."""
    components = by_station.shape[1]
    for i in range(len(ends)):
        b = block[i]
        height = design.row_start[b + 1] - design.row_start[b]
        columns = design.columns[design.column_start[b] : design.column_start[b + 1]]
        values = design.values[design.value_start[b] + row[i] - design.row_start[b] :]
        degenerate[i] = not np.isfinite(by_station[i, 0, 0, 0])
        for component in range(components):
            vector[row[i] + component] = unit[i] * misclosure[i, component]
        for end in range(ends.shape[1]):
            place = -1
            for axis in range(3):
                column = station_column[ends[i, end], axis]
                if column >= 0:  # a station's columns are adjacent, so only its first is sought
                    place = search(columns, 0, len(columns), column) if place < 0 else place + 1
                    for component in range(components):
                        values[place * height + component] = unit[i] * by_station[i, component, end, axis]
        for slot in range(extra_column.shape[1]):
            if extra_column[i, slot] >= 0:
                place = search(columns, 0, len(columns), extra_column[i, slot])
                for component in range(components):
                    values[place * height + component] = unit[i] * by_extra[i, component, slot]
