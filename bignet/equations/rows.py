"""Observation equations, as whitened block rows.

At an estimate, observations l with covariance R Rᵀ have the computed values f and the partials J. A step z leaves the
whitened residuals A z − b, where A = R⁻¹J is the `design` and b = R⁻¹(l − f) the `misclosure`.
"""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from bignet._errors import SingularError, bad_input, some
from bignet._jit import Floats, Ints, in_parallel, side_by_side
from bignet.equations.layout import Layout
from bignet.equations.moving import Moved, Moving
from bignet.equations.problem import Problem
from bignet.equations.runs import Computed, Run, Stretch, compute, split_into_stretches, write_rows
from bignet.equations.unknowns import Columns, Unknowns
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN, wrap
from bignet.geodesy.space import Space
from bignet.linalg.block_rows import BlockRows, Whitening, factor_blocks
from bignet.models.geometry import Geometry
from bignet.network.clusters import Rows

_GROSS_RADIANS = 0.1


class Request(NamedTuple):
    """What one linearisation is asked for."""

    geometry: Geometry
    moved: Moved | None  # where the stations were when they were observed, if they move
    extra: Floats  # with a zero at the end, for the index -1
    extra_column: Ints  # likewise with -1
    soften: bool = False
    offsets: Floats | None = None

    @classmethod
    def at(cls, space: Space, geometry: Geometry, extra: Floats, columns: Columns, moving: Moving | None) -> "Request":
        moved = moving.at(space, geometry, extra, columns) if moving else None
        return cls(geometry, moved, np.append(extra, 0.0), np.append(columns.extra, np.int32(-1)))


class _Filled(NamedTuple):
    degenerate: Ints  # the observations that have no partials
    softened: bool


class WhitenedRows:
    """One dense block of rows for each cluster. Before whitening, rows are in metres or arcseconds, as sigmas are."""

    def __init__(
        self, problem: Problem, unknowns: Unknowns, columns: Columns, layout: Layout, used: Ints, cluster: Ints
    ) -> None:
        """Of the `used` observations, each in its `cluster` of the `layout`."""
        self.problem, self.unknowns, self.tables, self.columns = problem, unknowns, problem.tables, columns
        blocks = len(layout.block_of_cluster)
        self.rows = rows = Rows(self.tables.observations, used, layout.block_of_cluster.take(cluster), blocks)
        parts = (
            partial(split_into_stretches, problem, unknowns, rows),
            self._factor_covariances,
            partial(layout.design, rows.start),
        )
        self._stretches: list[Stretch]
        self.whitening: Whitening
        self.design: BlockRows
        self._stretches, self.whitening, self.design = side_by_side(len(used), *parts)
        # An observation that shares its block writes only some of its row, and velocities' partials are added up.
        self._needs_clearing = len(used) > cluster.max(initial=-1) + 1 or unknowns.velocities is not None
        self.misclosure = np.empty(self.rows.start[-1])

    def _factor_covariances(self) -> Whitening:
        observations = self.tables.observations
        whitening, definite = factor_blocks(self.rows.covariance(observations, self.tables.covariances))
        if not definite.all():
            names = observations.ids.filter(self.rows.cluster == definite.argmin()).to_pylist()
            raise bad_input("covariances", f"the joint covariance of {some(names)} is not positive definite")
        return whitening

    def fill(self, request: Request) -> bool:
        """Fill `design`, and `misclosure` with observed less computed. True if some angles were softened."""

        def fill_stretch(stretch: Stretch) -> list[_Filled]:
            design, blocks = self.design, stretch.blocks
            if self._needs_clearing:
                design.values[design.value_start[blocks.start] : design.value_start[blocks.stop]] = 0.0
            filled = [self._fill_run(run, request) for run in stretch.runs]
            self.whitening.apply(design, self.misclosure, blocks)
            return filled

        filled = list(chain.from_iterable(in_parallel(fill_stretch, self._stretches)))
        if any(len(each.degenerate) for each in filled):
            raise self._degenerate(np.sort(np.concatenate([each.degenerate for each in filled])))
        return any(each.softened for each in filled)

    def _fill_run(self, run: Run, request: Request) -> _Filled:
        """Write J and l − f for one run, in the unit of each sigma."""
        moved, extra = request.moved, request.extra.take(run.extras)
        if moved:
            computed = moved.compute(run, self.tables, extra)
        else:
            computed = compute(run, self.tables, request.geometry, run.ends, extra)

        misclosure, unit, softened = run.observed - computed.values, np.ones(len(run.members)), False
        if run.kind.angular:
            misclosure, unit = wrap(misclosure), unit * ARCSECONDS_PER_RADIAN
            softened = request.soften and self._soften(run, misclosure, unit)
        if request.offsets is not None:
            request.offsets[run.members] = _metres_off(run, computed, misclosure)

        degenerate = np.zeros(len(run.members), np.bool_)
        write_rows(
            computed.by_station, computed.by_extra, misclosure, unit, run.ends, self.columns.station,
            request.extra_column.take(run.extras), run.block, run.row, self.design, self.misclosure, degenerate,
        )  # fmt: skip
        if moved and self.unknowns.velocities:
            moved.add_partials(run, computed, unit, self.design)
        return _Filled(run.members[degenerate], softened)

    def _soften(self, run: Run, misclosure: Floats, unit: Floats) -> bool:
        """Change the `unit` of the angles that are far off, so that each counts as if its sigma were 0.01 radians.

        A known blunder has lost its weight already, and will stay far off.
        """
        is_gross = abs(misclosure[:, 0]) > _GROSS_RADIANS
        is_gross[is_gross] = ~np.isin(run.members[is_gross], list(self.problem.flagged))
        unit[is_gross] = self.tables.observations.sigma[run.members[is_gross]] / _GROSS_RADIANS**2
        return bool(is_gross.any())

    def row_residuals(self, step: Floats) -> Floats:
        """Whitened, after a step."""
        residual = self.design.times(step)
        residual -= self.misclosure
        return residual

    def _degenerate(self, rows: Ints) -> SingularError:
        ends = self.tables.observations.ends[rows]
        stations = self.tables.stations.names(np.unique(ends[ends >= 0]))
        observations = self.tables.observations.ids.take(rows).to_pylist()
        return SingularError(
            f"observations {some(observations)} join stations that coincide, or stand one above the other, so the line "
            f"has no direction: {some(stations)}. Give better approximate coordinates, or switch them off.",
            stations,
            observations,
        )


def _metres_off(run: Run, computed: Computed, misclosure: Floats) -> Floats:
    """How far each target is from fitting its observation."""
    size = np.sqrt(misclosure**2 @ np.ones(run.kind.size))
    if not run.kind.angular:
        return size
    radians_a_metre = np.sqrt(computed.by_station[:, 0, -1] ** 2 @ np.ones(3))
    return size / radians_a_metre
