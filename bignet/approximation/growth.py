"""Placing stations one after another, the best determined first."""

import math
from typing import NamedTuple

from bignet._jit import Flags, Floats, Ints, helper, kernel
from bignet.approximation.chart import Points
from bignet.approximation.loci import (
    AMBIGUOUS,
    ARC,
    CIRCLE,
    MOST_LOCI,
    NOWHERE,
    RAY,
    STRAINED,
    VERIFIED,
    WEAK,
    Loci,
    add,
    bearing,
    solve,
    wrap,
)
from bignet.approximation.mesh import Mesh

GROW, LOCATE, PLACE, PUT, SET_ASIDE = range(5)
PLACED, MISFITS, ALLOWANCE, SCALED, FIRST_ANCHOR, LAST_ANCHOR, WAITING = range(7)

_MOST_NEIGHBOURS = (MOST_LOCI - 2) // 3
_LARGE_BUNDLE = 32
_DRIFT = 1e-3  # of a local frame, relative to the distance
_AGREEING = 0.02  # radians


class State(NamedTuple):
    """Coordinates in one frame, and the stations that wait for theirs."""

    position: Points
    orientation: Floats
    north: Floats  # the orientations that are given in this frame
    anchor: Points  # for a local frame, positions on the map; their distances hold here too
    barred: Flags
    order: Ints  # in which stations were placed
    grade: Ints  # the queue that each station is in
    after: Ints  # a ring of stations for each grade, whose head comes after the last station
    before: Ints
    tally: Ints  # PLACED and so on; from WAITING on, the length of each queue


@helper
def _is_placed(state: State, station: int) -> bool:
    return not math.isnan(state.position[station].real)


@helper
def _enqueue(state: State, station: int, grade: int) -> None:
    after, before, old = state.after, state.before, state.grade[station]
    if old == grade:
        return
    if old != NOWHERE:
        after[before[station]], before[after[station]] = after[station], before[station]
        state.tally[WAITING + old] -= 1
    state.grade[station] = grade
    if grade != NOWHERE:
        head = len(state.position) + grade
        before[station], after[station] = before[head], head
        after[before[head]] = station
        before[head] = station
        state.tally[WAITING + grade] += 1


@helper
def _sighted_from(mesh: Mesh, state: State, leg: int) -> float:
    """The bearing from the far end of a leg, or NaN."""
    twin = mesh.twin[leg]
    return state.orientation[mesh.bundle[twin]] + mesh.reading[twin]


@helper
def _locate(mesh: Mesh, state: State, loci: Loci, station: int) -> int:
    count = neighbours = circles = 0
    leg, scaled = mesh.start[station], state.tally[SCALED] != 0
    while leg < mesh.start[station + 1]:
        bundle = mesh.bundle[leg]
        first, last, targets = leg, leg, 0
        for own in range(leg, mesh.bundle_start[bundle + 1]):
            if neighbours == _MOST_NEIGHBOURS:
                break
            if not _is_placed(state, mesh.to[own]):
                continue
            neighbours += 1
            there, towards = state.position[mesh.to[own]], _sighted_from(mesh, state, own)
            sigma = mesh.reading_sigma[mesh.twin[own]]
            if math.isnan(towards):
                towards, sigma = state.north[bundle] + mesh.reading[own] + math.pi, mesh.reading_sigma[own]
            if not math.isnan(towards):
                count = add(loci, count, RAY, there, there, towards, sigma)
            if scaled and not math.isnan(mesh.length[own]):
                count = add(loci, count, CIRCLE, there, there, mesh.length[own], mesh.length_sigma[own])
                circles += 1
            if not math.isnan(mesh.reading[own]) and math.isnan(state.north[bundle]):
                if targets == 0:
                    first = own
                else:
                    count = _add_arc(mesh, state, loci, count, last, own)
                last, targets = own, targets + 1
        if targets > 3:  # closing the round leaves every target on two arcs, so that one can be outvoted
            count = _add_arc(mesh, state, loci, count, last, first)
        leg = mesh.bundle_start[bundle + 1]

    measured = count
    if scaled and (count == 1 or count == circles == 2):
        for other in (state.tally[FIRST_ANCHOR], state.tally[LAST_ANCHOR]):
            apart = abs(state.anchor[station] - state.anchor[other])
            if other >= 0 and apart > 0:
                there = state.position[other]
                count = add(loci, count, CIRCLE, there, there, apart, _DRIFT * apart)
    grade = solve(loci, count)
    return max(grade, WEAK) if count > measured else grade


@helper
def _add_arc(mesh: Mesh, state: State, loci: Loci, count: int, back: int, ahead: int) -> int:
    a, b = state.position[mesh.to[back]], state.position[mesh.to[ahead]]
    if a == b:
        return count
    sigma = math.hypot(mesh.reading_sigma[back], mesh.reading_sigma[ahead])
    return add(loci, count, ARC, a, b, mesh.reading[ahead] - mesh.reading[back], sigma)


@helper
def _put(mesh: Mesh, state: State, loci: Loci, station: int) -> None:
    """Set the position, and orient the bundles at the station and those that sight it."""
    state.position[station] = loci.found[0]
    state.order[state.tally[PLACED]] = station
    state.tally[PLACED] += 1
    if not math.isnan(state.anchor[station].real):
        state.tally[FIRST_ANCHOR if state.tally[FIRST_ANCHOR] < 0 else LAST_ANCHOR] = station
    for leg in range(mesh.start[station], mesh.start[station + 1]):
        if leg == mesh.bundle_start[mesh.bundle[leg]]:
            _orient(mesh, state, loci, leg)
    for leg in range(mesh.start[station], mesh.start[station + 1]):
        if _is_placed(state, mesh.to[leg]):
            _orient(mesh, state, loci, mesh.twin[leg])


@helper
def _wake(mesh: Mesh, state: State, station: int) -> None:
    """Queue the neighbours, and the targets of bundles that the station may have oriented."""
    _enqueue(state, station, NOWHERE)
    for leg in range(mesh.start[station], mesh.start[station + 1]):
        first, stop = leg, leg + 1
        if _is_placed(state, mesh.to[leg]):
            bundle = mesh.bundle[mesh.twin[leg]]
            first, stop = mesh.bundle_start[bundle], mesh.bundle_start[bundle + 1]
            for own in range(first, stop):
                if mesh.to[own] != station and _is_placed(state, mesh.to[own]):
                    stop = first  # it was oriented before
                    break
        for own in range(first, stop):
            if not _is_placed(state, mesh.to[own]) and not state.barred[mesh.to[own]]:
                _enqueue(state, mesh.to[own], VERIFIED)


@helper
def _orient(mesh: Mesh, state: State, loci: Loci, leg: int) -> None:
    """Orient the bundle of a leg by a vote of its placed targets.

    A reciprocal sight outweighs coordinates: orienting by computed coordinates feeds their errors back into the next
    ones, which then grow exponentially.
    """
    bundle = mesh.bundle[leg]
    first, stop = mesh.bundle_start[bundle], mesh.bundle_start[bundle + 1]
    if not math.isnan(state.north[bundle]):
        state.orientation[bundle] = state.north[bundle]
        return
    if math.isnan(mesh.reading[leg]) or (stop - first > _LARGE_BUNDLE and not math.isnan(state.orientation[bundle])):
        return
    here, votes, weights, count = state.position[mesh.to[mesh.twin[leg]]], loci.value, loci.sigma, 0
    for own in range(first, stop):
        arm = state.position[mesh.to[own]] - here
        if abs(arm) > 0 and count < 2 * _MOST_NEIGHBOURS:
            votes[count], weights[count] = bearing(arm) - mesh.reading[own], abs(arm) ** 2
            count += 1
            back = _sighted_from(mesh, state, own)
            if not math.isnan(back):
                votes[count], weights[count] = back + math.pi - mesh.reading[own], 100 * abs(arm) ** 2
                count += 1
    chosen, most = math.nan, 0.0
    for i in range(count):
        agreeing, total, moment = 0, 0.0, 0.0
        for j in range(count):
            offset = wrap(votes[j] - votes[i])
            if abs(offset) < _AGREEING:
                agreeing, total, moment = agreeing + 1, total + weights[j], moment + weights[j] * offset
        support = agreeing + total / (total + 1e6)
        if total > 0 and support > most:
            chosen, most = votes[i] + moment / total, support
        if 2 * agreeing > count:
            break
    state.orientation[bundle] = chosen


# After its helpers, or their files would not be part of the name under which its code is cached.
@kernel
def act(action: int, mesh: Mesh, state: State, loci: Loci, station: int) -> int:
    """One entry for all actions, so that they are compiled once. PLACE and PUT take the point from `loci.found`.

    GROW places all that it can, and returns the grade at which it needs help. PUT wakes no neighbours.
    """
    if action == SET_ASIDE:
        _enqueue(state, station, NOWHERE)
        return NOWHERE
    while True:
        waiting = grade = NOWHERE
        if action == GROW:
            waiting = VERIFIED
            while waiting < NOWHERE and state.tally[WAITING + waiting] == 0:
                waiting += 1
            if waiting >= AMBIGUOUS or (waiting == STRAINED and state.tally[ALLOWANCE] <= 0):
                return waiting
            station = state.after[len(state.position) + waiting]
        if action in (GROW, LOCATE):
            grade = _locate(mesh, state, loci, station)
            if action == LOCATE:
                return grade
            if grade > waiting:
                _enqueue(state, station, grade)
                continue
            if grade == STRAINED:
                state.tally[ALLOWANCE] -= 1
                state.tally[MISFITS] += 1
        _put(mesh, state, loci, station)
        if action != PUT:
            _wake(mesh, state, station)
        if action != GROW:
            return grade
