"""Approximate coordinates are only a hint: placing anew the stations whose observations contradict them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet.approximation.approximate import placed_anew
from bignet.equations.excerpt import cut_out, touching
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.local_axes import frames_at
from bignet.network.tables import Tables
from bignet.quality.misclosures import Misclosures
from bignet.solving.store import Store, misclosures_at

SMALL_NETWORK = 5000  # observations; such a network is cheap to place and to solve a second time
DOUBTED_MEDIANS = 10.0
_NUDGE_M = 0.001


class Placing(NamedTuple):
    """The stations of a network that are to be placed anew, with the observations that can do it."""

    tables: Tables
    stations: Ints  # of the network, for each of the tables'
    rows: Ints
    set_of: Ints
    refraction: float
    chosen: Flags  # east, north and up, of the tables' stations

    @classmethod
    def of(cls, problem: Problem, unknowns: Unknowns, store: Store, chosen: Flags) -> "Placing":
        near = touching(problem.tables, np.flatnonzero(chosen.any(1)))
        sets = unknowns.set_of[near]
        rows = np.flatnonzero((near | np.isin(unknowns.set_of, sets[sets >= 0])) & problem.tables.observations.enabled)
        own = store.problem_of(rows, problem)
        stated = replace(own.stated.observations, enabled=np.ones(len(rows), np.bool_))
        tables, stations = cut_out(replace(own.stated, observations=stated), np.arange(len(rows)))
        return cls(tables, stations, rows, unknowns.set_of[rows], problem.options.refraction, chosen[stations])

    def anew(self, xyz: Floats) -> Floats:
        tables, found = self.tables, xyz.copy()
        own = placed_anew(tables.space, tables.stations, tables.observations, xyz[self.stations], self.chosen)
        found[self.stations] = own
        return found

    def misclosures(self, xyz: Floats) -> Misclosures:
        return misclosures_at(self.tables, xyz[self.stations], self.set_of, self.refraction)


def per_station(ends: Ints, count: int) -> Ints:
    """How many of these observations name each station."""
    return np.bincount(ends.ravel() + 1, minlength=count + 1)[1:]


def better_placed(placing: Placing, xyz: Floats, limit_m: float) -> Floats:
    """A station is moved only if that ends most of its gross misclosures. A blunder in an observation stays gross."""
    ends, stations = placing.tables.observations.ends, placing.stations

    def gross(at: Floats) -> Ints:
        return per_station(ends[placing.misclosures(at).beyond(limit_m)], len(stations))

    found, before = placing.anew(xyz), gross(xyz)
    is_far = np.linalg.norm(found - xyz, axis=1)[stations] > np.where(before > 0, 0.1, 1.0) * limit_m
    stays = stations[~(is_far & (4 * gross(found) <= before))]
    found[stays] = xyz[stays]
    return found if gross(found).sum() < before.sum() else xyz


def checked_start(problem: Problem, unknowns: Unknowns, store: Store, xyz: Floats) -> tuple[Floats, Misclosures]:
    """Coordinates that the observations do not contradict, as far as those can be found; and the misclosures there."""
    observations, missed = problem.tables.observations, store.misclosures(problem, unknowns, xyz)
    # The most contradicted first, as they make their neighbours look wrong too. Last, a whole part may be folded over.
    for least_share in (0.5, 0.2, *[-1.0] * (len(observations) <= SMALL_NETWORK)):
        limit_m = missed.limit_m(observations.enabled, DOUBTED_MEDIANS)
        if not (gross := missed.beyond(limit_m) & observations.enabled).any():
            break
        in_all, in_gross = (per_station(observations.ends[rows], len(xyz)) for rows in (observations.enabled, gross))
        chosen = unknowns.free & (in_gross > least_share * in_all)[:, None]
        if chosen.any():
            found = better_placed(Placing.of(problem, unknowns, store, anchored(problem, chosen, missed)), xyz, limit_m)
            if found is not xyz:
                xyz, missed = found, store.misclosures(problem, unknowns, found)
    if (degenerate := np.isinf(missed.metres) & observations.enabled).any():
        xyz = _nudged(problem, unknowns, xyz, np.unique(observations.ends[degenerate, :2]))
        missed = store.misclosures(problem, unknowns, xyz)
    return xyz, missed


def _nudged(problem: Problem, unknowns: Unknowns, xyz: Floats, stations: Ints) -> Floats:
    """A mark that is plumbed over another is often given the same position, which leaves their line no direction."""
    stations, space = stations[stations >= 0], problem.stated.space
    turn = 2.4 * stations  # radians; no two go the same way
    step = _NUDGE_M * np.column_stack([np.sin(turn), np.cos(turn), 0 * turn]) * unknowns.free[stations]
    found = xyz.copy()
    found[stations] += np.einsum("ni,nij->nj", step, frames_at(space, xyz[stations]))
    return found


def anchored(problem: Problem, chosen: Flags, missed: Misclosures) -> Flags:
    """Where no two stations would be left to place the others from, the ends of the line that fits best stay."""
    observations = problem.tables.observations
    named = per_station(observations.ends[observations.enabled], len(chosen)) > 0
    if not problem.is_free or (named & ~chosen[:, 0]).sum() >= 2:
        return chosen
    is_line = observations.enabled & (observations.ends[:, 1] >= 0)
    lines = np.sort(observations.ends[is_line, :2], axis=1)
    pairs, pair = np.unique(lines, axis=0, return_inverse=True)
    worst = np.zeros(len(pairs))
    np.maximum.at(worst, pair.ravel(), np.where(missed.metres == 0, np.inf, missed.metres)[is_line])
    return chosen & ~np.isin(np.arange(len(chosen)), pairs[np.argsort(worst)[:1]])[:, None]
