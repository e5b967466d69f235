"""The observation equations of a network, as whitened block rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bignet._errors import SingularError, bad_input, some
from bignet._jit import Flags, Floats, Ints, in_parallel, kernel
from bignet.equations.moving import Moving, add_velocity_partials
from bignet.equations.prior import PriorTerms
from bignet.equations.problem import Problem
from bignet.equations.systematic import distorted_partials, length_coefficients
from bignet.equations.unknowns import Columns, Unknowns, node_lists, order_nodes, order_with_velocities, spread_step
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN, wrap
from bignet.geodesy.space import Plane
from bignet.linalg.backend import Backend
from bignet.linalg.block_rows import BlockRows, factor_blocks
from bignet.linalg.graphs.connection import parts_joined
from bignet.linalg.indexing import group_by, inverse_permutation, search, spans, starts
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.clusters import Rows, find_clusters
from bignet.network.kinds import CODE, KINDS, Kind
from bignet.network.tables import Tables

_RUN = 1 << 14  # observations at a time, so that their partials stay in the processor's cache
_GROSS_RADIANS = 0.1


class _Run(NamedTuple):
    """Observations of one type, with all that does not change between iterations."""

    kind: Kind
    members: Ints
    ends: Ints
    sight: Floats
    observed: Floats  # metres or radians
    block: Ints
    row: Ints
    extras: Ints  # the set of a direction; otherwise the systematic parameters, if any apply


class Estimate(NamedTuple):
    """Values of the unknowns: Cartesian coordinates, then orientations in arcseconds, parameters and velocities."""

    xyz: Floats
    extra: Floats


def flat_copy(tables: Tables, geometry: Geometry) -> Floats:
    """Plane coordinates for each connected part, on the horizon of its first station."""
    part = parts_joined(len(geometry.xyz), tables.observations.ends[tables.observations.enabled])[1]
    first = np.unique(part, return_index=True)[1][part]
    flat = np.einsum("nij,nj->ni", geometry.axes[first], geometry.xyz - geometry.xyz[first])
    flat[:, 2] = geometry.geodetic[:, 2]
    return flat


def _of_stations(values: Ints, stations: Ints) -> Ints:
    """The rows of `values` side by side for each row of stations, and -1 for a station of -1."""
    stations = stations[:, (stations >= 0).any(0)]
    return np.pad(values, ((0, 1), (0, 0)), constant_values=-1)[stations].reshape(len(stations), 3 * stations.shape[1])


class Equations:
    """One block for each cluster, sorted by its first column so that neighbours in memory are neighbours on the ground.

    Rows are in the unit of their sigma before whitening: metres or arcseconds. Each pair of stations that a prior
    couples has a block without rows, which puts it in the pattern.
    """

    def __init__(self, problem: Problem, unknowns: Unknowns, order: Ints | Backend, last: Ints | None = None) -> None:
        self.problem, self.unknowns = problem, unknowns
        self.tables = tables = problem.tables
        self.prior_terms: list[PriorTerms] = []
        observations = tables.observations
        used = np.flatnonzero(observations.enabled)
        clusters, cluster = find_clusters(tables.covariances, observations.enabled)
        self.moving = Moving.of(problem, unknowns, used)
        extras = unknowns.extras(used)
        if unknowns.velocities:
            extras = np.column_stack([extras, _of_stations(unknowns.velocity_extras(), observations.ends[used])])
        nodes = np.column_stack([observations.ends[used], np.where(extras < 0, -1, extras + len(unknowns.free))])
        links = unknowns.links(nodes, cluster)
        for prior in problem.priors:
            own = unknowns.links(prior.pairs, np.arange(clusters, clusters + len(prior.pairs), dtype=np.int32))
            links, clusters = (np.r_[links[0], own[0]], np.r_[links[1], own[1]]), clusters + len(prior.pairs)
        if isinstance(order, Backend) and unknowns.velocities:
            order = order_with_velocities(links, clusters, unknowns, order)
        elif isinstance(order, Backend):
            order = order_nodes(links, clusters, unknowns.node_size, order, last)
        self.order = order
        self.columns = Columns.of(unknowns, self.order)

        rank = np.empty(len(unknowns.node_size), np.int32)
        rank[self.order] = np.arange(len(self.order))
        ranks, leading = rank[links[1]], np.full(clusters, len(self.order), np.int32)
        np.minimum.at(leading, links[0], ranks)
        block = inverse_permutation(group_by(leading, len(self.order) + 1)[1])
        self.rows = Rows(observations, used, block[cluster], clusters)

        start, nodes = node_lists(block[links[0]], ranks, clusters, len(self.order))
        size = unknowns.node_size[self.order]
        columns = spans(starts(size)[nodes], size[nodes])
        self.design = BlockRows.allocate(self.rows.start, starts(size[nodes])[start], columns, self.columns.count)
        self._has_gaps = len(used) > clusters - sum(len(prior.pairs) for prior in problem.priors)  # within clusters
        self.misclosure = np.empty(self.rows.start[-1])
        self.whitening, definite = factor_blocks(self.rows.covariance(observations, tables.covariances))
        if not definite.all():
            names = observations.ids.filter(self.rows.cluster == definite.argmin()).to_pylist()
            raise bad_input("covariances", f"the joint covariance of {some(names)} is not positive definite")

        start, by_kind = group_by(observations.kind[self.rows.order], len(KINDS), self.rows.order)
        pieces = [(k, at) for k in range(len(KINDS)) for at in range(start[k], start[k + 1], _RUN)]
        self._runs = in_parallel(lambda p: self._run(p[0], by_kind[p[1] : min(p[1] + _RUN, start[p[0] + 1])]), pieces)

    def _run(self, code: int, members: Ints) -> _Run:
        kind, observations = KINDS[code], self.tables.observations
        sight, observed = observations.sight.take(members, 0), observations.values.take(members, 0)[:, : kind.size]
        extras = self.unknowns.extras(members)
        extras = extras[:, :1] if code == CODE["direction"] else extras[:, 1 : None if (extras >= 0).any() else 1]
        return _Run(
            kind,
            members,
            np.ascontiguousarray(observations.ends.take(members, 0)[:, : kind.ends]),
            np.where(np.isnan(sight), [0.0, 0.0, self.problem.options.refraction], sight),
            np.radians(observed) if kind.angular else np.ascontiguousarray(observed),
            self.rows.cluster[members],
            self.rows.first_row[members],
            np.ascontiguousarray(extras),
        )

    def first_estimate(self, geometry: Geometry) -> Estimate:
        """An orientation is a mean on the circle, which no wrapping upsets. Long sights count most."""

        def offsets(run: _Run) -> Floats:
            turned = MODELS["direction"](self.tables.space, geometry, run.ends, run.sight)[0] - run.observed
            length = np.linalg.norm(geometry.xyz[run.ends[:, 1]] - geometry.xyz[run.ends[:, 0]], axis=1)
            return np.nan_to_num(length * np.exp(1j * turned[:, 0]))

        runs = [run for run in self._runs if run.kind.name == "direction"]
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
        extra, extra_column = np.append(extra, 0.0), np.append(self.columns.extra, np.int32(-1))

        moving, self.extra = self.moving, extra[:-1]
        moved = moving.at(self.tables.space, geometry, self.extra, self.columns) if moving else None

        def fill(run: _Run) -> tuple[Ints, bool]:
            seen = run._replace(ends=moved.visits_of(run.members, run.kind)) if moved else run
            computed, partials, coefficients = self._evaluate(
                seen, moved.geometry if moved else geometry, extra[run.extras]
            )
            if moved:
                computed, by_velocity = moved.with_velocities(run.kind, run.ends, seen.ends, computed, partials)
            misclosure, unit, softened = run.observed - computed, np.ones(len(computed)), False
            if run.kind.angular:
                misclosure, unit = wrap(misclosure), unit * ARCSECONDS_PER_RADIAN
                if softened := soften and bool((gross := abs(misclosure[:, 0]) > _GROSS_RADIANS).any()):
                    unit[gross] = self.tables.observations.sigma[run.members[gross]] / _GROSS_RADIANS**2
            if offsets is not None:
                slope = np.sqrt((partials[:, 0, -1] ** 2) @ np.ones(3)) if run.kind.angular else 1.0
                offsets[run.members] = np.sqrt(misclosure**2 @ np.ones(run.kind.size)) / slope
            degenerate = np.zeros(len(run.members), np.bool_)
            _scatter(
                partials, coefficients, misclosure, unit, run.ends, self.columns.station, extra_column[run.extras],
                run.block, run.row, self.design, self.misclosure, degenerate,
            )  # fmt: skip
            if moved and self.unknowns.velocities:
                add_velocity_partials(by_velocity, unit, run.ends, moved.columns, run.block, run.row, self.design)
            return run.members[degenerate], softened

        if self._has_gaps or self.unknowns.velocities:
            self.design.values.fill(0.0)
        outcomes = in_parallel(fill, self._runs)
        if any(len(degenerate) for degenerate, _ in outcomes):
            raise self._degenerate(np.sort(np.concatenate([degenerate for degenerate, _ in outcomes])))
        self.whitening.apply(self.design, self.misclosure)
        place = self.tables.space, geometry, self.columns.station, self.columns.count
        self.prior_terms = [PriorTerms(prior, *place) for prior in self.problem.priors]
        return any(softened for _, softened in outcomes)

    def linearise_flat(self, flat: Floats) -> None:
        """Fill `design` for a `flat_copy`."""
        tables = self.tables
        self.tables = replace(tables, space=Plane())
        try:
            self.linearise(Geometry.at(Plane(), flat, np.zeros_like(flat)), np.zeros(len(self.columns.extra)))
        finally:
            self.tables = tables

    def even_out(self) -> None:
        """Give every row of `design` the same weight."""
        rows, values = self.design.entry_rows(), self.design.values
        values /= np.sqrt(np.bincount(rows, values**2) + np.finfo(float).tiny)[rows]

    def _evaluate(self, run: _Run, geometry: Geometry, extra: Floats) -> tuple[Floats, Floats, Floats]:
        """Computed values, their partials by the stations, and their partials by the extra unknowns."""
        model = MODELS[run.kind.name]
        computed, partials = model(self.tables.space, geometry, run.ends, run.sight)
        if run.kind.name == "direction" or not extra.size:
            coefficients = np.full((*computed.shape, extra.shape[1]), -1 / ARCSECONDS_PER_RADIAN)
        elif run.kind.angular:  # refraction, in which the model is linear
            bent, bent_partials = model(self.tables.space, geometry, run.ends, run.sight + np.array([0.0, 0.0, 1.0]))
            coefficients = np.repeat((bent - computed)[:, :, None], extra.shape[1], 2)
            partials += (bent_partials - partials) * extra.sum(1)[:, None, None, None]
        else:
            coefficients, partials = length_coefficients(computed, extra.shape[1]), distorted_partials(partials, extra)
        return computed + np.einsum("nck,nk->nc", coefficients, extra), partials, coefficients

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
        del self._runs

    def residuals(self, step: Floats) -> tuple[Floats, float]:
        """The whitened residuals after a step, and the sum of squares with that of the priors."""
        residual = self.design.times(step) - self.misclosure
        return residual, float((residual * residual).sum()) + sum(terms.vtpv(step) for terms in self.prior_terms)

    def result_rows(self) -> Ints:
        """For each row here, its place among the scalar observations in input order."""
        size, order = self.tables.observations.size, self.rows.order
        return spans(starts(size)[order], size[order])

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


@kernel
def _scatter(
    partials: Floats, coefficients: Floats, misclosure: Floats, unit: Floats, ends: Ints, station_column: Ints,
    extra_column: Ints, block: Ints, row: Ints, design: BlockRows, vector: Floats, degenerate: Flags,
) -> None:  # fmt: skip
    for i in range(len(ends)):
        b = block[i]
        height = design.row_start[b + 1] - design.row_start[b]
        columns = design.columns[design.column_start[b] : design.column_start[b + 1]]
        values = design.values[design.value_start[b] + row[i] - design.row_start[b] :]
        degenerate[i] = not np.isfinite(partials[i, 0, 0, 0])
        for component in range(partials.shape[1]):
            vector[row[i] + component] = unit[i] * misclosure[i, component]
        for end in range(ends.shape[1]):
            place = -1
            for axis in range(3):
                column = station_column[ends[i, end], axis]
                if column >= 0:
                    place = search(columns, 0, len(columns), column) if place < 0 else place + 1
                    for component in range(partials.shape[1]):
                        values[place * height + component] = unit[i] * partials[i, component, end, axis]
        for slot in range(extra_column.shape[1]):
            if extra_column[i, slot] >= 0:
                place = search(columns, 0, len(columns), extra_column[i, slot])
                for component in range(partials.shape[1]):
                    values[place * height + component] = unit[i] * coefficients[i, component, slot]
