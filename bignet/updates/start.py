"""The unknowns and the starting coordinates of an update, at a cost that depends on the change."""

from dataclasses import replace

import numpy as np

from bignet._errors import LooseError, SingularError, counted, some
from bignet._jit import Flags, Floats, Ints
from bignet._progress import Phases
from bignet.adjustment.first_fit import FirstFit
from bignet.adjustment.job import Engine
from bignet.cleaning.variance import AnyFit
from bignet.equations.excerpt import cut_out, touching
from bignet.equations.problem import Problem
from bignet.equations.unknowns import OBSERVES, Unknowns, observed_components
from bignet.linalg.graphs.connection import connected
from bignet.network.kinds import CODE
from bignet.network.tables import Observations, Stations, Tables
from bignet.options.cleaning import Cleaning
from bignet.results.state import State
from bignet.solving.start import check_problem, starting_coordinates, with_places
from bignet.updates.campaign import among
from bignet.updates.changes import Changed
from bignet.updates.matching import Match


def changed_unknowns(old: State, changed: Changed, skip_loose: bool = False) -> Unknowns:
    """Refuses a removal that leaves a component without any observation."""
    tables, before = changed.problem.tables, old.unknowns
    added = tables.observations.take(np.arange(len(old.tables.observations), len(tables.observations)))
    any_switched = changed.counts["removed"] or changed.counts["restored"]
    options = changed.problem.options
    if any_switched or options.estimate or options.velocities or (added.kind == CODE["direction"]).any():
        unknowns = Unknowns.of(changed.problem)
    else:
        unknowns = _extended(before, added, tables.stations)
    if any_switched:
        check_still_observed(tables.stations, before.observed, unknowns, skip_loose)
    return unknowns


def _extended(before: Unknowns, added: Observations, stations: Stations) -> Unknowns:
    """For the usual campaign, which has no directions, and needs no pass over the old observations."""
    observed = np.pad(before.observed, ((0, len(stations) - len(before.observed)), (0, 0)))
    named = np.unique(added.ends[added.ends >= 0])
    ends_among_named = np.where(added.ends < 0, -1, np.searchsorted(named, added.ends))
    observed[named] |= observed_components(replace(added, ends=ends_among_named), len(named))
    set_of = np.pad(before.set_of, (0, len(added)), constant_values=-1)
    parameters = before.parameters._replace(of=np.zeros((len(set_of), 0), np.int32))
    return Unknowns(observed, observed & ~stations.held, set_of, before.set_used, parameters)


class Unobserved(SingularError):
    """A change takes all their observations from these stations."""


def check_still_observed(stations: Stations, before: Flags, after: Unknowns, skip_loose: bool) -> None:
    """`before` has the components that were observed, for the first of these stations."""
    lost = (before & ~(after.observed | stations.held)[: len(before)]).any(1)
    wholly = lost & ~after.observed[: len(before)].any(1)
    if names := stations.names(np.flatnonzero(wholly if skip_loose else lost)):
        raise Unobserved(
            f"the change would leave {counted(len(names), 'station')} undetermined: {some(names)}. Keep an observation "
            "of each, remove it too (--remove-station), or let go whatever nothing determines (--skip-loose).",
            names,
        )


def stays_tied(old: State, changed: Changed, unknowns: Unknowns) -> bool:
    """True if observations were only taken away, and those next to them still join the stations that they joined.

    The datum then holds as it did, and the whole network need not be checked.
    """
    match, tables, before = changed.match, changed.problem.tables, old.tables.observations
    if not match or match.rewritten is None or changed.edited.campaign or old.problem.is_free:
        return False
    if any(edit.action != "remove_station" for edit in changed.edits):
        return False
    is_kept = np.zeros(len(before), np.bool_)
    is_kept[match.observations] = tables.observations.enabled
    lost = before.ends[np.flatnonzero(before.enabled & ~is_kept)]
    if (lost[:, 1] < 0).any() or (is_kept & ~before.enabled).any() or not is_kept.any():
        return False
    concerned = np.unique(lost[lost >= 0])
    stations = np.flatnonzero(np.isin(match.stations, concerned))
    was, observed = match.stations[stations], unknowns.observed[stations]
    if (tables.stations.held[stations] & observed).sum() < old.tables.stations.held[concerned].sum():
        return False

    _, joined = connected(len(concerned), np.where(lost < 0, -1, np.searchsorted(concerned, lost)).astype(np.int32))
    joined = joined[np.searchsorted(concerned, was)]
    near, rows = cut_out(tables, np.flatnonzero(touching(tables, stations) & tables.observations.enabled), stations)
    kind, ends, places = near.observations.kind, near.observations.ends, np.searchsorted(rows, stations)
    for axis, there in ((0, observed[:, :2].any(1)), (2, observed[:, 2])):
        _, part = connected(len(rows), ends[OBSERVES[kind, axis]])
        own = part[places[there]]
        if len(np.unique(np.c_[joined[there], own], axis=0)) > len(np.unique(joined[there])):
            return False
        if axis == 0 and not np.isin(own, part[ends[kind == CODE["gnss"], 0]]).all():  # which orients and scales it
            return False
    return True


def corrected_start(old: State, match: Match, problem: Problem, unknowns: Unknowns) -> tuple[Floats, Ints]:
    """The old solution for a corrected network, and the stations that are new or had to be placed again."""
    xyz, moved = match.of_stations(old.estimate.xyz, 0.0), match.moved_stations(old, problem, unknowns)
    if len(moved):
        rows = np.flatnonzero(touching(problem.tables, moved))
        if len(sets := np.setdiff1d(unknowns.set_of[rows], -1)):  # their other directions orient them
            rows = np.union1d(rows, np.flatnonzero(np.isin(unknowns.set_of, sets)))
        near, near_rows = cut_out(problem.tables, rows, moved)
        still = _standing_still(near.stations, match.stations[near_rows], old, unknowns.observed[near_rows])
        xyz[moved] = starting_coordinates(_local(problem, replace(near, stations=still)))[
            np.searchsorted(near_rows, moved)
        ]
    return xyz, moved


def _local(problem: Problem, near: Tables) -> Problem:
    options = replace(problem.options, estimate={}, velocities=False, fix_velocity={}, tie_velocity=())
    return Problem(near, (), options)


def fit_afresh(problem: Problem, engine: Engine[AnyFit], cleaning: Cleaning, phases: Phases) -> AnyFit:
    """From the input coordinates, as a first adjustment begins, but under the decisions in force."""
    with phases("approximate", "Finding approximate coordinates"):
        unknowns = Unknowns.of(problem)
        check_problem(problem, unknowns)
        xyz = engine.starting_coordinates(problem)
        problem = with_places(replace(problem, places=None), unknowns, xyz)

    def solve(weighted: Problem, start: Floats) -> AnyFit:
        return engine.first_fit(weighted, unknowns, start, cleaning)

    return FirstFit(problem, unknowns, solve, lambda: engine.store, cleaning.robust).run(xyz, phases)


def starting_point(old: State, changed: Changed, unknowns: Unknowns, check_whole: bool = True) -> tuple[Floats, Ints]:
    """The old solution, completed for what is new; and the old stations that this puts somewhere else."""
    problem, old_count, count = changed.problem, len(old.estimate.xyz), len(unknowns.observed)
    newly_observed = np.unique(np.nonzero(unknowns.observed[:old_count] & ~old.unknowns.observed)[0])
    relocated = np.union1d(changed.stations, newly_observed)
    to_place = np.r_[relocated, np.arange(old_count, count)]

    near, near_rows = cut_out(problem.tables, _newly_used(old, problem, unknowns), to_place)
    still = _standing_still(
        near.stations, np.where(near_rows < old_count, near_rows, -1), old, unknowns.observed[near_rows]
    )
    near = replace(near, stations=still)
    local = _local(problem, near)

    # What is taken away may loosen any part of the network; what is added, only itself.
    if changed.counts["removed"] or len(changed.stations) or old.problem.is_free:
        if check_whole:
            check_problem(problem, unknowns)
    elif len(near.observations):
        _check_added(local, near_rows < old_count)

    xyz = np.r_[old.estimate.xyz, np.zeros((count - old_count, 3))]
    if len(to_place):
        xyz[to_place] = starting_coordinates(local)[np.searchsorted(near_rows, to_place)]
    return xyz, relocated


def _check_added(local: Problem, is_old: Flags) -> None:
    """`local` has the new observations, and holds the old stations. Those are neither loose nor lack a datum."""
    stations, unknowns = local.stated.stations, Unknowns.of(local)
    try:
        check_problem(local, unknowns)
    except LooseError as error:
        is_named, is_free = among(stations.ids, list(error.stations)), unknowns.free.any(1)
        if not (is_named & is_old & ~is_free).any():
            raise
        names = stations.names(np.flatnonzero(is_named & is_free))
        raise LooseError(
            f"the network is singular: nothing determines {counted(len(names), 'station')} ({some(names)}), as the new "
            "observations reach too few of the old stations.\nAdd observations, or hold the loose components.",
            names,
        ) from None


def _newly_used(old: State, problem: Problem, unknowns: Unknowns) -> Ints:
    """The new and the restored observations, with the old directions that orient new ones of their set."""
    enabled, was_enabled = problem.tables.observations.enabled, old.tables.observations.enabled
    fresh = enabled & ~np.pad(was_enabled, (0, len(enabled) - len(was_enabled)))
    if len(sets := np.setdiff1d(unknowns.set_of[fresh], -1)):
        fresh |= np.isin(unknowns.set_of, sets) & enabled
    return np.flatnonzero(fresh)


def _standing_still(stations: Stations, rows: Ints, old: State, observed: Flags) -> Stations:
    """Each held where the old solution estimated it, if that is still `observed`. `rows` are their old ones, or -1."""
    space, is_old = old.tables.space, rows >= 0
    estimated, estimate = np.zeros((len(rows), 3), np.bool_), np.full((len(rows), 3), np.nan)
    estimated[is_old] = old.unknowns.observed[rows[is_old]] & observed[is_old]
    estimate[is_old] = space.to_geodetic(old.estimate.xyz[rows[is_old]]) / space.table_unit
    takes_estimate = (estimated & ~stations.held)[:, [1, 0, 2]]  # as latitude, longitude and height
    return replace(
        stations,
        geodetic=np.where(takes_estimate, estimate, stations.geodetic),
        xyz=np.where(takes_estimate.any(1, keepdims=True), np.nan, stations.xyz),
        held=stations.held | estimated,
    )
