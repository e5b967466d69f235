"""All that may notice a motion of the network, as observations: what each sees of a displacement and of its rate."""

from typing import NamedTuple

import numpy as np

from bignet._jit import Floats, Ints
from bignet.datum.ties import ties
from bignet.equations.prior import Prior
from bignet.equations.problem import Problem
from bignet.equations.systematic import free_solutions
from bignet.equations.unknowns import Unknowns
from bignet.frames.reframing import coordinate_epochs
from bignet.models.rates import RATE_AXIS
from bignet.motion.known import Motion
from bignet.network.kinds import CODE
from bignet.priors.freedom import prior_ties

# Between its stations, what a solution with its own translation is like, by whether its rotation and scale are free.
_LIKE = {(False, False): ["gnss"], (True, False): ["slope_distance"], (False, True): ["azimuth", "zenith"]}


class Witnesses(NamedTuple):
    ends: Ints
    kind: Ints
    sets: Ints  # one below zero is alone in its set, so that such a direction only joins
    sees: Floats  # the factors of a displacement and of its rate: 1 and τ, 0 and 1 for a velocity, or 0 and 0
    years: Floats  # τ

    def take(self, rows: Ints | slice) -> "Witnesses":
        return Witnesses(self.ends[rows], self.kind[rows], self.sets[rows], self.sees[rows], self.years[rows])


def witnesses(problem: Problem, unknowns: Unknowns) -> Witnesses:
    """Without estimated velocities, `sees` has only its first column."""
    observations, (ends, kind) = problem.tables.observations, ties(problem)
    used, motion = np.flatnonzero(observations.enabled), Motion.of(problem.tables)
    sets, sees = -1 - np.arange(len(kind)), np.zeros((len(kind), 2 if unknowns.velocities else 1))
    sets[: len(used)], sees[:, 0] = unknowns.set_of[used], 1.0
    years = np.zeros(len(kind))
    if unknowns.velocities and motion:
        years[: len(used)] = sees[: len(used), 1] = motion.years(coordinate_epochs(observations)[used])
        sees[RATE_AXIS[kind] >= 0] = 0.0, 1.0

    more = []
    if unknowns.velocities and motion:
        first = len(used)  # the priors' ties follow the observations
        for prior in problem.priors:
            tied = np.arange(first, first + sum(len(own) for _, own in prior_ties(prior, problem.tables.space)))
            years[tied] = sees[tied, 1] = _when_observed(prior, motion.epoch, len(unknowns.free))[ends[tied, 0]]
            first += len(tied)
            for letter, estimated in zip("enu", prior.rates.estimated.T if prior.rates else (), strict=False):
                more.append(_alike(f"velocity_{letter}", prior.stations[estimated, None], np.array([0.0, 1.0])))
    for rows, turns, scales in free_solutions(unknowns.parameters, used):
        chain = np.column_stack([ends[rows[:-1], 0], ends[rows[1:], 0]])
        more += [_alike(name, chain, sees[rows[1:]], years[rows[0]]) for name in _LIKE.get((turns, scales), [])]
        more.append(_alike("gnss", chain, 0 * sees[rows[1:]], years[rows[0]]))  # it joins them in any case
        sees[rows] = 0.0
    if unknowns.velocities:
        for axis, letter in enumerate("enu"):
            slot = unknowns.velocities.of[:, axis]
            sharing = np.flatnonzero((slot >= 0) & (slot // 3 != np.arange(len(slot))))
            pairs = np.column_stack([slot[sharing] // 3, sharing])
            more.append(_alike(f"velocity_difference_{letter}", pairs, np.array([0.0, 1.0])))
    found = Witnesses(ends, kind, sets, sees, years)
    return Witnesses(*map(np.concatenate, zip(found, *more, strict=True))) if more else found


def _when_observed(prior: Prior, epoch: float, stations: int) -> Floats:
    """The mean τ of what the prior has on each station."""
    weight, moment, _ = np.einsum("nkii->kn", prior.moments(epoch))
    years = np.zeros(stations)
    years[prior.stations] = moment / np.where(weight > 0, weight, 1.0)
    return years


def _alike(name: str, stations: Ints, sees: Floats, years: float = 0.0) -> Witnesses:
    count = len(stations)
    ends = np.pad(stations, ((0, 0), (0, 3 - stations.shape[1])), constant_values=-1).astype(np.int32)
    kind = np.full(count, CODE[name], np.int8)
    return Witnesses(
        ends, kind, np.full(count, -1), np.broadcast_to(sees, (count, sees.shape[-1])), np.full(count, years)
    )
