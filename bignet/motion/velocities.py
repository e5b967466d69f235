"""Which velocities are estimated. The unknown is a correction to the velocity that is given, or to the model's."""

from typing import NamedTuple

import numpy as np

from bignet._errors import bad_input
from bignet._jit import Flags, Floats, Ints
from bignet.frames.reframing import coordinate_epochs
from bignet.linalg.graphs.connection import connected
from bignet.models.rates import RATE_AXIS
from bignet.network.priors import PriorRates
from bignet.network.selection import component_mask, find_rows
from bignet.network.tables import Observations, Stations, first_occurrence, flags
from bignet.options.adjusting import Options

_WEAK = 1e-9  # of a station's information, below which a direction counts as not observed
_SHORTEST_YEARS, _ENOUGH_YEARS = 0.003, 0.25


class Velocities(NamedTuple):
    """There are three slots for each station. Stations that share a velocity use those of the first of them."""

    of: Ints  # the slot of each station's east, north and up, or -1 where the velocity is not estimated
    used: Flags  # for each slot
    given: Floats  # the same for all stations that share a velocity
    held: Flags
    leader: Ints  # the first station that each shares its velocity with


Earlier = list[tuple[Ints, PriorRates]]  # the stations of each prior that has velocities, and those


def _leaders(stations: Stations, options: Options, earlier: Earlier) -> Ints:
    """For each station, the first of those that share its velocity."""
    pairs = [np.zeros((0, 2), np.int64), *(np.column_stack([rows, rows[rates.leader]]) for rows, rates in earlier)]
    if stations.velocity_group.null_count < len(stations):
        labelled = np.flatnonzero(flags(stations.velocity_group.is_valid()))
        pairs.append(np.column_stack([labelled, first_occurrence(stations.velocity_group)[labelled]]))
    for tie in options.tie_velocity:
        if len(names := tie.split("=")) < 2:
            raise bad_input("tie_velocity", f"{tie!r} is not two or more ids joined by '=', as in A=B")
        rows = find_rows(names, stations.ids, "station", "tie_velocity")
        pairs.append(np.column_stack([rows[:-1], rows[1:]]))
    if len(pairs) == 1:
        return np.arange(len(stations))
    part = connected(len(stations), np.concatenate(pairs))[1]
    return np.unique(part, return_index=True)[1][part]


def choose_velocities(
    stations: Stations, observations: Observations, options: Options, observed: Flags, moments: Floats, earlier: Earlier
) -> Velocities:
    """`moments` are those of `observed_moments`."""
    leader, count = _leaders(stations, options, earlier), len(stations)
    own_held = stations.held | component_mask(options.fix_velocity, stations, "fix_velocity")
    weighted = np.zeros_like(own_held)
    for rows, rates in earlier:
        own_held[rows] |= rates.held
        weighted[rows] |= rates.estimated
    held, seen = _of_any(leader, own_held), _of_any(leader, observed)
    open_ = seen & ~held

    rate_rows = np.flatnonzero(observations.enabled & (RATE_AXIS[observations.kind] >= 0))
    ends, axis = observations.ends[rate_rows, :2], RATE_AXIS[observations.kind[rate_rows]]
    weighted[ends[ends[:, 1] < 0, 0], axis[ends[:, 1] < 0]] = True

    spread = np.zeros((count, 3, 3))
    np.add.at(spread, leader, _spread_in_time(moments, observed & ~stations.held))
    least = _least_span(observations) ** 2 / 2  # what two observations so far apart give
    spread[:, [0, 1, 2], [0, 1, 2]] += 2 * least * _of_any(leader, weighted)
    estimated = _determined(spread[leader], open_, least)
    for k in np.unique(axis[ends[:, 1] >= 0]):  # a tie passes a velocity on to a neighbour
        part = connected(count, leader[ends[(axis == k) & (ends[:, 1] >= 0)]])[1][leader]
        estimated[:, k] = open_[:, k] & np.isin(part, part[estimated[:, k] | held[:, k]])

    of = np.where(estimated & observed, 3 * leader[:, None] + np.arange(3), -1).astype(np.int32)
    used = np.zeros(3 * count + 1, np.bool_)
    used[of] = True
    return Velocities(of, used[:-1], _shared_given(stations, leader, own_held), held, leader)


def _of_any(leader: Ints, marked: Flags) -> Flags:
    """Whether any of the stations that share a velocity is marked."""
    found = np.zeros_like(marked)
    rows, axes = np.nonzero(marked)
    found[leader[rows], axes] = True
    return found[leader]


def _shared_given(stations: Stations, leader: Ints, held: Flags) -> Floats:
    """That of a held station, or else the first that is given."""
    given, shared = stations.velocity, np.full((len(leader), 3), np.nan)
    for chosen in (np.isfinite(given), held):
        rows, axes = (index[::-1] for index in np.nonzero(chosen))
        shared[leader[rows], axes] = given[rows, axes]
    if (differs := (held & (abs(np.nan_to_num(given) - np.nan_to_num(shared[leader])) > 1e-9)).any(1)).any():
        name = stations.named(differs)[0]
        raise bad_input("velocities", f"{name} is held at another velocity than a station that it shares one with")
    return shared[leader]


def _least_span(observations: Observations) -> float:
    """A station that was only occupied during one campaign gets no velocity, unless that campaign is all there is."""
    epoch = coordinate_epochs(observations)
    epoch = epoch[observations.enabled & np.isfinite(epoch)]
    return float(np.clip(np.ptp(epoch) / 4, _SHORTEST_YEARS, _ENOUGH_YEARS)) if len(epoch) else _ENOUGH_YEARS


def _spread_in_time(moments: Floats, free: Flags) -> Floats:
    """What is left of the information on each velocity, once the station's position is eliminated."""
    both = free[:, :, None] & free[:, None]
    position, mixed, velocity = (moments[:, k] * both for k in range(3))
    position += np.eye(3) * _WEAK * (1 + np.trace(position, axis1=1, axis2=2))[:, None, None]
    return velocity - mixed @ np.linalg.solve(position, mixed)


def _determined(spread: Floats, open_: Flags, least: float) -> Flags:
    """All open components, or else the horizontal ones, or else the height."""
    found, rows = np.zeros_like(open_), np.flatnonzero(open_.any(1))
    for axes in ([True, True, True], [True, True, False], [False, False, True]):
        tried = open_[rows] & axes
        block = np.where(tried[:, :, None] & tried[:, None], spread[rows] - least * np.eye(3), np.eye(3))
        # Sylvester's criterion: every eigenvalue of the spread is above the least.
        minors = block[:, 0, 0], block[:, 0, 0] * block[:, 1, 1] - block[:, 0, 1] ** 2, np.linalg.det(block)
        passed = tried.any(1) & (np.min(minors, axis=0) > 0)
        found[rows[passed]] = tried[passed]
        rows = rows[~passed]
    return found
