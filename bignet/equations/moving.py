"""What motion adds to the observation equations.

Each observation is modelled where its stations were at its epoch, τ years after the network's. Its partials by their
velocities are then τ times those by their coordinates.
"""

from typing import NamedTuple

import numpy as np

from bignet._jit import Floats, Ints, kernel
from bignet.equations.prior import StationRates
from bignet.equations.problem import Problem
from bignet.equations.runs import Computed, Run, compute
from bignet.equations.unknowns import Columns, Unknowns
from bignet.geodesy.space import Space
from bignet.linalg.block_rows import BlockRows
from bignet.linalg.indexing import search
from bignet.linalg.inverse.selected import SelectedInverse, Sweep
from bignet.models.geometry import Geometry
from bignet.models.rates import RATE_AXIS, rate, rate_partials
from bignet.motion.known import Motion, Visits
from bignet.network.kinds import CODE
from bignet.network.tables import Tables
from bignet.quality.precision import station_covariances


class Moved(NamedTuple):
    """A moving network at one estimate."""

    visits: Visits
    geometry: Geometry  # of the visits
    stations: StationRates

    def compute(self, run: Run, tables: Tables, extra: Floats) -> Computed:
        visits = np.ascontiguousarray(self.visits.of[run.members, : run.kind.ends])
        computed = compute(run, tables, self.geometry, visits, extra)
        axis = RATE_AXIS[CODE[run.kind.name]]
        return computed if axis < 0 else computed._replace(values=rate(axis, self.stations.velocity, run.ends))

    def add_partials(self, run: Run, computed: Computed, unit: Floats, design: BlockRows) -> None:
        """Those by the velocities."""
        if (axis := RATE_AXIS[CODE[run.kind.name]]) >= 0:
            partials = rate_partials(axis, run.ends)
        else:
            partials, unit = computed.by_station, unit * self.visits.years[self.visits.of[run.members, 0]]
        _add_partials(partials, unit, run.ends, self.stations.columns, run.block, run.row, design)


class Moving:
    def __init__(self, motion: Motion, problem: Problem, unknowns: Unknowns, used: Ints) -> None:
        tables = problem.tables
        self.motion, self._unknowns, self._visits = motion, unknowns, Visits(motion, tables, used)
        self._visits.check_placed(unknowns.observed[:, 0] | np.isfinite(tables.stations.geodetic[:, 0]))
        self.given = unknowns.velocities.given if unknowns.velocities else tables.stations.velocity
        self.longest_years = max(float(abs(self._visits.years).max(initial=0)), 1.0)
        self._needs_velocities = bool(problem.priors or (RATE_AXIS[tables.observations.kind] >= 0).any())

    @classmethod
    def of(cls, problem: Problem, unknowns: Unknowns, used: Ints) -> "Moving | None":
        """None for a network that stands still."""
        if problem.options.velocities and unknowns.velocities is None:
            raise ValueError("the unknowns of a network with velocities must come from `Unknowns.of`")
        motion = Motion.of(problem.tables)
        return cls(motion, problem, unknowns, used) if motion else None

    def at(self, space: Space, geometry: Geometry, extra: Floats, columns: Columns) -> Moved:
        """In another `space` than the network's, which is a flat copy for its design alone, nothing is displaced."""
        motion, visits = self.motion, self._visits
        correction, own_columns = self._unknowns.velocity_corrections(extra), self._unknowns.velocity_columns(columns)
        if space != motion.space:
            xyz = geometry.xyz[visits.station]
            return Moved(
                visits,
                Geometry.at(space, xyz, 0 * xyz),
                StationRates(motion.epoch, correction, correction, own_columns),
            )
        drift = velocity = motion.drifts(geometry.xyz, self.given) + correction
        if motion.history and self._needs_velocities:
            velocity = motion.velocities(geometry.xyz, self.given) + correction
        return Moved(visits, visits.geometry(geometry, drift), StationRates(motion.epoch, drift, velocity, own_columns))


class Tracks:
    """Where a fit puts its stations at any date."""

    def __init__(self, tables: Tables, unknowns: Unknowns, xyz: Floats, extra: Floats) -> None:
        self.motion, self._xyz = Motion.of(tables), xyz
        self._given = unknowns.velocities.given if unknowns.velocities else tables.stations.velocity
        self._correction = unknowns.velocity_corrections(extra) if unknowns.velocities else None

    def at(self, stations: Ints, epoch: Floats) -> Floats:
        """Cartesian, at an epoch for each of the stations."""
        if self.motion is None:
            return self._xyz[stations]
        correction = 0.0 if self._correction is None else self._correction[stations]
        return self.motion.places(self._xyz[stations], self._given[stations], epoch, correction)


@kernel
def _add_partials(
    partials: Floats, unit: Floats, ends: Ints, velocity_column: Ints, block: Ints, row: Ints, design: BlockRows
) -> None:
    """They are added, as both ends of a line may share one velocity."""
    for i in range(len(ends)):
        b = block[i]
        height = design.row_start[b + 1] - design.row_start[b]
        columns = design.columns[design.column_start[b] : design.column_start[b + 1]]
        values = design.values[design.value_start[b] + row[i] - design.row_start[b] :]
        for end in range(ends.shape[1]):
            for axis in range(3):
                column = velocity_column[ends[i, end], axis]
                if column >= 0:
                    place = search(columns, 0, len(columns), column)
                    for component in range(partials.shape[1]):
                        values[place * height + component] += unit[i] * partials[i, component, end, axis]


def joint_covariances(inverse: SelectedInverse | Sweep, unknowns: Unknowns, columns: Columns) -> Floats:
    """For each station, the 6 × 6 covariance of its east, north and up and their velocities."""
    own = np.column_stack([columns.station, unknowns.velocity_columns(columns)])
    order = np.argsort(own, axis=1)
    sorted_blocks = station_covariances(inverse, np.take_along_axis(own, order, 1))
    back = np.argsort(order, axis=1)
    return sorted_blocks[np.arange(len(own))[:, None, None], back[:, :, None], back[:, None]]
