"""Some observations with their stated weights, linearised at a fit's solution, whether or not the fit used them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from bignet._jit import Floats, Ints
from bignet.decisions.record import BLUNDER_SEARCH, Decision
from bignet.decisions.weighing import sigma_factors
from bignet.equations.excerpt import cut_out, predicted_residuals
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import owners, spans, starts
from bignet.models.geometry import Geometry
from bignet.network.kinds import KINDS
from bignet.network.tables import Observations, Tables
from bignet.quality.misclosures import modelled
from bignet.solving.fit import Fit

_DIAGONAL = np.array([0, 3, 5])


def is_of_search(decision: Decision) -> bool:
    return decision.author == BLUNDER_SEARCH


@dataclass(frozen=True, eq=False)
class Evidence:
    """A vector has three scalars. Everything about a scalar is in units of its sigma."""

    # For each observation:
    rows: Ints  # in the network, sorted
    place: Ints  # in `observations`
    kind: Ints
    ends: Ints
    size: Ints
    factor: Floats  # by which the fit multiplied its sigma; infinite if it was set aside
    variance_factor: Floats  # of its group, which is part of its sigma
    length_m: Floats
    session: Ints  # a number for its session, or else for its cluster, or -1
    # For each scalar:
    sigma: Floats  # metres or arcseconds
    residual: Floats  # computed less observed
    by_end: Floats  # partials by the east, north and up of each of its ends, held or not
    design: Any  # sparse, on the fit's columns
    correlation: Any  # sparse

    observations: Observations

    @classmethod
    def of(cls, fit: Fit, rows: Ints) -> "Evidence":
        in_fit = fit.store.problem_of(rows, fit.problem)
        problem = in_fit.without(is_of_search)
        tables, used = problem.tables, in_fit.tables.observations
        observations, whole = tables.observations, fit.unknowns
        unknowns = replace(
            whole, set_of=whole.set_of[rows], parameters=whole.parameters._replace(of=whole.parameters.of[rows])
        )
        every = np.arange(len(rows))
        residual, partials, columns = predicted_residuals(problem, unknowns, fit.columns, fit.estimate, every)
        sigma, first = _sigmas(observations), observations.first_scalar[:-1]
        scaled = partials.data / np.repeat(sigma, np.diff(partials.indptr))
        design = scipy.sparse.csr_array(
            (scaled, columns[partials.indices], partials.indptr), (len(sigma), fit.columns.count)
        )
        ends, xyz = observations.ends, fit.estimate.xyz
        return cls(
            rows=rows,
            place=every,
            kind=observations.kind,
            ends=ends,
            size=observations.size,
            factor=np.where(used.enabled, _sigmas(used)[first] / sigma[first], np.inf),
            variance_factor=sigma_factors(observations, problem.decisions)[1],
            length_m=np.where(ends[:, 1] < 0, np.inf, np.linalg.norm(xyz[ends[:, 1]] - xyz[ends[:, 0]], axis=1)),
            session=_sessions(tables),
            sigma=sigma,
            residual=residual / sigma,
            by_end=_by_end(tables, xyz, problem.options.refraction) / sigma[:, None, None],
            design=design,
            correlation=_correlation(tables, sigma),
            observations=observations,
        )

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def start(self) -> Ints:
        """The first scalar of each observation."""
        return starts(self.size)

    @cached_property
    def owner(self) -> Ints:
        """The observation of each scalar."""
        return owners(self.start)

    def scalars(self, members: Ints) -> Ints:
        return spans(self.start[members], self.size[members])

    def at_station(self, station: int, scalars: Ints) -> Floats:
        """The partials of these scalars by one station's east, north and up."""
        return np.einsum("ne,nek->nk", self.ends[self.owner[scalars]] == station, self.by_end[scalars])

    def take(self, rows: Ints) -> "Evidence":
        """Only these sorted rows of the network."""
        members = np.searchsorted(self.rows, rows)
        scalars = self.scalars(members)
        each = "rows", "place", "kind", "ends", "size", "factor", "variance_factor", "length_m", "session"
        own = {name: getattr(self, name)[members] for name in each}
        own |= {name: getattr(self, name)[scalars] for name in ("sigma", "residual", "by_end", "design")}
        return replace(self, **own, correlation=self.correlation[scalars][:, scalars])


def _components(observations: Observations) -> tuple[Ints, Ints]:
    """The observation of each scalar, and which of its components that is."""
    start = observations.first_scalar
    owner = owners(start)
    return owner, np.arange(start[-1]) - start[owner]


def _sigmas(observations: Observations) -> Floats:
    owner, component = _components(observations)
    of_vector = np.sqrt(observations.covariance[owner, _DIAGONAL[component]])
    return np.where(observations.size[owner] == 3, of_vector, observations.sigma[owner])


def _correlation(tables: Tables, sigma: Floats) -> Any:
    observations, pairs, start = tables.observations, tables.covariances, tables.observations.first_scalar
    vectors = np.flatnonzero(observations.size == 3)
    between = start[pairs.observations] + pairs.components
    first = np.r_[(start[vectors, None] + [0, 0, 1]).ravel(), between[:, 0]]
    second = np.r_[(start[vectors, None] + [1, 2, 2]).ravel(), between[:, 1]]
    terms = np.r_[observations.covariance[vectors][:, [1, 2, 4]].ravel(), pairs.values] / (sigma[first] * sigma[second])
    half = scipy.sparse.csr_array((terms, (first, second)), (len(sigma), len(sigma)))
    return scipy.sparse.csr_array(half + half.T + scipy.sparse.eye_array(len(sigma)))


def _by_end(tables: Tables, xyz: Floats, refraction: float) -> Floats:
    own, stations = cut_out(tables, np.arange(len(tables.observations)))
    observations, geometry = own.observations, Geometry.at(own.space, xyz[stations], own.stations.geoid)
    start = observations.first_scalar
    found = np.zeros((start[-1], 3, 3))
    for code in np.unique(observations.kind):
        kind, members = KINDS[code], np.flatnonzero(observations.kind == code)
        partials = modelled(own.space, geometry, observations, members, refraction)[1].reshape(-1, kind.ends, 3)
        found[spans(start[members], observations.size[members]), : kind.ends] = partials * (
            ARCSECONDS_PER_RADIAN if kind.angular else 1.0
        )
    return found


def label_numbers(labels: pa.Array) -> Ints:
    """A number for each distinct text, and -1 for null."""
    return np.array(pc.dictionary_encode(labels).indices.fill_null(-1), np.int64)


def _sessions(tables: Tables) -> Ints:
    session = label_numbers(tables.observations.session)
    cluster = connected(len(session), tables.covariances.observations)[1]
    is_correlated = np.bincount(cluster)[cluster] > 1
    return np.where((session < 0) & is_correlated, len(session) + cluster, session)
