"""The velocities of a SINEX file that serves as a prior, with their covariance."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._errors import bad_input
from bignet._jit import Flags, Floats, Ints
from bignet._notices import current
from bignet.formats.sinex.blocks import ESTIMATE, MATRIX, read_blocks
from bignet.formats.sinex.matrix import LARGEST_DENSE
from bignet.formats.sinex.parameters import POSITION, VELOCITY, parameters
from bignet.geodesy.local_axes import frames_at
from bignet.network.priors import PriorRates, StatedPrior
from bignet.options.reading import Reading

_NO_VARIANCE = 1e-10  # of the total of a station's position or velocity
_SINGULAR_PIVOT = 1e-11


def with_rates(prior: StatedPrior, path: Path, reading: Reading) -> StatedPrior:
    """`prior` is the file's positions alone. It stays so if the file has no velocities."""
    stations, count = prior.stations, len(prior.stations)
    moving = np.isfinite(stations.velocity)
    if not moving.any():
        return prior
    if reading.unconstrain:
        raise bad_input(path, "--unconstrain does not serve a prior with velocities; give the file as observations")
    axes = frames_at(prior.space, stations.xyz)
    turn = scipy.sparse.block_diag([*map(scipy.sparse.coo_array, axes)] * 2, "csr")
    covariance = turn @ _covariance(path, stations.row, prior.reference.get("epoch")) @ turn.T
    variance = covariance.diagonal().reshape(-1, 3)
    varies = (variance > _NO_VARIANCE * variance.sum(1, keepdims=True)).ravel()
    leader = _first_with_same_velocity(covariance[3 * count :, 3 * count :], varies[3 * count :])
    held = moving & ~varies[3 * count :].reshape(-1, 3)
    varies[3 * count :] &= (leader == np.arange(count)).repeat(3)

    information = np.zeros_like(covariance)
    information[np.ix_(varies, varies)] = _inverse(path, covariance[np.ix_(varies, varies)])
    sparse, size = scipy.sparse.csr_array(information), 3 * count
    estimated = varies[size:].reshape(-1, 3)
    velocity = np.nan_to_num(stations.velocity)
    rates = PriorRates(velocity, estimated, held, leader, sparse[:size, size:], sparse[size:, size:], np.zeros(size))
    current().withdraw(lambda notice: notice.kind == "eliminated_parameters" and notice.source == str(path))
    return replace(
        prior, matrix=sparse[:size, :size], is_covariance=False, local=True, rank=int(varies[:size].sum()), rates=rates
    )


def _covariance(path: Path, lines: Ints, epoch: float | None) -> Floats:
    """Of the positions at `epoch` whose STAX stands on these lines, and then of their velocities."""
    blocks = read_blocks(path)
    matrix = blocks.matrices.get(MATRIX)
    has_matrix = any(each.entries for each in blocks.matrices.values())
    if (has_matrix and (matrix is None or not matrix.entries or matrix.content == "INFO")) or 6 * len(
        lines
    ) > LARGEST_DENSE:
        raise bad_input(
            path, f"a prior with velocities needs the covariance of at most {LARGEST_DENSE // 6:,} stations"
        )
    listed = parameters(blocks, ESTIMATE)
    place = {(each.type, each.site): k for k, each in enumerate(listed)}
    site_on = {each.row: each.site for each in listed}
    position, velocity = (
        np.array([place.get((kind, site_on[line]), -1) for line in lines.tolist() for kind in kinds])
        for kinds in (POSITION, VELOCITY)
    )
    if matrix and has_matrix:
        whole = matrix.symmetric(np.array([each.number for each in listed]))
    else:
        whole = scipy.sparse.diags_array(np.nan_to_num([each.sigma for each in listed]) ** 2, format="csr")
    wanted = np.r_[position, velocity]
    covariance = whole[wanted][:, wanted].toarray() * np.outer(wanted >= 0, wanted >= 0)

    size, years = len(position), np.nan_to_num((epoch or np.nan) - np.array([listed[k].epoch for k in position]))
    covariance[:size] += years[:, None] * covariance[size:]
    covariance[:, :size] += years * covariance[:, size:]
    return covariance


def _first_with_same_velocity(covariance: Floats, varies: Flags) -> Ints:
    """Two velocities whose difference has no variance are one."""
    count = len(covariance) // 3
    traces = np.einsum("aibi->ab", covariance.reshape(count, 3, count, 3))
    total = traces.diagonal() + traces.diagonal()[:, None]
    same = (total - 2 * traces < _NO_VARIANCE * total) & varies.reshape(-1, 3).any(1)
    return (same | np.eye(count, dtype=np.bool_)).argmax(1)


def _inverse(path: Path, covariance: Floats) -> Floats:
    lower, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True)
    if failed or (lower.diagonal() ** 2 < _SINGULAR_PIVOT * covariance.diagonal()).any():
        cause = "the covariance of its positions and velocities is singular, as under a free datum"
        raise bad_input(path, f"{cause}; with --velocities a prior must have a datum of its own")
    inverse = scipy.linalg.cho_solve((lower, True), np.eye(len(lower)))
    return (inverse + inverse.T) / 2
