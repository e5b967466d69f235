"""The factor of the last linearisation, which later questions and updates start from."""

from functools import partial
from typing import Any

import numpy as np

from bignet._bundles import Bundle
from bignet._jit import Floats, Ints, in_parallel
from bignet.linalg.dense import single_threaded_blas
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.inverse.block import inverse_block, inverse_form
from bignet.linalg.inverse.selected import SelectedInverse, Sweep, selected_inverse
from bignet.linalg.low_rank import Correction


class Base:
    """The last factored linearisation. At a step z from there, the sum of squares is vtpv + |Lᵀ(z − step)|²."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, arrays = bundle, bundle.arrays()
        self.factor = Factor(Supernodes(*(arrays[name] for name in Supernodes._fields)), arrays["values"])
        self.step: Floats = arrays["step"]
        self.vtpv, self.condition = arrays["vtpv_and_condition"].tolist()
        free = "anchors" in arrays
        self.correction = Correction(*(arrays[name] for name in Correction._fields)) if free else None
        self.anchors: Ints = arrays["anchors"] if free else np.zeros((0, 0), int)
        self.anchor_weights: Floats = arrays["anchor_weights"] if free else np.zeros((0, 0))
        # The formula above holds for a free network with its anchors as observations, and so with these two.
        self.knows_anchored_solution = "anchored_step" in arrays
        self.anchored_step: Floats = arrays.get("anchored_step", self.step)
        self.anchored_vtpv = float(arrays["anchored_vtpv"][0]) if self.knows_anchored_solution else self.vtpv

    def covariance(self, columns: Ints) -> Floats:
        block = inverse_block(self.factor, columns)
        return block - self.correction.block(columns) if self.correction else block

    def solve(self, right: Floats) -> Floats:
        solution = self.factor.solve(right)
        return solution - self.correction.times(right) if self.correction else solution

    def selected_inverse(self) -> SelectedInverse:
        inverse = selected_inverse(self.factor)
        if self.correction:
            panels = np.arange(len(self.factor.supernodes.first) - 1, dtype=np.int32)
            with single_threaded_blas():
                in_parallel(partial(self.correction.apply, inverse), np.array_split(panels, 8))
        return inverse

    def sweep(self) -> Sweep:
        return Sweep(self.factor, finish=self.correction.apply if self.correction else None)

    def cofactors(self, rows: Any) -> Floats:
        """F N⁻¹ Fᵀ for sparse rows F. In a free network it holds between rows of one part."""
        form = inverse_form(self.factor, rows)
        return form - (rows @ self.correction.left) @ (rows @ self.correction.right).T if self.correction else form
