"""Solving the linearised equations, by Cholesky or by QR."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bignet._bundles import Bundle
from bignet._errors import bad_input
from bignet._jit import Floats, begun
from bignet._progress import Phases
from bignet.datum.free import FreeDatum
from bignet.equations.prior import PriorTerms
from bignet.equations.whitened import Equations, flat_copy
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.linalg.backend import Backend
from bignet.linalg.conditioning import SINGULAR_EIGENVALUE, null_direction, smallest_eigenvalue
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.low_rank import Constrained
from bignet.linalg.multifrontal import Fronts
from bignet.linalg.normal import LowerPattern, NormalEquations, lower_triangle
from bignet.linalg.symbolic import analyse_lists
from bignet.models.geometry import Geometry
from bignet.network.kinds import per_kind
from bignet.network.tables import Tables
from bignet.solving.base import Base

SUSPECT_EIGENVALUE = 1e-7
_QR_EIGENVALUE = 1e-11  # below this, Cholesky keeps fewer than five digits of the precision
_QR_SINGULAR_EIGENVALUE = SINGULAR_EIGENVALUE**2
_LARGEST_PRIOR_FOR_QR = 6000
_QUICK_FACTOR = 300  # multiplications for each entry
_REFINEMENTS = 10
_REFINED_M = 2e-4  # the corrections fall about tenfold each time, so what is left is below the last step's limit


class Singular(Exception):
    """`direction` moves the unknowns without changing the observations. `diagonal` is that of the normal matrix."""

    def __init__(self, direction: Floats, diagonal: Floats, by_weights: bool) -> None:
        self.direction, self.diagonal, self.by_weights = direction, diagonal, by_weights


class _Normals(NamedTuple):
    """The normal equations, but for the products of the design's blocks, which the factorisation forms as it goes."""

    pattern: LowerPattern
    values: Floats  # of the priors and the anchors
    diagonal: Floats  # of the whole matrix
    right: Floats
    anchor_weights: Floats


class Solver:
    """Holds the factor of the last linearisation that was factored."""

    def __init__(self, equations: Equations, backend: Backend, datum: FreeDatum | None, phases: Phases) -> None:
        self.equations, self.backend, self.datum, self._phases = equations, backend, datum, phases
        self.method = "qr" if equations.problem.options.solver == "qr" else "cholesky"
        self.condition = 1.0
        self.constrained: Constrained | None = None
        self.anchor_weights: Floats = np.zeros((0, 0))
        zero = np.zeros(1, np.int64)
        self.factor = Factor(Supernodes.of(zero, zero, zero[:0], zero), np.zeros(0))
        self._geometry_is_sound = False
        self._analysed: Callable[[], Fronts] | None = None

    @cached_property
    def _explicit(self) -> NormalEquations:
        with self._phases("order"):
            return NormalEquations(self.equations.design)

    @property
    def pattern(self) -> LowerPattern:
        return self._explicit.pattern

    def prepare(self) -> None:
        """Begin to find the factor's pattern, while the caller linearises."""
        if self.method == "cholesky":
            self._analysed = begun(partial(_fronts_of, self.equations), self.equations.design.blocks)

    @cached_property
    def _fronts(self) -> Fronts:
        with self._phases("order"):
            return self._analysed() if self._analysed else _fronts_of(self.equations)

    @cached_property
    def _qr(self) -> Any:
        from bignet.linalg import qr

        return qr.analyse(self.pattern)

    def is_quick_to_factor(self) -> bool:
        """Whether factoring again costs no more than the few passes over the old factor that `_refine` takes."""
        width, below = self.factor.supernodes.shapes()
        multiplications = (width * (below + width / 2) ** 2).sum()
        is_plain = self.method == "cholesky" and not self.datum
        return is_plain and bool(multiplications < _QUICK_FACTOR * len(self.factor.values))

    def resume(self, base: Base) -> None:
        """Take over a free network's stored factor, with the anchors that are in it."""
        assert self.datum
        self.factor, self.condition = base.factor, base.condition
        self.datum.anchors, self.anchor_weights = base.anchors, base.anchor_weights

    def base(self, step: Floats, vtpv: float) -> Base:
        """The last factor, with the step that it gave and the sum of squares after that."""
        arrays = {**self.factor.supernodes._asdict(), "values": self.factor.values, "step": step}
        arrays["vtpv_and_condition"] = np.array([vtpv, self.condition])
        if self.datum and self.constrained:
            arrays |= self.constrained.correction()._asdict()
            arrays |= {"anchors": self.datum.anchors, "anchor_weights": self.anchor_weights}
            used, anchored = self.datum.anchors >= 0, self._anchored_step
            of_anchors = self.anchor_weights[used] @ anchored[self.datum.anchors[used]] ** 2
            arrays |= {
                "anchored_step": anchored,
                "anchored_vtpv": np.array([self.equations.residuals(anchored)[1] + of_anchors]),
            }
        return Base(Bundle(lambda: arrays))

    def normal_equations(self) -> tuple[Floats, Floats]:
        """The values on the pattern and the right-hand side, with the priors and without any anchors."""
        equations, normals = self.equations, self._explicit
        with self._phases("assemble"):
            values, right = normals.assemble(equations.misclosure)
            for terms in equations.prior_terms:
                right += terms.right()
                normals.pattern.add(values, terms.normal())
        return values, right

    def normal_matrix(self) -> tuple[Any, Floats]:
        values, right = self.normal_equations()
        return self.pattern.symmetric(values), right

    def step(self, geometry: Geometry, refactor: bool) -> Floats:
        """Without `refactor` the old factor serves to solve the new equations by iteration."""
        if not self.equations.columns.count:
            return np.zeros(0)
        step = self._factor_and_solve(geometry, self._normals()) if refactor else None
        with self._phases("solve"):
            step = self._refine() if step is None else step
            if not self.datum:
                return step
            self._anchored_step = step
            if refactor or not self.constrained:
                self.constrained = self.datum.constraints(self.factor, self.anchor_weights, geometry)
            return self.constrained.solution(step, self.datum.target(geometry))

    def _refine(self) -> Floats:
        """Conjugate gradients, preconditioned by the old factor."""
        equations, design = self.equations, self.equations.design
        besides = [terms.normal() for terms in equations.prior_terms]
        if self.datum:
            used = self.datum.anchors >= 0
            anchors, count = self.datum.anchors[used], design.width
            besides.append(scipy.sparse.coo_array((self.anchor_weights[used], (anchors, anchors)), (count, count)))
        residual = design.transposed_times(equations.misclosure)
        for terms in equations.prior_terms:
            residual += terms.right()
        step, direction, before = np.zeros(design.width), np.zeros(design.width), 1.0
        others = np.flatnonzero(~equations.columns.is_coordinate())
        for _ in range(_REFINEMENTS):  # in place, as these vectors are long
            guess = self.factor.solve(residual)
            if not (size := float(guess @ residual)) > 0:
                break
            direction *= size / before
            direction += guess
            pull, before = design.transposed_times(design.times(direction)), size
            for normal in besides:
                pull += normal @ direction
            length = size / (direction @ pull)
            step += (correction := np.multiply(length, direction, out=guess))
            correction[others] = 0.0
            if max(correction.max(), -correction.min()) < _REFINED_M:
                break
            residual -= np.multiply(length, pull, out=pull)
        return step

    def _normals(self) -> _Normals:
        """With a free network's anchors, each as heavy as its column."""
        equations, count, weights = self.equations, self.equations.columns.count, self.anchor_weights
        with self._phases("assemble"):
            diagonal, right = equations.design.diagonal_and_right(equations.misclosure)
            if equations.prior_terms:
                pattern, values = lower_triangle(sum(terms.normal() for terms in equations.prior_terms))
                diagonal += values[pattern.start[:-1]]
                right += sum(terms.right() for terms in equations.prior_terms)
            else:
                pattern, values = LowerPattern(np.arange(count + 1), np.arange(count, dtype=np.int32)), np.zeros(count)
        if self.datum:
            used, weights = self.datum.anchors >= 0, np.ones(self.datum.anchors.shape)
            columns = self.datum.anchors[used]
            weights[used] = np.where(diagonal[columns] > 0, diagonal[columns], 1.0)
            values[pattern.start[columns]] += weights[used]
            diagonal[columns] += weights[used]
        return _Normals(pattern, values, diagonal, right, weights)

    def _cholesky(self, normals: _Normals, lift: Floats | None = None) -> Factor | None:
        fronts, values = self._fronts, normals.values
        if lift is not None:
            values = values.copy()
            values[normals.pattern.start[:-1]] += lift
        with self._phases("factor"):
            return fronts.factor(normals.pattern, values)

    def _null_direction(self, normals: _Normals) -> Floats:
        return null_direction(normals.diagonal, partial(self._cholesky, normals))

    def _factor_and_solve(self, geometry: Geometry, normals: _Normals) -> Floats:
        self.anchor_weights, diagonal = normals.anchor_weights, normals.diagonal
        if self.method == "cholesky":
            step, eigenvalue = self._try_cholesky(normals)
            if SINGULAR_EIGENVALUE < eigenvalue < SUSPECT_EIGENVALUE and self._may_rest_on_curvature():
                self._check_geometry(geometry)
                step, eigenvalue = self._try_cholesky(normals)
            may_switch = self.equations.problem.options.solver == "auto" and not self.equations.prior_terms
            if eigenvalue < _QR_EIGENVALUE and may_switch and _qr_is_available(self.equations):
                self.method = "qr"
            elif not eigenvalue > SINGULAR_EIGENVALUE:
                direction = self._null_direction(normals)
                self._check_geometry(geometry)
                raise Singular(direction, diagonal, by_weights=not self.equations.prior_terms)
        if self.method == "qr":
            step, eigenvalue = self._try_qr(diagonal)
            if not eigenvalue > SUSPECT_EIGENVALUE and not self._geometry_is_sound:
                self._check_geometry(geometry)
            if not eigenvalue > _QR_SINGULAR_EIGENVALUE:
                raise Singular(self._null_direction(normals), diagonal, by_weights=True)
        self.condition = 1 / eigenvalue
        return step

    def _try_cholesky(self, normals: _Normals) -> tuple[Floats, float]:
        if (factor := self._cholesky(normals)) is None:
            return normals.right, 0.0
        with self._phases("solve"):
            self.factor = factor
            step, eigenvalue = smallest_eigenvalue(factor, normals.diagonal, normals.right)
        return step, float(np.nan_to_num(eigenvalue))

    def _try_qr(self, diagonal: Floats) -> tuple[Floats, float]:
        equations = self.equations
        with self._phases("factor"):
            rows = [(equations.design.matrix(), equations.misclosure), *map(_prior_rows, equations.prior_terms)]
            if self.datum:
                used = self.datum.anchors >= 0
                entries = np.sqrt(self.anchor_weights[used]), (np.arange(used.sum()), self.datum.anchors[used])
                rows.append((scipy.sparse.csr_array(entries, shape=(used.sum(), len(diagonal))), np.zeros(used.sum())))
            design, misclosure = zip(*rows, strict=True)
            solved = self._qr(scipy.sparse.vstack(design, format="csr"), np.concatenate(misclosure))
        if solved is None or not diagonal.all():
            return diagonal, 0.0
        with self._phases("solve"):
            self.factor, step = solved
            return step, float(np.nan_to_num(smallest_eigenvalue(self.factor, diagonal, diagonal)[1]))

    def _may_rest_on_curvature(self) -> bool:
        curved = may_rest_on_curvature(self.equations.tables)
        return curved and not self._geometry_is_sound and not self.equations.prior_terms

    def _check_geometry(self, geometry: Geometry) -> None:
        """Raise `Singular` if the network is loose even with rows of equal weight, and with parallel plumb lines.

        On the ellipsoid a hinge is stiff by a hair's breadth, which would pass for a weak network.
        """
        equations = self.equations
        kept = [(array, array.copy()) for array in (equations.design.values, equations.misclosure)]
        if self._may_rest_on_curvature():
            equations.linearise_flat(flat_copy(equations.tables, geometry))
        if not equations.prior_terms:  # whose weights have no rows to be scaled by
            equations.even_out()
        normals = self._normals()
        factor, diagonal = self._cholesky(normals), normals.diagonal
        sound = factor is not None and smallest_eigenvalue(factor, diagonal, normals.right)[1] > SINGULAR_EIGENVALUE
        direction = None if sound else self._null_direction(normals)
        for array, content in kept:
            array[:] = content
        if direction is not None:
            raise Singular(direction, diagonal, by_weights=False)
        self._geometry_is_sound = True


def _fronts_of(equations: Equations) -> Fronts:
    design, sizes = equations.design, equations.unknowns.node_size[equations.order]
    return Fronts(analyse_lists(design.column_start, design.columns, sizes), design)


def may_rest_on_curvature(tables: Tables) -> bool:
    return isinstance(tables.space, Ellipsoid) and not per_kind("linear")[tables.observations.kind].all()


def _qr_is_available(equations: Equations) -> bool:
    from bignet.linalg import qr

    return qr.available(len(equations.misclosure), equations.columns.count)


def _prior_rows(terms: PriorTerms) -> tuple[Any, Floats]:
    """Whitened rows that have the prior's normal equations."""
    normal = scipy.sparse.csr_array(terms.normal())
    used = np.flatnonzero(normal.diagonal())
    if len(used) > _LARGEST_PRIOR_FOR_QR:
        raise bad_input(terms.prior.name, f"QR takes priors of up to {_LARGEST_PRIOR_FOR_QR:,} unknowns; use Cholesky")
    # In the order of the columns, so that the rows fill no more than the factor does.
    root, right = normal[used][:, used].toarray(), terms.right()[used]
    floor = 1e-11 * np.diag(root)
    for k in range(len(used)):
        if root[k, k] <= floor[k]:
            root[k], right[k] = 0.0, 0.0
            continue
        right[k] /= np.sqrt(root[k, k])
        root[k, k:] /= np.sqrt(root[k, k])
        below = k + 1 + np.flatnonzero(root[k, k + 1 :])
        root[np.ix_(below, below)] -= np.outer(root[k, below], root[k, below])
        right[below] -= root[k, below] * right[k]
    i, j = np.nonzero(np.triu(root))
    return scipy.sparse.csr_array((root[i, j], (i, used[j])), shape=(len(used), normal.shape[0])), right
