"""The equations of a whole network: the whitened rows of its observations, and the terms of its priors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bignet._jit import Floats, Ints, in_parallel
from bignet.equations.layout import Layout, Ranking, find_links, order_nodes
from bignet.equations.moving import Moving
from bignet.equations.prior import PriorTerms
from bignet.equations.problem import Problem
from bignet.equations.rows import Request, WhitenedRows
from bignet.equations.runs import Run
from bignet.equations.unknowns import Columns, Unknowns, spread_step
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.space import Plane
from bignet.linalg.backend import Backend
from bignet.linalg.graphs.connection import connected
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.clusters import find_clusters
from bignet.network.tables import Tables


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


class Equations(WhitenedRows):
    """Those of all the observations in use, and of the priors."""

    def __init__(self, problem: Problem, unknowns: Unknowns, order: Ints | Backend, last: Ints | None = None) -> None:
        """`order` is that of the nodes, or the backend to find one that ends with the nodes in `last`."""
        tables = problem.tables
        used = np.flatnonzero(tables.observations.enabled)
        self.moving = Moving.of(problem, unknowns, used)

        # Which unknowns each cluster depends on decides their order, and that the place of every block.
        clusters, cluster = find_clusters(tables.covariances, tables.observations.enabled)
        links = find_links(problem, unknowns, used, cluster, clusters)
        self.order = order_nodes(links, unknowns, order, last) if isinstance(order, Backend) else order
        layout = Layout(links, Ranking.of(self.order, unknowns.node_size))
        del links
        super().__init__(problem, unknowns, Columns.of(unknowns, self.order), layout, used, cluster)
        self.prior_terms: list[PriorTerms] = []
        self.extra = np.zeros(len(self.columns.extra))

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
        self.extra, space, columns = extra, self.tables.space, self.columns
        request = Request.at(space, geometry, extra, columns, self.moving)
        softened = self.fill(request._replace(soften=soften, offsets=offsets))
        rates = request.moved and request.moved.stations
        self.prior_terms = [
            PriorTerms(prior, space, geometry, columns.station, columns.count, rates) for prior in self.problem.priors
        ]
        return softened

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
        residual = self.row_residuals(step)
        squares = float(np.einsum("i,i", residual, residual))
        return residual, squares + sum(terms.vtpv(step) for terms in self.prior_terms)

    def result_rows(self) -> Ints:
        """For each row here, its place among the scalar observations in input order."""
        return self.rows.places(self.tables.observations)[0]
