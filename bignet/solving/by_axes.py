"""Sums for variance components, where the horizontal and the vertical of GNSS vectors each have their own.

A component stretches the covariance C = R Rᵀ on the axes that its projector K keeps, so C changes by (K C + C K) / 2.
With residuals v and weights P, its share of vtpv is (K v)ᵀ P v and that of the redundancy is the trace of K Qv P.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from bignet._jit import Floats
from bignet.decisions.stretching import HORIZONTAL, VERTICAL
from bignet.decisions.weighing import variance_labels
from bignet.geodesy.local_axes import frames_between
from bignet.linalg.block_rows import BlockDiagonal, BlockRows
from bignet.linalg.inverse.forms import looked_up
from bignet.network.tables import Observations, lookup
from bignet.solving.local_fit import LocalFit


class Component(NamedTuple):
    group: str
    axes: str | None = None  # None for whole observations, or for the scalars of a group that has vectors too


def components_by_axes(observations: Observations) -> list[Component]:
    labels = variance_labels(observations)
    of_vectors, of_scalars = (set(labels.filter(observations.size == size).unique().to_pylist()) for size in (3, 1))
    return [
        Component(group, axes)
        for group in labels.unique().to_pylist()
        for axes in [HORIZONTAL, VERTICAL] * (group in of_vectors) + [None] * (group in of_scalars)
    ]


def _sparse(blocks: BlockDiagonal) -> Any:
    count = int(blocks.row_start[-1])
    columns = np.arange(count, dtype=np.int32)
    return BlockRows(blocks.row_start, blocks.row_start, columns, blocks.value_start, blocks.values, count).matrix()


class ByAxes:
    """All vectors here have a value for each row of the fit's equations."""

    def __init__(self, fit: LocalFit, as_ngs: bool = False) -> None:
        self._as_ngs = as_ngs
        equations, problem = fit.equations, fit.problem
        own, order = problem.tables.observations, equations.rows.order
        self._fit, self._design = fit, equations.design.matrix()
        self._root, self._inverse = map(_sparse, (equations.whitening.whole_root(), equations.whitening.inverse))
        self._residual, self._weighted = self._root @ fit.solved.residual, self._inverse.T @ fit.solved.residual

        labels = variance_labels(own)
        self._groups = labels.unique()
        group = lookup(labels, self._groups)
        group[list(problem.flagged)] = len(self._groups)  # a blunder's sigma stands for its size
        self._group = np.repeat(group[order], own.size[order])
        self._of_vector = np.repeat(own.size[order] == 3, own.size[order])

        vectors = order[own.size[order] == 3]
        self._vector_group = group[vectors]
        up = frames_between(problem.tables.space, (problem.places or fit.estimate).xyz, own.ends[vectors])[:, 2]
        entries = up.ravel(), np.flatnonzero(self._of_vector), 3 * np.arange(len(vectors) + 1)
        self._up = scipy.sparse.csr_array(entries, shape=(len(vectors), len(self._group)))

    def _numbers(self, components: list[Component]) -> np.ndarray:
        return lookup(pa.array([each.group for each in components], pa.string()), self._groups)

    def shares(self, components: list[Component]) -> tuple[Floats, Floats]:
        """Of vtpv and of the redundancy."""
        count, redundancy = len(self._groups) + 1, self._fit.figures.rows.redundancy[self._fit.equations.result_rows()]
        groups, found = self._numbers(components), []
        for of_rows, vertical in (
            (self._residual * self._weighted, self._vertical_squares(count)),
            (redundancy, np.bincount(self._vector_group, self._vertical_redundancy(), count)),
        ):
            sums = {
                None: np.bincount(self._group, of_rows * ~self._of_vector, count),
                HORIZONTAL: np.bincount(self._group, of_rows * self._of_vector, count) - vertical,
                VERTICAL: vertical,
            }
            found.append(np.array([sums[each.axes][k] for each, k in zip(components, groups, strict=True)], float))
        return found[0], found[1]

    def _vertical_squares(self, count: int) -> np.ndarray:
        """For each group. Where correlations put horizontal and vertical residuals into one term of vtpv, the
        likelihood gives each half of it. NGS's ADJUST divides it as their own sums of squares are divided.
        """
        if not self._as_ngs:
            return np.bincount(self._vector_group, (self._up @ self._residual) * (self._up @ self._weighted), count)
        whole, upward = self._residual * self._of_vector, self._up.T @ (self._up @ self._residual)
        total, vertical, horizontal = (
            np.bincount(self._group, (self._inverse @ part) ** 2, count) for part in (whole, upward, whole - upward)
        )
        return total * vertical / np.maximum(vertical + horizontal, np.finfo(float).tiny)

    def _vertical_redundancy(self) -> Floats:
        """1 − uᵀ R A N⁻¹ Aᵀ R⁻¹ u for the up u of each vector, where A is whitened."""
        left, right = (self._up @ matrix @ self._design for matrix in (self._root, self._inverse.T))
        forms = looked_up(self._fit.base.selected_inverse(), left.tocsr(), right.tocsr())[0]
        for k in np.flatnonzero(np.isnan(forms)):  # in a very large cluster
            forms[k] = (left[[k]] @ self._fit.base.solve(right[[k]].toarray()[0]))[0]
        return 1 - forms

    def _projected(self, vector: Floats, group: int, axes: str | None) -> Floats:
        own = vector * ((self._group == group) & (self._of_vector == (axes is not None)))
        vertical: Floats = self._up.T @ (self._up @ own)
        return vertical if axes == VERTICAL else own - vertical

    def information(self, components: list[Component]) -> Floats:
        """uᵢᵀ(I − H) uⱼ, where uᵢ = R⁻¹ (Kᵢ C + C Kᵢ) P v / 2 takes the place of a group's whitened residuals."""
        rows = []
        for each, group in zip(components, self._numbers(components), strict=True):
            u = self._inverse @ self._projected(self._residual, group, each.axes)
            u += self._root.T @ self._projected(self._weighted, group, each.axes)
            rows.append(scipy.sparse.csr_array(u[None] / 2))
        if not rows:
            return np.zeros((0, 0))
        changes = scipy.sparse.vstack(rows, "csr")
        information: Floats = (changes @ changes.T).toarray()
        pulls = changes @ self._design
        for k in range(len(components)):
            information[k] -= pulls @ self._fit.base.solve(pulls[[k]].toarray()[0])
        return information
