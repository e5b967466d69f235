"""The observation equations of a network, as whitened block rows.

At an estimate, observations l with covariance R Rᵀ have the computed values f and the partials J. A step z leaves the
whitened residuals A z − b, where A = R⁻¹J is the `design` and b = R⁻¹(l − f) the `misclosure`.
"""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from bignet._errors import SingularError, bad_input, some
from bignet._jit import Floats, Ints, in_parallel, side_by_side
from bignet.equations.layout import Layout, find_links, order_nodes
from bignet.equations.moving import Moved, Moving
from bignet.equations.prior import PriorTerms
from bignet.equations.problem import Problem
from bignet.equations.runs import Computed, Run, Stretch, compute, split_into_stretches, write_rows
from bignet.equations.unknowns import Columns, Unknowns, spread_step
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN, wrap
from bignet.geodesy.space import Plane
from bignet.linalg.backend import Backend
from bignet.linalg.block_rows import BlockRows, Whitening, factor_blocks
from bignet.linalg.graphs.connection import connected
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.clusters import Rows, find_clusters
from bignet.network.tables import Tables

_GROSS_RADIANS = 0.1


class Estimate(NamedTuple):
    """Values of the unknowns: Cartesian coordinates, then orientations in arcseconds, parameters and velocities."""

    xyz: Floats
    extra: Floats


def flat_copy(tables: Tables, geometry: Geometry) -> Floats:
    """Plane coordinates for each connected part, on the horizon of its first station."""
    part = connected(len(geometry.xyz), tables.observations.ends[tables.observations.enabled])[1]
    first = np.unique(part, return_index=True)[1][part]
    flat = np.einsum("nij,nj->ni", geometry.axes[first], geometry.xyz - geometry.xyz[first])
    flat[:, 2] = geometry.geodetic[:, 2]
    return flat


class _Request(NamedTuple):
    """What one linearisation is asked for."""

    geometry: Geometry
    moved: Moved | None  # where the stations were when they were observed, if they move
    extra: Floats  # with a zero at the end, for the index -1
    extra_column: Ints  # likewise with -1
    soften: bool
    offsets: Floats | None


class _Filled(NamedTuple):
    degenerate: Ints  # the observations that have no partials
    softened: bool


class Equations:
    """One dense block of rows for each cluster. Before whitening, rows are in metres or arcseconds, as sigmas are."""

    def __init__(self, problem: Problem, unknowns: Unknowns, order: Ints | Backend, last: Ints | None = None) -> None:
        """`order` is that of the nodes, or the backend to find one that ends with the nodes in `last`."""
        self.problem, self.unknowns, self.tables = problem, unknowns, problem.tables
        observations = self.tables.observations
        used = np.flatnonzero(observations.enabled)
        self.moving = Moving.of(problem, unknowns, used)

        # Which unknowns each cluster depends on decides their order, and that the place of every block.
        clusters, cluster = find_clusters(self.tables.covariances, observations.enabled)
        links = find_links(problem, unknowns, used, cluster, clusters)
        self.order = order_nodes(links, unknowns, order, last) if isinstance(order, Backend) else order
        self.columns = Columns.of(unknowns, self.order)
        layout = Layout(links, self.order, unknowns.node_size)
        del links
        self.rows = rows = Rows(observations, used, layout.block_of_cluster.take(cluster), len(layout.block_of_cluster))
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
        self._needs_clearing = len(used) > clusters or unknowns.velocities is not None

        # `linearise` fills these and the design.
        self.misclosure = np.empty(self.rows.start[-1])
        self.prior_terms: list[PriorTerms] = []
        self.extra = np.zeros(len(self.columns.extra))

    def _factor_covariances(self) -> Whitening:
        observations = self.tables.observations
        whitening, definite = factor_blocks(self.rows.covariance(observations, self.tables.covariances))
        if not definite.all():
            names = observations.ids.filter(self.rows.cluster == definite.argmin()).to_pylist()
            raise bad_input("covariances", f"the joint covariance of {some(names)} is not positive definite")
        return whitening

    def first_estimate(self, geometry: Geometry) -> Estimate:
        """An orientation is a mean on the circle, which no wrapping upsets. Long sights count most."""

        def offsets(run: Run) -> Floats:
            turned = MODELS["direction"](self.tables.space, geometry, run.ends, run.sight)[0] - run.observed
            length = np.linalg.norm(geometry.xyz[run.ends[:, 1]] - geometry.xyz[run.ends[:, 0]], axis=1)
            return np.nan_to_num(length * np.exp(1j * turned[:, 0]))

        runs = [run for stretch in self._stretches for run in stretch.runs if run.kind.name == "direction"]
        total = np.zeros(len(self.columns.extra), np.complex128)
        for run, offset in zip(runs, in_parallel(offsets, runs), strict=True):
            np.add.at(total, run.extras[:, 0], offset)
        return Estimate(geometry.xyz, np.angle(total) * ARCSECONDS_PER_RADIAN)

    def linearise(self, geometry: Geometry, extra: Floats, soften: bool = False, offsets: Floats | None = None) -> bool:
        """Fill `design`, and `misclosure` with observed less computed.

        An angle that is far off says little about a good step, as on a line shorter than the error of its ends.
        `soften` takes most of the weight from those, and then the return value says whether there were any.
        `offsets` gets, for each observation, how many metres its target is from fitting it.
        """
        self.extra = extra
        moved = self.moving.at(self.tables.space, geometry, extra, self.columns) if self.moving else None
        extra_column = np.append(self.columns.extra, np.int32(-1))
        request = _Request(geometry, moved, np.append(extra, 0.0), extra_column, soften, offsets)

        def fill(stretch: Stretch) -> list[_Filled]:
            design, blocks = self.design, stretch.blocks
            if self._needs_clearing:
                design.values[design.value_start[blocks.start] : design.value_start[blocks.stop]] = 0.0
            filled = [self._fill(run, request) for run in stretch.runs]
            self.whitening.apply(design, self.misclosure, blocks)
            return filled

        filled = list(chain.from_iterable(in_parallel(fill, self._stretches)))
        if any(len(each.degenerate) for each in filled):
            raise self._degenerate(np.sort(np.concatenate([each.degenerate for each in filled])))

        self.prior_terms = [
            PriorTerms(
                prior, self.tables.space, geometry, self.columns.station, self.columns.count, moved and moved.stations
            )
            for prior in self.problem.priors
        ]
        return any(each.softened for each in filled)

    def _fill(self, run: Run, request: _Request) -> _Filled:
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

    def linearise_flat(self, flat: Floats) -> None:
        """Fill `design` for a `flat_copy`."""
        tables, extra = self.tables, self.extra
        self.tables = replace(tables, space=Plane())
        try:
            self.linearise(Geometry.at(Plane(), flat, np.zeros_like(flat)), np.zeros(len(self.columns.extra)))
        finally:
            self.tables, self.extra = tables, extra

    def even_out(self) -> None:
        """Give every row of `design` the same weight."""
        rows, values = self.design.entry_rows(), self.design.values
        values /= np.sqrt(np.bincount(rows, values**2) + np.finfo(float).tiny)[rows]

    def longest_step(self, step: Floats) -> float:
        """The farthest that it moves a station along an axis, at any time at which that is observed."""
        moved = abs(spread_step(step, self.columns.station))
        if self.moving and self.unknowns.velocities:
            moved += abs(spread_step(step, self.unknowns.velocity_columns(self.columns))) * self.moving.longest_years
        return float(moved.max())

    @property
    def follows_model(self) -> bool:
        """Then even a baseline is not linear: the ground's motion depends on where its stations are."""
        return bool(self.moving and self.moving.motion.model)

    def settle(self) -> None:
        """Keep this linearisation, and free what another would need."""
        del self._stretches

    def residuals(self, step: Floats) -> tuple[Floats, float]:
        """The whitened residuals after a step, and the sum of squares with that of the priors."""
        residual = self.design.times(step)
        residual -= self.misclosure
        squares = float(np.einsum("i,i", residual, residual))
        return residual, squares + sum(terms.vtpv(step) for terms in self.prior_terms)

    def result_rows(self) -> Ints:
        """For each row here, its place among the scalar observations in input order."""
        return self.rows.places(self.tables.observations)[0]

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
