"""The datum of a free network that is solved with its stored factor.

That factor has anchors in it, so the amended equations are regular. Their solution is then taken to the datum of the
changed network as a fresh adjustment's is, with one more solve for each anchor and each constraint.
"""

import numpy as np

from bignet._jit import Floats
from bignet.datum.defect import Defect
from bignet.datum.free import FreeDatum, Unformed
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Estimate
from bignet.linalg.low_rank import Correction
from bignet.models.geometry import Geometry
from bignet.solving.amendment import Amended, Unsafe
from bignet.solving.base import Base
from bignet.solving.local_fit import datum_origin


class NewDatum:
    def __init__(self, base: Base, problem: Problem, unknowns: Unknowns, columns: Columns, xyz: Floats) -> None:
        """Raises `Unsafe` unless the network is one free part with the defect that the stored anchors take up."""
        if not problem.is_free or not base.correction:
            raise Unsafe("its datum has changed")
        if not base.knows_anchored_solution:
            raise Unsafe("its free datum was stored by an older release")
        self._tables = problem.tables

        geometry = self._geometry(xyz)
        defect, is_anchor = Defect(problem, unknowns, geometry), base.anchors >= 0
        self.defect, self._anchors, self._weights = defect.size, base.anchors[is_anchor], base.anchor_weights[is_anchor]
        if defect.size != len(self._anchors) or not columns.live()[self._anchors].all():
            raise Unsafe("its datum defect has changed")
        if len(defect.found) > 1 or unknowns.free[defect.found[0].stations].sum() < unknowns.free.sum():
            raise Unsafe("the free network has several parts")

        equations = Unformed(problem, problem.tables, unknowns, columns, np.zeros(0))
        self._datum = FreeDatum(equations, defect, geometry, datum_origin(problem, xyz))
        self._datum.anchors[self._datum.anchors >= 0] = self._anchors

    def _geometry(self, xyz: Floats) -> Geometry:
        return Geometry.at(self._tables.space, xyz, self._tables.stations.geoid)

    def impose(self, solution: Amended, anchored_step: Floats, at: Estimate) -> tuple[Floats, float, Correction]:
        """The step in the datum, the sum of squares after it, and the correction to the anchored inverse."""
        geometry, weights = self._geometry(at.xyz), np.broadcast_to(self._weights, self._datum.anchors.shape)
        constrained = self._datum.constraints(solution, weights, geometry)
        target = self._datum.target(geometry)
        step = constrained.solution(anchored_step, target)
        # Leaving the anchored solution raises the anchored sum of squares, from which the anchors' own share then goes.
        vtpv = solution.vtpv + constrained.rise(anchored_step, target) - self._weights @ step[self._anchors] ** 2
        return step, max(float(vtpv), 0.0), constrained.correction()
