"""Loop misclosures against their tolerances, which need no adjustment and no approximate coordinates."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse
from scipy.special import chdtri, ndtr

from bignet._errors import bad_input, some
from bignet._jit import Flags, Floats, Ints
from bignet.linalg.graphs.cycles import Cycles, short_cycles
from bignet.linalg.indexing import owners, starts
from bignet.network.tables import Tables, nullable
from bignet.quality.loop_lines import Lines, baselines, levelling, rough_positions
from bignet.quality.significance import critical_w


class Tolerances(NamedTuple):
    significance: float | None = None
    level_mm_per_root_km: float | None = None
    baseline_mm_and_ppm: tuple[float, float] | None = None


def check_loops(tables: Tables, tolerances: Tolerances) -> tuple[pa.Table, pa.Table, float]:
    """The loops, worst first; how many loops each observation is in, and fails; and the significance of one test."""
    xyz, count = rough_positions(tables), len(tables.observations)
    kinds = [(lines, short_cycles(len(xyz), lines.ends)) for lines in (levelling(tables, xyz), baselines(tables, xyz))]
    significance = tolerances.significance or float(2 * ndtr(-critical_w(sum(len(own.start) - 1 for _, own in kinds))))
    parts, used, member, failed = [], np.zeros(count + 1, np.bool_), *np.zeros((2, count + 1), np.int64)
    for lines, cycles in kinds:
        parts.append(_loop_table(tables, lines, cycles, tolerances._replace(significance=significance)))
        observation, exceeded = lines.observation[cycles.steps >> 1], parts[-1]["exceeded"].to_numpy()
        used[lines.observation] = True  # a held station counts in the spare last place
        np.add.at(member, observation, 1)
        np.add.at(failed, observation[exceeded[owners(cycles.start)]], 1)
    loops, rows = pa.concat_tables(parts), np.flatnonzero(used[:-1])
    counts = pa.table({"id": tables.observations.ids.take(rows), "loops": member[rows], "exceeded": failed[rows]})
    return loops.take(np.argsort(-loops["ratio"].to_numpy(), kind="stable")), counts, significance


def _loop_table(tables: Tables, lines: Lines, cycles: Cycles, tolerances: Tolerances) -> pa.Table:
    edge, count, size = cycles.steps >> 1, len(cycles.start) - 1, lines.values.shape[1]
    conditions = scipy.sparse.csr_array((1.0 - 2 * (cycles.steps & 1), edge, cycles.start), (count, len(lines.ends)))
    conditions = conditions.sorted_indices()  # a copy, as the order of `edge` is the route
    closure, length = conditions @ lines.values, abs(conditions) @ lines.length
    covariance = _covariances(tables, lines, conditions)
    unweighted = np.isnan(covariance).any((1, 2))
    covariance[unweighted] = np.eye(size)
    statistic = np.einsum("ni,ni->n", closure, np.linalg.solve(covariance, closure[:, :, None])[:, :, 0])
    norm = np.linalg.norm(closure, axis=1)
    # Along the misclosure itself, so that the two compare as the χ² test does.
    sigma = np.sqrt(np.divide(norm**2, statistic, out=covariance.trace(0, 1, 2) / size, where=statistic > 0))
    sigma[unweighted] = np.nan
    tolerance = sigma * np.sqrt(chdtri(size, tolerances.significance))

    node, observation = lines.ends.ravel()[cycles.steps], lines.observation[edge]
    on_station = node < len(tables.stations)
    route = _lists(cycles, on_station, tables.stations.ids.take(node[on_station]))
    if lines.type == "level" and tolerances.level_mm_per_root_km:
        if np.isnan(length).any():
            names = some(route[np.isnan(length).argmax()].as_py())
            cause = f"needs the length of each loop, but not all of {names} have a position"
            raise bad_input("level tolerance", f"{cause}; give the sections a column 'length'")
        tolerance = np.where(length > 0, tolerances.level_mm_per_root_km * 1e-3 * np.sqrt(length / 1e3), tolerance)
    if lines.type == "gnss" and tolerances.baseline_mm_and_ppm:
        millimetres, ppm = tolerances.baseline_mm_and_ppm
        tolerance = np.where(length > 0, millimetres * 1e-3 + ppm * 1e-6 * length, tolerance)

    if np.isnan(tolerance).any():
        names, flag = some(route[np.isnan(tolerance).argmax()].as_py()), "level" if size == 1 else "baseline"
        raise bad_input("loops", f"not all observations of the loop {names} have a sigma; give --{flag}-tolerance")

    cartesian, local = np.full((2, count, 3), np.nan)
    if lines.axes is not None:
        cartesian, local = closure, np.einsum("nij,nj->ni", lines.axes[node[cycles.start[:-1] + 1]], closure)
    return pa.table({
        "type": pa.repeat(lines.type, count),
        "closed": on_station[cycles.start[:-1]],
        "stations": route,
        "observations": _lists(cycles, observation >= 0, tables.observations.ids.take(observation[observation >= 0])),
        "length": nullable(length),
        "misclosure": norm if size > 1 else closure[:, 0],
        "sigma": nullable(sigma),
        "tolerance": tolerance,
        "ratio": norm / tolerance,
        "exceeded": norm > tolerance,
        **{f"misclosure_{axis}": nullable(own) for axis, own in zip("xyzenu", np.c_[cartesian, local].T, strict=True)},
    })  # fmt: skip


def _covariances(tables: Tables, lines: Lines, conditions: Any) -> Floats:
    """The diagonal blocks of B Q Bᵀ."""
    (count, edges), size, between = conditions.shape, lines.values.shape[1], tables.covariances
    total = (abs(conditions) @ lines.covariance.reshape(edges, size * size)).reshape(count, size, size)
    edge_of: Ints = np.full(len(tables.observations) + 1, -1)
    edge_of[lines.observation] = np.arange(edges)
    pairs = edge_of[between.observations]
    inside = (pairs >= 0).all(1)
    for i, j in itertools.product(range(size), repeat=2):
        if (own := inside & (between.components[:, 0] == i) & (between.components[:, 1] == j)).any():
            cross = scipy.sparse.csr_array((between.values[own], tuple(pairs[own].T)), (edges, edges))
            term = (conditions @ cross).multiply(conditions).sum(1)
            total[:, i, j] += term
            total[:, j, i] += term
    return total


def _lists(cycles: Cycles, kept: Flags, items: pa.Array) -> pa.LargeListArray:
    return pa.LargeListArray.from_arrays(starts(kept.astype(np.int64))[cycles.start], items)
