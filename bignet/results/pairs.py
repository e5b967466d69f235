"""The table of distances, azimuths, height differences and relative ellipses between pairs of stations."""

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input
from bignet._jit import Floats, Ints
from bignet._progress import Phases
from bignet.models.geometry import Geometry
from bignet.network.tables import nullable
from bignet.quality.precision import station_covariances
from bignet.quality.relative import relative_figures
from bignet.results.covariance import joint_covariance, published_coordinates
from bignet.results.result import Result
from bignet.solving.local_fit import Start, fit_locally

_PAIRS_AT_ONCE = 100


def pair_table(result: Result, pairs: Ints) -> pa.Table:
    if not len(pairs) or (pairs[:, 0] == pairs[:, 1]).any():
        raise bad_input("pairs", "each pair needs two different stations")
    blocks = []
    for start in range(0, len(pairs), _PAIRS_AT_ONCE):
        own = pairs[start : start + _PAIRS_AT_ONCE]
        joint, k = np.nan_to_num(joint_covariance(result.state, own.ravel(), local=True)), np.arange(len(own))
        blocks.append(joint.reshape(len(own), 6, len(own), 6)[k, :, k])
    return _table(result, pairs, np.concatenate(blocks))


def connected_pairs(result: Result) -> pa.Table:
    """Their covariances all lie in the selected inverse."""
    state, observations = result.state, result.state.tables.observations
    ends, count = observations.ends[observations.enabled].astype(np.int64), len(state.tables.stations)
    lines = np.sort(np.r_[ends[ends[:, 1] >= 0, :2], ends[ends[:, 2] >= 0, ::2]])
    pairs = np.column_stack(np.divmod(np.unique(lines @ [count, 1]), count))
    if not len(pairs):
        raise bad_input("pairs", "no observation connects two stations")
    if state.problem.options.densify:
        return pair_table(result, pairs)
    base, columns = state.base, state.columns
    if state.amendment:
        whole = fit_locally(state.problem, state.unknowns, Start(state.estimate.xyz), Phases())
        base, columns = whole.base, whole.equations.columns
    column = columns.station[pairs]
    swap = column[:, 0].max(1) > column[:, 1].max(1)  # a clique's columns must be in order
    column[swap] = column[swap, ::-1]
    covariance = station_covariances(base.selected_inverse(), column.reshape(-1, 6))
    covariance[swap] = np.roll(covariance[swap], 3, (1, 2))
    return _table(result, pairs, covariance)


def _table(result: Result, pairs: Ints, covariance: Floats) -> pa.Table:
    state, stations, rows = result.state, result.state.tables.stations, pairs.ravel()
    space, known = state.tables.space, state.unknowns.observed[rows] | stations.held[rows]
    placed = state.unknowns.observed[rows] | np.isfinite(stations.geodetic[rows][:, [1, 0, 2]])
    geometry = Geometry.at(space, published_coordinates(state)[rows], stations.geoid[rows] * [1.0, 0.0, 0.0])
    figures = relative_figures(space, geometry, covariance * result.summary.precision_scale**2, placed, known & placed)
    ends = {"from": stations.ids.take(pairs[:, 0]), "to": stations.ids.take(pairs[:, 1])}
    return pa.table(ends | {name: nullable(values) for name, values in figures.items()})
