"""Normal equations and other information matrices: their scale, and their solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._jit import Floats, Ints
from bignet.formats.sinex.blocks import STATISTICS, Blocks
from bignet.formats.sinex.matrix import LARGEST_DENSE, fortran_number

SAME_SIGMA = 0.01
_SINGULAR_PIVOT = 1e-11  # of its diagonal; the file keeps 14 digits
_USUAL_SIGMA_M = 0.003


class Normals(NamedTuple):
    """N x = b, for corrections x to some values of all the parameters."""

    matrix: Any
    right_side: Floats
    diagonal: Floats  # what the rounding errors of each row are relative to
    rounding: float = _SINGULAR_PIVOT
    if_indefinite: str = "its normal matrix is not positive semidefinite"


class Solved(NamedTuple):
    step: Floats  # of every parameter; NaN for an eliminated one that is not determined
    matrix: Floats  # on the kept parameters: their covariance, or if there is a defect their information
    defect: int


class _Root:
    """Cholesky's factor of the largest regular part of a positive semidefinite matrix."""

    def __init__(self, blocks: Blocks, matrix: Floats, normals: Normals, rows: Ints) -> None:
        diagonal, rounding = normals.diagonal[rows], normals.rounding
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        scaled = matrix * scale * scale[:, None]
        factor, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=rounding, lower=1)
        rank = rank if scaled.diagonal().max() > rounding else 0
        self.regular, rest = order[:rank] - 1, order[rank:] - 1
        below = factor[rank:, :rank]
        if not (abs(scaled[np.ix_(rest, rest)] - below @ below.T) < max(1e-6, 10 * rounding)).all():
            raise blocks.error(None, normals.if_indefinite)
        self.lower = np.tril(factor[:rank, :rank]) / scale[self.regular, None]

    def whiten(self, right: Floats) -> Floats:
        return scipy.linalg.solve_triangular(self.lower, right[self.regular], lower=True)

    def solve(self, right: Floats) -> Floats:
        """For the regular part."""
        return scipy.linalg.cho_solve((self.lower, True), right[self.regular])


def check_size(blocks: Blocks, count: int) -> None:
    if count > LARGEST_DENSE:
        raise blocks.error(None, f"has a normal matrix of more than {LARGEST_DENSE:,} parameters")


def solve(blocks: Blocks, normals: Normals, kept: Ints) -> Solved:
    right_side = normals.right_side
    check_size(blocks, len(right_side))
    matrix, other = scipy.sparse.csr_array(normals.matrix), np.setdiff1d(np.arange(len(right_side)), kept)
    normal, right = matrix[kept][:, kept].toarray(), right_side[kept]
    if len(other):  # the Schur complement leaves them free; striking their rows would hold them
        others = _Root(blocks, matrix[other][:, other].toarray(), normals, other)
        coupling = others.whiten(matrix[other][:, kept].toarray())
        normal -= coupling.T @ coupling
        right -= coupling.T @ others.whiten(right_side[other])
    root = _Root(blocks, normal, normals, kept)
    if not len(root.regular):
        raise blocks.error(None, "its normal matrix says nothing of the positions")
    step, defect = np.zeros(len(kept)), len(kept) - len(root.regular)
    step[root.regular] = root.solve(right)
    if defect:  # of all the solutions, take the one nearest to the a priori values
        free = np.setdiff1d(np.arange(len(kept)), root.regular)
        null = np.zeros((len(kept), defect))
        null[free, np.arange(defect)] = 1
        null[root.regular] = -root.solve(normal[:, free])
        step -= null @ np.linalg.lstsq(null, step)[0]
    else:
        inverse = np.tril(scipy.linalg.lapack.dpotri(root.lower, lower=1)[0])
        normal[np.ix_(root.regular, root.regular)] = inverse + np.tril(inverse, -1).T
    every = np.full(len(right_side), np.nan)
    every[kept] = step
    if len(other) and not defect and len(others.regular) == len(other):
        every[other[others.regular]] = others.solve(right_side[other] - matrix[other][:, kept] @ step)
    return Solved(every, normal, defect)


def _statistic(blocks: Blocks, name: str) -> float | None:
    for _, line in blocks.lines.get(STATISTICS, ()):
        *label, figure = line.upper().split()
        if " ".join(label) == name and (value := fortran_number(figure)) > 0:
            return value
    return None


def variance_scale(
    blocks: Blocks, solved: Solved, stated: Floats, of_normals: bool, warn: Callable[..., None]
) -> float:
    """s² in K = s² N⁻¹. `stated` are the file's own standard deviations of the kept parameters, or NaN.

    The specification names the variance factor. Bernese weights an observation of its PHASE MEASUREMENTS SIGMA with 1,
    and gives the variance factor relative to that, or not at all.
    """
    factor, unit = _statistic(blocks, "VARIANCE FACTOR"), _statistic(blocks, "PHASE MEASUREMENTS SIGMA")
    scales = {"the variance factor": factor} if factor else {}
    if unit:
        scales["the variance factor and the unit weight" if factor else "the unit weight"] = (factor or 1) * unit**2
    with np.errstate(divide="ignore"):  # with a defect, the sigma of each if all the others were held
        sigma = np.sqrt(1 / abs(solved.matrix.diagonal()) if solved.defect else solved.matrix.diagonal())
    compared = (stated > 0) & np.isfinite(sigma) & (sigma > 0)
    ratio = stated[compared] / sigma[compared]

    def fits(scale: float) -> bool:
        return bool(len(ratio) and not solved.defect and (abs(ratio / np.sqrt(scale) - 1) <= SAME_SIGMA).all())

    chosen = next((name for name, scale in scales.items() if fits(scale)), None)
    if not chosen and (fits(1.0) or not of_normals):
        return 1.0
    if not chosen and len(ratio) > 1 and fits(scale := float(np.median(ratio)) ** 2):
        chosen = "what its STD_DEV implies"
        scales[chosen] = scale
    if not chosen:  # the candidates are a thousand times apart, so the order of magnitude tells
        wanted = np.median(ratio) if len(ratio) else _USUAL_SIGMA_M / np.median(sigma[np.isfinite(sigma)])
        if not factor:
            scales[""] = 1.0
        if not (chosen := min(scales, key=lambda name: abs(np.log(scales[name] / wanted**2)))):
            return 1.0
    warn("scaled_normals", f"the inverse of its normal matrix is multiplied by {chosen}, {scales[chosen]:.6g}")
    return scales[chosen]
