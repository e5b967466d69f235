"""The datum of a free network: the smallest corrections to the given coordinates of its datum stations.

With estimated velocities, also the smallest corrections to their given velocities, or to the model's.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignet._errors import SingularError, counted, some
from bignet._jit import Floats
from bignet.datum.defect import Defect
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Equations
from bignet.linalg.low_rank import Constrained, Solvable, sum_by_part
from bignet.models.geometry import Geometry
from bignet.network.tables import Tables
from bignet.priors.freedom import freedoms

_STILL_M = 3.0
_LARGEST_FIELD = 2e8  # numbers in the motions of all unknowns


class Unformed(NamedTuple):
    """Stands for the `Equations` of a network whose unknowns are all in one part, without the cost of their rows."""

    problem: Problem
    tables: Tables
    unknowns: Unknowns
    columns: Columns
    extra: Floats


class FreeDatum:
    def __init__(self, equations: Equations | Unformed, defect: Defect, geometry: Geometry, origin: Floats) -> None:
        """`origin` has the coordinates that corrections are counted from."""
        self._defect, self._origin, self._columns = defect, origin, equations.columns
        self._equations, unknowns = equations, equations.unknowns
        self._column = equations.columns.station  # of each station's coordinates, and then of its velocity
        if unknowns.velocities:
            self._column = np.column_stack([self._column, unknowns.velocity_columns(equations.columns)])
        free = self._column >= 0
        stations, depth = equations.tables.stations, max(each.mixtures.shape[1] for each in defect.found)
        if depth * self._columns.count > _LARGEST_FIELD:
            raise MemoryError(f"one part of the network has a defect of {depth:,}; hold some of its heights")
        loose = np.concatenate([each.stations for each in defect.found])
        for prior in equations.problem.priors:
            for block in freedoms(prior, equations.tables.space):
                if not block.plain and np.isin(prior.stations[block.rows // 3], loose).any():
                    cause = "can tilt, or is partly held, so the free datum of the whole cannot be found"
                    raise SingularError(f"{prior.name} {cause}: hold stations instead.", stations.names(prior.stations))
        self._fields_at = geometry.xyz
        self._fields = fields = defect.fields(geometry) * free
        chosen = stations.datum if stations.datum.any() else np.isfinite(stations.geodetic[:, [1, 0, 2]])
        if unknowns.velocities:
            chosen = np.column_stack([chosen, stations.datum | ~stations.datum.any()])
        self._chosen = chosen & free
        self.anchors = np.full((defect.parts, depth), -1)
        for rows, _, mixtures, words, _ in defect.found:
            own = fields[: mixtures.shape[1], rows].reshape(mixtures.shape[1], -1)
            inside = own[:, self._chosen[rows].ravel()]
            if np.linalg.eigvalsh(inside @ inside.T)[0] < 1e-14:
                if stations.datum.any():
                    names = stations.names(rows)
                    raise SingularError(
                        f"the datum stations do not fix the part with {counted(len(names), 'station')} "
                        f"({some(names)}), which {words}: choose more of its stations.",
                        names,
                    )
                self._chosen[rows] = free[rows]
            pivots = scipy.linalg.qr(own, mode="r", pivoting=True)[1][: len(own)]
            self.anchors[defect.part[rows[0]], : len(own)] = self._column[rows].ravel()[pivots]

        if isinstance(equations, Unformed):
            self._part = np.full(self._columns.count, defect.part[loose[0]], np.int32)
            return
        self._part = np.zeros(self._columns.count + 1, np.int32)  # the last takes the columns that are -1
        self._part[self._column] = defect.part[:, None]
        used = equations.rows.order
        self._part[np.append(self._columns.extra, -1)[equations.unknowns.extras(used)]] = defect.part[
            equations.tables.observations.ends[used, :1]
        ]
        self._part = self._part[:-1]
        # A cluster, a prior or a systematic parameter may couple parts that no observation joins.
        if defect.parts > 1:
            self._check_separate(equations)

    def _check_separate(self, equations: Equations) -> None:
        design = equations.design
        part, inner = self._part[design.columns], np.ones(len(design.columns) + 1, np.bool_)
        inner[design.column_start] = False
        loose = self.anchors[:, 0] >= 0
        coupled = np.flatnonzero(inner[1:-1] & (part[1:] != part[:-1]) & (loose[part[1:]] | loose[part[:-1]]))
        if len(coupled):
            rows = np.flatnonzero(np.isin(self._defect.part, part[coupled[0] : coupled[0] + 2]))
            names = equations.tables.stations.names(rows)
            raise SingularError(
                f"two separate parts of the free network ({some(names)}) share only covariances or a systematic "
                "parameter. Hold a station in each, or adjust them apart.",
                names,
            )

    def constraints(self, factor: Solvable, weights: Floats, geometry: Geometry) -> Constrained:
        self._constraints = np.zeros((self.anchors.shape[1], self._columns.count))
        # Shifts change only as the stations' axes turn, by 1.6e-7 a metre.
        still = self._defect.only_shifts and abs(geometry.xyz - self._fields_at).max() < _STILL_M
        fields = self._fields if still else self._defect.fields(geometry)
        self._constraints[:, self._column[self._chosen]] = fields[:, self._chosen]
        return Constrained(factor, self._part, self.anchors, weights, self._constraints)

    def target(self, geometry: Geometry) -> Floats:
        """The values that a step from this geometry must give the last constraints."""
        corrections = np.zeros(self._columns.count)
        local = np.einsum("nij,nj->ni", geometry.axes, geometry.xyz - self._origin)
        if self._equations.unknowns.velocities:
            local = np.column_stack([local, self._equations.unknowns.velocity_corrections(self._equations.extra)])
        corrections[self._column[self._chosen]] = local[self._chosen]
        return -sum_by_part(self._part, len(self.anchors), self._constraints * corrections)
