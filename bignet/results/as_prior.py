"""A solution, or its reduction to some stations, as a prior for other work."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from bignet._errors import SingularError, bad_input
from bignet._jit import Floats, Ints
from bignet._progress import Phases
from bignet.equations.whitened import Equations
from bignet.geodesy.space import Plane
from bignet.linalg.backend import choose_backend, few_blas_threads
from bignet.linalg.schur import schur_complement
from bignet.models.geometry import Geometry
from bignet.network.kinds import CODE, KINDS
from bignet.network.priors import StatedPrior
from bignet.network.tables import Tables
from bignet.results.marking import mark_words
from bignet.results.prior_rates import PassedOn
from bignet.results.result import Result
from bignet.solving.solver import Solver


@few_blas_threads
def reduce(result: Result, rows: Ints | None) -> StatedPrior:
    """Orientations, systematic parameters and all other stations are eliminated."""
    state, backend = result.state, choose_backend()
    if state.problem.options.plan:
        raise bad_input("export", "this result is a plan, and holds no measurements to pass on")
    tables, unknowns, xyz = state.tables, state.unknowns, state.estimate.xyz
    rows = np.arange(len(tables.stations)) if rows is None else rows[np.sort(np.unique(rows, return_index=True)[1])]
    if passed_on := PassedOn.of(result, rows):
        unknowns = passed_on.unknowns
    equations = Equations(state.problem, unknowns, np.flatnonzero(unknowns.node_size))
    geometry = Geometry.at(tables.space, xyz, tables.stations.geoid)
    equations.linearise(geometry, state.estimate.extra)
    normal, right = Solver(equations, backend, None, Phases()).normal_matrix()
    vtpv = equations.residuals(np.zeros(len(right)))[1]

    # With the right-hand side and vtpv as a border, one elimination reduces all three.
    bordered = scipy.sparse.block_array([[normal, right[:, None]], [right[None], np.array([[vtpv + 1]])]], format="csr")
    column = equations.columns.station[rows].ravel()
    if passed_on:
        column = np.r_[column, passed_on.columns(equations.columns)]
    keep = np.zeros(len(right) + 1, np.bool_)
    keep[column] = keep[-1] = True
    reduced = schur_complement(bordered, keep, backend)
    names = tables.stations.names(rows)
    if reduced is None or 0 < np.count_nonzero(column >= 0) <= result.summary.defect:
        raise SingularError("the network is free, and these stations would not fix its datum: choose more", names)
    free = np.flatnonzero(column >= 0)
    entries = np.ones(len(free) + 1), (np.r_[free, len(column)], (np.cumsum(keep) - 1)[np.r_[column[free], -1]])
    place = scipy.sparse.csr_array(entries, shape=(len(column) + 1, reduced.shape[0]))
    reduced = scipy.sparse.csr_array(place @ reduced @ place.T)

    stations, observed = tables.stations.take(rows), unknowns.observed[rows]
    estimated = unknowns.free[rows][:, [1, 0, 2]]
    geodetic = np.where(estimated, tables.space.to_geodetic(xyz[rows]) / tables.space.table_unit, stations.geodetic)
    whole = np.isfinite(geodetic).all(1, keepdims=True) & (estimated.all(1, keepdims=True) | np.isfinite(stations.xyz))
    matrix = reduced[:-1][:, :-1]
    prior = StatedPrior(
        name=result.summary.id,
        stations=replace(
            stations,
            geodetic=geodetic,
            geoid=_geoid_used(tables)[rows],
            xyz=np.where(whole, xyz[rows], np.nan),
            datum=np.zeros_like(observed),
        ),
        matrix=(matrix + matrix.T) / 2,
        is_covariance=False,
        local=True,
        vtpv=max(float(reduced[-1, -1]) - 1, 0.0),
        dof=result.summary.dof,
        rank=len(free) - result.summary.defect,
        gradient=reduced[[-1]].toarray()[0, :-1],
        marks=mark_words(result),
        space=tables.space,
        reference=tables.reference,
    )
    return passed_on.split(prior) if passed_on else prior


def _geoid_used(tables: Tables) -> Floats:
    """With zero stated where it was assumed and mattered, so that a network with other values cannot take the prior."""
    observations, geoid = tables.observations, tables.stations.geoid.copy()
    by_height = [CODE[name] for name in ("level", "height", "sea_level_distance")]
    by_plumb = [code for code, kind in enumerate(KINDS) if kind.angular and kind.sight_columns]
    for kinds, ends, columns in ((by_height, 2, slice(0, 1)), (by_plumb, 1, slice(1, 3))):
        rows = observations.ends[np.isin(observations.kind, kinds) & observations.enabled, :ends]
        geoid[rows[rows >= 0], columns] = np.nan_to_num(geoid[rows[rows >= 0], columns])
    return geoid[:, :1] * [1.0, np.nan, np.nan] if isinstance(tables.space, Plane) else geoid
