"""Which quantities are estimated, and the order of their columns."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from bignet._jit import Flags, Floats, Ints, kernel, side_by_side
from bignet.equations.problem import Problem
from bignet.equations.systematic import Parameters, find_parameters
from bignet.frames.reframing import coordinate_epochs
from bignet.linalg.indexing import spans, starts
from bignet.motion.known import Motion
from bignet.motion.moments import observed_moments
from bignet.motion.velocities import Velocities, choose_velocities
from bignet.network.kinds import CODE, KINDS
from bignet.network.tables import Observations

OBSERVES = np.array([[letter in kind.observes for letter in "enu"] for kind in KINDS])
_BITS = np.array([1, 2, 4], np.int8)
_PATTERN = (OBSERVES @ _BITS).astype(np.int8)  # the same, as one number for each type
_COMPONENTS = (np.arange(8)[:, None] & _BITS) > 0  # of each such number


def observed_components(observations: Observations, stations: int) -> Flags:
    """For each station, whether anything observes its east, north and up."""
    seen = np.zeros(stations + 1, np.int8)  # the last takes -1
    patterns = _PATTERN[observations.kind] * observations.enabled
    _mark_ends(np.require(observations.ends, np.int32, ["C", "W"]), patterns, seen)
    return _COMPONENTS.take(seen[:-1], 0)


@kernel
def _mark_ends(ends: Ints, patterns: Ints, seen: Ints) -> None:
    for i in range(len(ends)):
        for end in range(ends.shape[1]):
            seen[ends[i, end]] |= patterns[i]


def direction_sets(observations: Observations) -> tuple[Ints, Ints]:
    """The set of each observation, or -1, and the first direction of each set.

    Sets are numbered as they first appear, switched off or not, so that appending observations renumbers none.
    """
    directions = np.flatnonzero(observations.kind == CODE["direction"])
    labels = observations.set.take(directions).dictionary_encode(null_encoding="encode").indices.to_numpy()
    keys = observations.ends[directions, 0].astype(np.int64) * len(directions) + labels
    which = pa.array(keys).dictionary_encode().indices.to_numpy()
    first = np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1))
    set_of = np.full(len(observations), -1, np.int32)
    set_of[directions] = which
    return set_of, directions[first]


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The nodes are the stations, then the sets of directions, then the systematic parameters, then any velocities.

    The unknowns of a node get adjacent columns.
    """

    observed: Flags
    free: Flags
    set_of: Ints
    set_used: Flags
    parameters: Parameters
    velocities: Velocities | None = None  # if they are estimated

    @classmethod
    def of(cls, problem: Problem) -> "Unknowns":
        stations, observations = problem.tables.stations, problem.tables.observations
        parts = partial(observed_components, observations, len(stations)), partial(direction_sets, observations)
        observed, (set_of, first) = side_by_side(len(observations), *parts)
        for prior in problem.priors:
            observed[prior.stations] |= prior.observed
        used = np.zeros(len(first) + 1, np.bool_)
        used[set_of[observations.enabled & (set_of >= 0)]] = True
        parameters = find_parameters(observations, problem.options.estimate)
        velocities = _velocities(problem, observed, set_of) if problem.options.velocities else None
        return cls(observed, observed & ~stations.held, set_of, used[:-1], parameters, velocities)

    @cached_property
    def node_size(self) -> Ints:
        velocities = self.velocities.used if self.velocities else np.zeros(0, int)
        of_stations = self.free @ np.ones(3, np.int8)
        return np.r_[of_stations, self.set_used, np.ones(len(self.parameters.labels), int), velocities]

    @cached_property
    def has_unknowns(self) -> Flags:
        """Of each node."""
        return self.node_size > 0

    @property
    def parameter_extras(self) -> slice:
        """Where the systematic parameters are among the extra unknowns."""
        return slice(len(self.set_used), len(self.set_used) + len(self.parameters.labels))

    def velocity_extras(self) -> Ints:
        """For each station's east, north and up, where its velocity is among the extra unknowns, or -1."""
        if self.velocities is None:
            return np.full(self.free.shape, -1, np.int32)
        return np.where(self.velocities.of < 0, -1, self.velocities.of + self.parameter_extras.stop).astype(np.int32)

    def velocity_columns(self, columns: "Columns") -> Ints:
        return np.append(columns.extra, np.int32(-1))[self.velocity_extras()]

    def velocity_corrections(self, extra: Floats) -> Floats:
        """What the estimate adds to each station's given velocity, or to the model's."""
        return np.append(extra, 0.0)[self.velocity_extras()]

    def parameters_of(self, rows: Ints) -> Ints:
        """For these observations, where their parameters are among the extra unknowns, or -1."""
        parameters = self.parameters.of[rows]
        return np.where(parameters < 0, -1, parameters + len(self.set_used))

    def extras(self, rows: Ints) -> Ints:
        """Likewise the set, and then the parameters."""
        sets = self.set_of.take(rows)[:, None]
        return np.column_stack([sets, self.parameters_of(rows)]) if self.parameters.labels else sets


def _velocities(problem: Problem, observed: Flags, set_of: Ints) -> Velocities:
    tables, motion = problem.tables, Motion.of(problem.tables)
    epochs = coordinate_epochs(tables.observations)
    moments = observed_moments(tables, motion.years(epochs) if motion else np.zeros(len(epochs)), set_of)
    for prior in problem.priors:
        moments[prior.stations] += prior.moments(motion.epoch if motion else np.nan)
    earlier = [(prior.stations, prior.rates) for prior in problem.priors if prior.rates]
    return choose_velocities(tables.stations, tables.observations, problem.options, observed, moments, earlier)


@dataclass(frozen=True, eq=False)
class Columns:
    """The column of each station's east, north and up and of each orientation, parameter and velocity, or -1."""

    station: Ints
    extra: Ints
    count: int

    @classmethod
    def of(cls, unknowns: Unknowns, order: Ints) -> "Columns":
        size = unknowns.node_size
        start, first = starts(size[order]), np.full(len(size), -1, np.int32)
        first[order] = start[:-1]
        count = len(unknowns.free)
        station = np.full((count, 3), -1, np.int32)
        station[unknowns.free] = spans(first[:count], size[:count])
        return cls(station, first[count:], int(start[-1]))

    def node_order(self, below: int) -> Ints:
        """The nodes that have a column below this one, in the order of their columns."""
        station = np.where(self.station < below, self.station, -1)
        last = np.r_[np.maximum(np.maximum(station[:, 0], station[:, 1]), station[:, 2]), self.extra]
        at = np.full(self.count + 1, -1)
        at[last] = np.arange(len(last))
        return at[:below][at[:below] >= 0]

    def is_coordinate(self) -> Flags:
        found = np.ones(self.count + 1, np.bool_)
        found[self.extra] = False
        return found[:-1]

    def owners(self) -> Ints:
        """The station of each column, or -2, which no end of an observation equals."""
        found = np.full(self.count + 1, -2, np.int32)
        found[self.station] = np.arange(len(self.station))[:, None]
        return found[:-1]

    def live(self) -> Flags:
        """Which columns belong to an unknown. After an update some may not."""
        live = np.zeros(self.count + 1, np.bool_)
        live[self.station] = live[self.extra] = True
        return live[:-1]


def spread_step(step: Floats, column: Ints) -> Floats:
    """The step of each entry in a map of columns, and zero for -1."""
    if not len(step):
        return np.zeros(column.shape)
    spread = step[column]
    spread[column < 0] = 0.0
    return spread
