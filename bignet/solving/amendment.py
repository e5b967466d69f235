"""Changes to the normal equations since they were last factored, and their exact solution without refactoring.

The changes touch few of the base's columns, T. The base's information on those is the inverse of their block of N⁻¹.
Adding the changes to that gives a small dense system, whose solution and inverse are those of the whole network on T
and on the new columns. One pass over the factor then carries the solution to every other column.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._jit import Flags, Floats, Ints
from bignet.equations.excerpt import Excerpt
from bignet.equations.unknowns import Columns
from bignet.equations.whitened import Estimate
from bignet.linalg.indexing import inverse_permutation, starts
from bignet.linalg.inverse.block import inverse_block
from bignet.linalg.low_rank import Correction
from bignet.solving.base import Base

# The share of the dense system's information that must be left in every direction, so that it keeps 7 digits.
_LEAST_REMAINDER = 1e-9


class Unsafe(Exception):
    """Rounding could spoil this solution, or the network has become singular. The message says which it looks like."""


@dataclass(frozen=True, eq=False)
class Amendment:
    """At a step z on its sorted `columns`, it adds constant − 2 rightᵀz + zᵀ normal z to the sum of squares."""

    columns: Ints
    normal: Any
    right: Floats
    constant: float
    gross: Floats  # the diagonal terms that were added or subtracted, all counted as positive
    correction: Correction | None = None  # takes the amended inverse of a free network to its datum

    @classmethod
    def of_rows(cls, columns: Ints, design: Any, misclosure: Floats, sign: float) -> "Amendment":
        """Whitened rows that are added, or with sign -1 taken out."""
        design = scipy.sparse.csr_array(design)
        place = inverse_permutation(order := np.argsort(columns))
        design = scipy.sparse.csr_array((design.data, place[design.indices], design.indptr), shape=design.shape)
        transposed = design.T.tocsr()
        normal, right, constant = transposed @ design, transposed @ misclosure, float(misclosure @ misclosure)
        gross = normal.diagonal()
        normal.data *= sign
        return cls(columns[order], normal, sign * right, sign * constant, gross)

    @classmethod
    def of_excerpt(cls, excerpt: Excerpt, at: Estimate, sign: float) -> "Amendment":
        """Its observations, linearised `at` this estimate of the whole network."""
        equations = excerpt.equations
        equations.linearise(excerpt.geometry(at.xyz), at.extra[excerpt.extras])
        return cls.of_rows(excerpt.columns, equations.design.matrix(), equations.misclosure, sign)

    def on(self, columns: Ints) -> "Amendment":
        """The same on more columns."""
        if len(columns) == len(self.columns):
            return self
        place, count = np.searchsorted(columns, self.columns), len(columns)
        lengths, right, gross = np.zeros(count, np.int64), np.zeros(count), np.zeros(count)
        lengths[place], right[place], gross[place] = np.diff(self.normal.indptr), self.right, self.gross
        normal = scipy.sparse.csr_array((self.normal.data, place[self.normal.indices], starts(lengths)), (count, count))
        return Amendment(columns, normal, right, self.constant, gross)

    def __add__(self, other: "Amendment") -> "Amendment":
        if self is NO_AMENDMENT:
            return other
        columns = np.union1d(self.columns, other.columns)
        a, b = self.on(columns), other.on(columns)
        return Amendment(columns, a.normal + b.normal, a.right + b.right, a.constant + b.constant, a.gross + b.gross)

    def covariance(self, base: Base, network: Columns, columns: Ints) -> Floats:
        wider = self.on(np.union1d(self.columns, columns))
        block = Marginal(base, wider.columns).amended(wider, network.live()).covariance(columns)
        return block - self.correction.block(columns) if self.correction else block

    def solve(self, base: Base, network: Columns, right: Floats) -> Floats:
        """The solution of the amended normal equations for any right-hand side."""
        solution = Marginal(base, self.columns).amended(self, network.live()).solve(right[None])[0]
        return solution - self.correction.times(right) if self.correction else solution

    def arrays(self) -> dict[str, Any]:
        normal = scipy.sparse.csr_array(self.normal)
        found = {
            "columns": self.columns,
            "right": self.right,
            "gross": self.gross,
            "constant": np.array([self.constant]),
        }
        found |= {"data": normal.data, "indices": normal.indices, "indptr": normal.indptr}
        if self.correction:
            found |= {f"datum_{name}": array for name, array in self.correction._asdict().items()}
        return {f"amendment_{name}": array for name, array in found.items()}

    @classmethod
    def from_arrays(cls, stored: Mapping[str, Any]) -> "Amendment | None":
        if "amendment_columns" not in stored:
            return None
        names = "columns", "right", "gross", "constant", "data", "indices", "indptr"
        columns, right, gross, constant, *matrix = (stored[f"amendment_{name}"] for name in names)
        normal = scipy.sparse.csr_array(tuple(matrix), shape=(len(columns), len(columns)))
        is_free = "amendment_datum_part" in stored
        correction = (
            Correction(*(stored[f"amendment_datum_{name}"] for name in Correction._fields)) if is_free else None
        )
        return cls(columns, normal, right, float(constant[0]), gross, correction)


NO_AMENDMENT = Amendment(np.zeros(0, np.int32), scipy.sparse.csr_array((0, 0)), np.zeros(0), 0.0, np.zeros(0))


def _inverse(matrix: Floats, scale: Floats, cause: str) -> Floats:
    if not len(matrix):
        return matrix
    root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, clean=True)
    if failed:
        raise Unsafe(cause)
    lower = scipy.linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    inverse: Floats = np.ascontiguousarray(lower + lower.T)
    np.fill_diagonal(inverse, lower.diagonal())
    if not (np.diag(inverse) * scale).max() < 1 / _LEAST_REMAINDER:
        raise Unsafe(cause)
    return inverse


class Marginal:
    """The base's information on some sorted columns. Those beyond the base's own have none."""

    def __init__(self, base: Base, columns: Ints) -> None:
        self.base, self.columns = base, columns
        self.old = columns[columns < len(base.step)]
        self.covariance = covariance = inverse_block(base.factor, self.old)
        self.information = _inverse(covariance, np.diag(covariance), "the stations concerned are too weakly determined")

    def amended(self, amendment: Amendment, live: Flags) -> "Amended":
        return Amended(self, amendment, live[self.columns])


class Amended:
    """The solution on the marginal's columns. One that is no longer live stays at zero."""

    def __init__(self, marginal: Marginal, amendment: Amendment, live: Flags) -> None:
        self._marginal, self._live = marginal, live
        self.columns, self.touched = marginal.columns, marginal.old
        base, information, count = marginal.base, marginal.information, len(marginal.old)
        self._normal, scale = amendment.normal.toarray(), amendment.gross.copy()
        self._normal[:count, :count] += information
        scale[:count] += np.diag(information)
        self._inverse = _inverse(
            self._normal if live.all() else self._normal[np.ix_(live, live)], scale[live], "a downdate would be unsafe"
        )

        self.step, self._force = self._settle(base.anchored_step[self.touched], amendment.right)
        shift = self.step[:count] - base.anchored_step[self.touched]
        added = amendment.constant + self.step @ (amendment.normal @ self.step - 2 * amendment.right)
        self.vtpv = max(base.anchored_vtpv + float(shift @ self._force + added), 0.0)

    def _settle(self, unamended: Floats, added_right: Floats) -> tuple[Floats, Floats]:
        """From the base's own solution on T: the amended one, and the force on T that takes the base there."""
        information, count, live = self._marginal.information, len(self.touched), self._live
        right, step = added_right.copy(), np.zeros(len(live))
        right[:count] += information @ unamended
        for _ in range(2):  # the second pass removes the rounding of the explicit inverse
            step[live] += self._inverse @ (right - self._normal @ step)[live]
        return step, information @ (step[:count] - unamended)

    def solve(self, right: Floats) -> Floats:
        """The amended equations of the whole network, for each row of right-hand sides."""
        factor, count = self._marginal.base.factor, len(self._marginal.base.step)
        solution, forces, steps = np.zeros_like(right), np.zeros((len(right), count)), []
        solution[:, :count] = factor.solve(right[:, :count])
        for own, unamended, force in zip(right, solution, forces, strict=True):
            step, force[self.touched] = self._settle(
                unamended[self.touched], own[self.columns] * (self.columns >= count)
            )
            steps.append(step)
        solution[:, :count] += factor.solve(forces)
        solution[:, self.columns] = steps
        return solution

    def covariance(self, columns: Ints) -> Floats:
        place = np.searchsorted(self._marginal.columns[self._live], columns)
        return self._inverse[np.ix_(place, place)]

    def change(self) -> Floats:
        """K, such that the base's inverse less Q[:, T] K Q[T, :] is the amended one. T is `touched`, and all live."""
        information = self._marginal.information
        return information @ (self._marginal.covariance - self.covariance(self.touched)) @ information

    def whole_step(self, width: int) -> Floats:
        base, step = self._marginal.base, np.zeros(width)
        force = np.zeros(len(base.step))
        force[self._marginal.old] = self._force
        step[: len(force)] = base.anchored_step + base.factor.solve(force)
        step[self._marginal.columns] = self.step
        return step
