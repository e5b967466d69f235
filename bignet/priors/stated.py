"""Turning priors as their files state them into information on a network's stations."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._errors import InputError, bad_input, some
from bignet._jit import Flags, Floats, Ints
from bignet.equations.prior import Prior, rigid_motions
from bignet.geodesy.local_axes import frames_at
from bignet.linalg.backend import choose_backend
from bignet.linalg.conditioning import SINGULAR_EIGENVALUE, smallest_eigenvalue
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import group_by
from bignet.linalg.normal import lower_triangle
from bignet.network.priors import StatedPrior
from bignet.network.tables import Stations, Tables, lookup

# Of the largest eigenvalue, scaled to a unit diagonal. Files carry about 14 digits, which leaves a null one below this.
_NULL_EIGENVALUE = 1e-11
_LARGEST_DENSE = 9000
_NEGLIGIBLE = 1e-12  # of a station's largest diagonal term: what rotating a zero leaves


def prior_stations(stated: StatedPrior) -> Stations:
    """Its stations, to be merged with the network's. A coordinate with a variance of zero was held."""
    stations = stated.stations
    if not stated.is_covariance:
        return stations
    exact = _local_matrix(stated).diagonal().reshape(-1, 3) == 0
    return replace(stations, held=stations.held | exact & np.isfinite(stations.geodetic[:, [1, 0, 2]]))


def _estimates(stated: StatedPrior) -> Floats:
    geodetic = np.nan_to_num(stated.stations.geodetic) * stated.space.table_unit
    return np.where(np.isnan(stated.stations.xyz), stated.space.to_cartesian(geodetic), stated.stations.xyz)


def _axes(stated: StatedPrior) -> Floats:
    return frames_at(stated.space, _estimates(stated))


def _local_matrix(stated: StatedPrior) -> Any:
    matrix = scipy.sparse.csr_array(stated.matrix)
    if not np.isfinite(matrix.data).all():
        raise bad_input(stated.name, "its matrix holds NaN or infinity")
    if not stated.local:
        count = len(stated.stations)
        turn = scipy.sparse.bsr_array((_axes(stated), np.arange(count), np.arange(count + 1))).tocsr()
        matrix = turn @ matrix @ turn.T
        diagonal = abs(matrix.diagonal()).reshape(-1, 3)
        kept = scipy.sparse.diags_array((diagonal > _NEGLIGIBLE * diagonal.max(1, keepdims=True)).ravel() * 1.0)
        matrix = kept @ matrix @ kept
    matrix = scipy.sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    if (bad := (matrix.diagonal() <= 0) & (np.diff(matrix.indptr) > 0)).any():
        raise _indefinite(stated, np.flatnonzero(bad))
    return matrix


def attach(stated: StatedPrior, tables: Tables) -> Prior:
    matrix, xyz = _local_matrix(stated), _estimates(stated)
    observed = matrix.diagonal() > 0
    if (unplaced := observed.reshape(-1, 3) & np.isnan(stated.stations.geodetic[:, [1, 0, 2]])).any():
        raise bad_input(
            stated.name, f"it has no estimate of {some(stated.stations.names(np.unique(unplaced.nonzero()[0])))}"
        )
    if stated.is_covariance:
        matrix, defect = _inverse(stated, matrix, observed, xyz, _axes(stated))
    else:
        defect = _defect(stated, matrix, observed)
    gradient = np.zeros(len(observed)) if stated.gradient is None else stated.gradient
    if not stated.local:
        gradient = np.einsum("nij,nj->ni", _axes(stated), gradient.reshape(-1, 3)).ravel()
    return Prior(
        stated.name,
        lookup(stated.stations.ids, tables.stations.ids),
        prior_stations(stated).held,
        xyz,
        matrix,
        gradient,
        float(stated.vtpv),
        int(stated.dof),
        defect,
        " ".join(stated.marks),
        stated.reference.get("epoch") or np.nan,
        stated.rates,
    )


def _indefinite(stated: StatedPrior, rows: Ints) -> InputError:
    names = some(stated.stations.names(np.unique(rows // 3)))
    return bad_input(stated.name, f"its matrix is not positive semidefinite, at stations {names}")


def _spectra(stated: StatedPrior, matrix: Any, observed: Flags) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
    """For each connected block: its rows, their scale to a unit diagonal, and its eigenvalues and vectors."""
    count, part = connected(len(observed), np.column_stack(matrix.nonzero()))
    start, members = group_by(part, count)
    for rows in np.split(members, start[1:-1]):
        if not observed[rows[0]]:
            continue
        if len(rows) > _LARGEST_DENSE:
            cause = f"a block of {len(rows):,} unknowns is too large to invert, or to find the rank of"
            raise bad_input(stated.name, f"{cause}; give an information matrix, and its rank if it is singular")
        block = matrix[rows][:, rows].toarray()
        scale = 1 / np.sqrt(np.diag(block))
        values, vectors = scipy.linalg.eigh(block * np.outer(scale, scale), driver="evd")
        if values[0] < -100 * _NULL_EIGENVALUE * values[-1]:
            raise _indefinite(stated, rows[abs(vectors[:, 0]) > abs(vectors[:, 0]).max() / 2])
        yield rows, scale, np.where(values > _NULL_EIGENVALUE * values[-1], values, 0.0), vectors


def _defect(stated: StatedPrior, matrix: Any, observed: Flags) -> int:
    if not observed.any():
        return 0
    backend, rows = choose_backend(), np.flatnonzero(observed)
    rows = rows[backend.order(lower_triangle(matrix[rows][:, rows])[0])]
    pattern, values = lower_triangle(matrix[rows][:, rows])
    diagonal = values[pattern.start[:-1]]
    if stated.rank is not None:  # then only check that it is semidefinite
        values[pattern.start[:-1]] *= 1 + 1e-8
    factor = backend.analyse(pattern)(values)
    if factor is not None and stated.rank is not None and 0 <= stated.rank <= len(rows):
        return len(rows) - stated.rank
    if factor is not None and smallest_eigenvalue(factor, diagonal, diagonal)[1] > 100 * SINGULAR_EIGENVALUE:
        return 0
    return sum(int((values == 0).sum()) for _, _, values, _ in _spectra(stated, matrix, observed))


def _inverse(stated: StatedPrior, matrix: Any, observed: Flags, xyz: Floats, axes: Floats) -> tuple[Any, int]:
    """The information of a covariance matrix, and its defect."""
    entries, defect = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))], 0
    for rows, scale, values, vectors in _spectra(stated, matrix, observed):
        regular = values > 0
        if regular.all():
            root = scale[:, None] * vectors / np.sqrt(values)
            block = root @ root.T
        else:
            # Whatever datum it was in, its information is the inverse across the motions that it leaves free.
            motions = _free_motions(stated, rows, xyz, axes, scale[:, None] * vectors[:, ~regular])
            across = scipy.linalg.null_space(motions.T)
            block = across @ np.linalg.inv(across.T @ matrix[rows][:, rows].toarray() @ across) @ across.T
            defect += motions.shape[1]
        entries.append((block.ravel(), rows.repeat(len(rows)), np.tile(rows, len(rows))))
    value, row, column = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((value, (row, column)), shape=matrix.shape), defect


def _free_motions(stated: StatedPrior, rows: Ints, xyz: Floats, axes: Floats, constraints: Floats) -> Floats:
    """The shifts, rotations and scale that a singular covariance's datum constraints stand in for.

    Inner constraints are those motions themselves, on all stations or on some, so a fit on the latter extends to all.
    """
    motions = rigid_motions(rows, xyz, axes)
    constraints = scipy.linalg.orth(constraints)
    size = np.linalg.norm(constraints, axis=1)
    inside = size > 1e-6 * size.max()
    shifts = [7] if (rows % 3 == 2).all() else [0, 1, 2]
    for candidates in (motions[:, shifts], motions[:, :7]):
        fit, _, rank, _ = np.linalg.lstsq(candidates[inside], constraints[inside], rcond=1e-8)
        unique = rank == np.linalg.matrix_rank(candidates, rtol=1e-8)
        if unique and abs(candidates[inside] @ fit - constraints[inside]).max() < 1e-4 * size.max():
            return constraints if inside.all() else candidates @ fit
    cause = "its covariance is singular, but not as inner constraints on a shift, rotation or scale would make it"
    raise bad_input(stated.name, f"{cause}; give its information matrix instead")
