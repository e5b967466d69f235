"""Runs of observations of one type: what they would be at an estimate, and their rows of the design matrix."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bignet._intrinsics import AHEAD, prefetch
from bignet._jit import Flags, Floats, Ints, in_parallel, kernel
from bignet.equations.problem import Problem
from bignet.equations.systematic import distorted_partials, length_coefficients
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.linalg.block_rows import BlockRows
from bignet.linalg.indexing import group_by, owners, search
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.clusters import Rows
from bignet.network.kinds import KINDS, Kind
from bignet.network.tables import Tables, is_blank

_STRETCH = 1 << 15  # observations, so that their partials and their blocks stay in the processor's cache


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


class Stretch(NamedTuple):
    """Adjacent blocks of the design, and a run for each type of observation in them."""

    blocks: range
    runs: list[Run]


def split_into_stretches(problem: Problem, unknowns: Unknowns, rows: Rows) -> list[Stretch]:
    observations, refraction = problem.tables.observations, problem.options.refraction
    # Where no observation has heights or a refraction of its own, one array serves all runs.
    shared_sight = observations.sights(rows.order[:_STRETCH], refraction) if is_blank(observations.sight) else None

    def sight_of(members: Ints) -> Floats:
        if shared_sight is not None and len(members) <= len(shared_sight):
            return shared_sight[: len(members)]
        return observations.sights(members, refraction)

    def run_of(kind: Kind, members: Ints, block: Ints, row: Ints) -> Run:
        observed = observations.values.take(members, 0)[:, : kind.size]
        if kind.name == "direction":
            extras = unknowns.set_of.take(members)[:, None]
        else:
            extras = unknowns.parameters_of(members)
            extras = extras if (extras >= 0).any() else extras[:, :0]
        return Run(
            kind,
            members,
            np.ascontiguousarray(observations.ends.take(members, 0)[:, : kind.ends]),
            sight_of(members),
            np.radians(observed) if kind.angular else np.ascontiguousarray(observed),
            block,
            row,
            np.ascontiguousarray(extras),
        )

    def stretch_of(blocks: range) -> Stretch:
        member_start = rows.member_start[blocks.start : blocks.stop + 1]
        span = slice(member_start[0], member_start[-1])
        members, row, block = rows.order[span], rows.member_row[span], blocks.start + owners(member_start)
        start, by_kind = group_by(observations.kind.take(members), len(KINDS))
        chosen = {code: by_kind[start[code] : start[code + 1]] for code in np.flatnonzero(np.diff(start)).tolist()}
        runs = [run_of(KINDS[code], members[own], block[own], row[own]) for code, own in chosen.items()]
        return Stretch(blocks, runs)

    cuts = np.searchsorted(rows.member_start, np.r_[0 : len(rows.order) : _STRETCH, len(rows.order)])
    return in_parallel(stretch_of, [range(*span) for span in pairwise(np.unique(cuts).tolist())])


def compute(run: Run, tables: Tables, geometry: Geometry, ends: Ints, extra: Floats) -> Computed:
    """f(x) + B e, for the model f and the values e of the run's `extras`. `ends` are rows of `geometry`."""
    model = MODELS[run.kind.name]
    values, by_station = model(tables.space, geometry, ends, run.sight)
    slots = extra.shape[1]
    if not slots:
        return Computed(values, by_station, np.empty((*values.shape, 0)))
    if run.kind.name == "direction":  # an azimuth less its set's orientation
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
        for end in range(ends.shape[1]):
            prefetch(station_column, ends[min(i + AHEAD, len(ends) - 1), end])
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
