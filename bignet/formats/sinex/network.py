"""The positions of a SINEX file as observations, or as a prior."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.linalg
import scipy.sparse

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet.formats.sinex.matrix import LARGEST_DENSE
from bignet.formats.sinex.positions import Positions, read_positions
from bignet.frames.record import as_named
from bignet.geodesy.ellipsoid import GRS80
from bignet.network.arrow import component_letters
from bignet.network.build import build_tables
from bignet.network.clusters import check_clusters
from bignet.network.faults import Faults
from bignet.network.kinds import AXES, COVARIANCE_COLUMNS
from bignet.network.parsing.batch import Batch
from bignet.network.priors import StatedPrior
from bignet.network.tables import Covariances, Origin, Tables, repeated
from bignet.options.reading import Reading

_NO_VARIANCE = 1e-10  # of the station's total: what rounding, or axes taken some metres away, leave of a zero
_ROUNDING = 1e-7
_AS_PRIOR = "so it cannot weight observations; give the file as a prior (--prior)"


def read_prior(path: Path, faults: Faults | None = None, reading: Reading | None = None) -> StatedPrior:
    """Raises `InputError`. Warnings go to `faults`."""
    found = read_positions(path, Faults() if faults is None else faults, reading or Reading())
    held, axes = _held(found)
    matrix = found.matrix
    if held.any():
        turn = _block_diagonal(axes * ~held[:, :, None])
        matrix = turn @ matrix @ turn.T
        matrix = (matrix + matrix.T) / 2
        matrix.eliminate_zeros()
    stations = _tables(path, found, held, []).stations
    rank = None if found.is_covariance else found.xyz.size - found.defect
    return StatedPrior(
        str(path), stations, matrix, found.is_covariance, local=bool(held.any()), rank=rank, reference=found.reference
    )


def as_observations(path: Path, found: Positions, faults: Faults) -> Tables:
    """One `position` for each station, all correlated. Raises `InputError`, and warnings go to `faults`."""
    held, axes = _held(found)
    if held.any():
        names = [found.ids[k] for k in np.flatnonzero(held.any(1))]
        faults.warn(
            "held_without_variance",
            f"{path.name}: what has no variance is held, at {counted(len(names), 'station')}: {some(names)}.",
            source=path,
            count=len(names),
            stations=names,
        )
    if found.is_covariance and (tables := _positions(path, found, held, axes)):
        return tables
    if not held.any() and (tables := _baselines(path, found)):
        faults.warn(
            "read_as_baselines",
            f"{path.name}: the solution is free to shift, so it is read as baselines from {found.ids[0]}.",
            source=path,
        )
        return tables
    if found.is_covariance:
        raise bad_input(path, f"its covariance is not positive definite, {_AS_PRIOR}")
    raise bad_input(path, f"its normal matrix has a rank defect of {found.defect}, {_AS_PRIOR}")


def _positions(path: Path, found: Positions, held: Flags, axes: Floats) -> Tables | None:
    matrix, observed = found.matrix, np.flatnonzero(~held.all(1))
    if held.any():  # along a held direction the residual is zero, so any variance there gives the same solution
        total = matrix.diagonal().reshape(-1, 3).sum(1, keepdims=True)
        rows = (3 * observed[:, None] + np.arange(3)).ravel()
        matrix = (matrix + _block_diagonal(np.einsum("aki,ak,akj->aij", axes, held * total, axes)))[rows][:, rows]
    columns = {"type": repeated("position", len(held)), "from": found.ids, **dict(zip(AXES, found.xyz.T, strict=True))}
    return _cluster(path, found, held, observed, columns, matrix)


def _baselines(path: Path, found: Positions) -> Tables | None:
    """All that a solution says whose only defect is its origin."""
    count, matrix = len(found.ids), found.matrix
    if count < 2:
        return None
    shifts = scipy.sparse.csr_array(np.tile(np.eye(3), (count, 1)))
    if found.is_covariance:
        if 3 * count > LARGEST_DENSE:
            return None
        differences = scipy.sparse.hstack([-shifts[3:], scipy.sparse.eye_array(3 * count - 3)], "csr")
        mixed = differences @ matrix[:, :3].toarray()
        matrix = differences @ matrix @ differences.T
        if (factor := _cholesky(matrix.toarray())) is None:
            return None
        own = found.matrix[:3, :3].toarray()  # under a free datum, the baselines leave nothing of it to vary
        if abs(own - mixed.T @ scipy.linalg.cho_solve(factor, mixed)).max() > _ROUNDING * own.max():
            return None
    else:
        free = found.defect == 3 and abs(matrix @ shifts).max() <= _ROUNDING * matrix.max()
        if not free or (factor := _cholesky(matrix[3:, 3:].toarray())) is None:
            return None
        matrix = scipy.sparse.csr_array(scipy.linalg.cho_solve(factor, np.eye(3 * count - 3)))
    columns = {"type": repeated("gnss", count), "from": repeated(found.ids[0], count), "to": found.ids}
    columns |= dict(zip(("dx", "dy", "dz"), (found.xyz - found.xyz[0]).T, strict=True))
    return _cluster(path, found, np.zeros((count, 3), np.bool_), np.arange(1, count), columns, matrix)


def _cholesky(matrix: Floats) -> Any:
    try:
        return scipy.linalg.cho_factor(matrix)
    except np.linalg.LinAlgError:
        return None


def _cluster(
    path: Path, found: Positions, held: Flags, observed: Ints, columns: dict[str, Any], covariance: Any
) -> Tables | None:
    """A vector for each observed station, or None if their covariance is not positive definite."""
    labels = {"id": [f"{path.name}:{name}" for name in found.ids], "group": repeated(path.name, len(held))}
    records, own = pa.record_batch(columns | labels).take(observed), _own_blocks(covariance)
    for name, terms in zip(COVARIANCE_COLUMNS, own[:, *np.triu_indices(3)].T, strict=True):
        records = records.append_column(name, pa.array(terms))
    row = found.row[observed].astype(np.int32)
    tables = _tables(path, found, held, [(row, records)])

    pairs = scipy.sparse.tril(covariance, -1, "coo")
    between = pairs.row // 3 != pairs.col // 3
    which, component = np.divmod(np.column_stack([pairs.col[between], pairs.row[between]]).astype(np.int32), 3)
    source = repeated(str(path), len(which))
    whole_file = np.broadcast_to(np.int32(1), len(which))  # a row for each term would take a sixth of their memory
    covariances = Covariances(source, whole_file, which, component.astype(np.int8), pairs.data[between])
    check_clusters(tables.observations, covariances, singular := Faults())
    if singular:
        return None
    observations = replace(tables.observations, made_id=np.ones(len(observed), np.bool_), epoch=found.epoch[observed])
    origin = origin_of(found.reference)
    return replace(tables, observations=observations, covariances=covariances, reference=found.reference, origin=origin)


def origin_of(reference: Mapping[str, Any]) -> Origin:
    return Origin(as_named("a comment", reference.get("frame", "")), "its estimates")


def _tables(path: Path, found: Positions, held: Flags, observations: list[tuple[Any, pa.RecordBatch]]) -> Tables:
    faults = Faults()
    columns = {"id": found.ids, **dict(zip(AXES, found.xyz.T, strict=True)), "fix": component_letters(held)}
    rows = {"stations": [(found.row, pa.record_batch(columns))], "observations": observations}
    batches = {name: [Batch(str(path), *each, faults) for each in own] for name, own in rows.items()}
    tables = build_tables(batches, faults)
    faults.raise_any()
    stations = replace(tables.stations, since=found.since)
    if (apart := found.epoch != found.reference.get("epoch")).any():
        stations = replace(stations, epoch=np.where(apart, found.epoch, np.nan))
    if np.isfinite(found.velocity).any():
        axes = GRS80.local_frames(*np.radians(stations.geodetic[:, :2]).T)
        stations = replace(stations, velocity=np.einsum("aij,aj->ai", axes, found.velocity))
    return replace(tables, stations=stations)


def _own_blocks(matrix: Any) -> Floats:
    own = np.empty((matrix.shape[0] // 3, 3, 3))
    for offset in range(3):
        diagonal = matrix.diagonal(offset)
        for k in range(3 - offset):
            own[:, k, k + offset] = own[:, k + offset, k] = diagonal[k::3]
    return own


def _held(found: Positions) -> tuple[Flags, Floats]:
    """Which of east, north and up have no variance, and those axes."""
    with np.errstate(all="ignore"):  # a position at the geocentre is reported later
        axes = np.nan_to_num(GRS80.local_frames(*GRS80.to_geodetic(found.xyz).T[:2]))
    variance = np.einsum("aki,aij,akj->ak", axes, _own_blocks(found.matrix), axes)
    return (abs(variance) <= _NO_VARIANCE * variance.sum(1, keepdims=True)) & found.is_covariance, axes


def _block_diagonal(blocks: Floats) -> Any:
    return scipy.sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
