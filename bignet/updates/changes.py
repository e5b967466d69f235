"""An update as new rows, edits and new decisions."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bignet._errors import bad_input
from bignet._jit import Flags, Floats, Ints
from bignet.cleaning.variance import is_variance_factor
from bignet.decisions.history import NO_ROWS, Edit, difference
from bignet.decisions.record import Decisions
from bignet.decisions.weighing import switched_on
from bignet.equations.planning import with_planned_values
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.network.journal import TABLE_TYPES, Journal, appended
from bignet.network.names import NameIndex
from bignet.network.tables import Tables
from bignet.options.adjusting import Workers
from bignet.options.cleaning import Cleaning
from bignet.options.updating import Changes
from bignet.priors.sharing import check_each_other, check_observations, earlier_work
from bignet.results.state import State
from bignet.results.velocities import estimated_velocities
from bignet.solving.loose import is_skip
from bignet.solving.start import with_places
from bignet.updates.asked_edits import AskedEdits, renamed_ids
from bignet.updates.campaign import REPEATED, is_repeat
from bignet.updates.edits import Edited, edited
from bignet.updates.matching import Match, in_place
from bignet.updates.user_decisions import down_weighted, user_decisions, warn_of_scaled_groups, without_outdated
from bignet.updates.withdrawing.former_ids import IdTrail

CORRECTIONS = ("replaced", "renamed", "split", "removed_stations", "withdrawn")  # among the counts of an update


class Restated(NamedTuple):
    """The network without what is withdrawn."""

    problem: Problem
    rows: Ints  # of its observations in the result that is updated, or -1
    trail: list[IdTrail] | None  # None if rows were only taken out, and no step had to be done again


class Update(NamedTuple):
    """All that an update is asked for."""

    campaign: Tables | None
    changes: Changes
    cleaning: Cleaning = Cleaning()
    quick: bool = False
    workers: Workers = Workers()
    restated: Restated | None = None
    withdrawn: Decisions = ()  # on the rows of `restated`, if there is that


class Changed(NamedTuple):
    problem: Problem
    edited_stations: Flags  # the old ones whose row differs
    stations: Ints  # the old ones that are held otherwise, or have other held or geoid values
    counts: dict[str, int]
    asked: Changes
    edits: list[Edit]
    edited: Edited
    added: Ints  # the rows of the campaign's observations that replace none
    match: Match | None  # None unless old rows were corrected. If they were, `edited_stations` and `stations` are empty

    def prepared(self, old: State, unknowns: Unknowns, xyz: Floats) -> "Changed":
        """With the places for the weight models, and a plan's values, which both need coordinates."""
        problem, places = self.problem, old.problem.places
        if problem.options.weights or any(each.axes for each in problem.decisions):
            earlier = self.match.places(places, xyz) if self.match and places else places
            problem = with_places(replace(problem, places=earlier), unknowns, xyz)
        if problem.options.plan and not self.match:
            if problem.options.estimate:
                raise bad_input("plan", "a campaign cannot be planned on a result with systematic parameters")
            first, orientations = len(old.tables.observations), old.estimate.extra[: len(old.unknowns.set_used)]
            velocity = estimated_velocities(old) if problem.options.velocities else None
            planned = with_planned_values(
                problem.stated, xyz, problem.options.refraction, first, orientations, velocity
            )
            problem = replace(problem, stated=planned)
        return self._replace(problem=problem)

    def reweighed(self, old: State) -> Flags:
        """Which observations are new, or are old and now count otherwise."""
        before, after = old.tables.observations, self.problem.tables.observations
        differs = np.ones(len(after), np.bool_)
        differs[: len(before)] = False
        if self.problem.decisions is not old.problem.decisions or self.problem.places:
            differs[: len(before)] = _differ(before, after, ("enabled", "sigma", "covariance"))
        return differs

    def journal(self, old: State) -> Journal:
        before, stated = old.problem.stated, self.problem.stated
        if self.match:
            return self.match.journal(old, stated)
        edited = {name: np.zeros(len(getattr(before, name)), np.bool_) for name in TABLE_TYPES}
        edited["stations"] = self.edited_stations
        return {name: appended(old.journal[name], getattr(stated, name), rows) for name, rows in edited.items()}

    def under(self, problem: Problem, old: State) -> "Changed":
        """With other observations switched off, which makes it a correction."""
        if problem is self.problem:
            return self
        return self._replace(problem=problem, match=self.match or Match.in_place(old.problem.stated, problem.stated))


def apply_changes(state: State, update: Update) -> Changed:
    changes, old = update.changes, state.problem
    start = update.restated.problem if update.restated else old
    if start.options.plan and update.campaign and not changes.plan:
        raise bad_input("update", "this result is a plan, so only planned observations can be added to it")
    if changes.replace and not update.campaign:
        raise bad_input("replace", "it needs a campaign with the corrected rows")
    options, asked = (
        replace(start.options, plan=start.options.plan or changes.plan),
        AskedEdits(state, changes, update.campaign),
    )
    decisions = difference(start.decisions, update.withdrawn) if update.withdrawn else start.decisions
    begun = Problem(start.stated, start.priors, options, decisions, step=old.step + 1)
    outcome = edited(begun, asked, lambda _: update.campaign)
    is_added = np.ones(len(outcome.campaign_rows), np.bool_) if not changes.replace else outcome.is_added(asked.given)
    added, replaced = (outcome.campaign_rows[own & (outcome.campaign_rows >= 0)] for own in (is_added, ~is_added))

    problem = without_outdated(begun, outcome.problem, changes, replaced, added)
    had_skips = update.cleaning.skip_loose and any(map(is_skip, problem.decisions))
    problem = problem.without(is_skip) if had_skips else problem  # what is new may tie those stations
    made, reweighted = user_decisions(problem, changes, added, down_weighted(outcome.problem))
    problem = problem.decided(made)
    if update.cleaning.variance_components:  # they are estimated anew, as a fresh adjustment would
        problem = problem.without(is_variance_factor)

    removed, restored = _switched(start, outcome, problem)
    counts = {
        "added_stations": len(problem.stated.stations) - len(start.stated.stations),
        "added_observations": len(added),
        "removed": len(removed),
        "restored": len(restored),
        "reweighted": reweighted,
        **_corrections(asked.given, changes),
    }
    is_corrected = update.restated or had_skips or any(counts[name] for name in CORRECTIONS if name != "withdrawn")
    _check_nothing_twice(problem, outcome, added, None if is_corrected else restored)
    warn_of_scaled_groups(problem, added)
    nothing = np.zeros(len(old.stated.stations), np.bool_)
    changed = Changed(problem, nothing, NO_ROWS, counts, changes, asked.given, outcome, added, None)
    return _matched(changed, state, update) if is_corrected else _with_moved_stations(changed, state)


def _switched(start: Problem, outcome: Edited, problem: Problem) -> tuple[Ints, Ints]:
    """The rows that the decisions of this update switch off, and those that they switch on."""
    if problem.decisions is start.decisions:
        return NO_ROWS, NO_ROWS
    kept, enabled = outcome.kept, problem.stated.observations.enabled
    earlier = start.decisions if kept is None else tuple(each.within(kept) for each in start.decisions)
    before, after = switched_on(enabled, earlier), switched_on(enabled, problem.decisions)
    return np.flatnonzero(before & ~after), np.flatnonzero(after & ~before)


def _corrections(edits: list[Edit], changes: Changes) -> dict[str, int]:
    actions: list[str] = [edit.action for edit in edits]
    counts = (*map(actions.count, ("replace", "rename", "split", "remove_station")), changes.withdrawals)
    return dict(zip(CORRECTIONS, counts, strict=True))


def _with_moved_stations(changed: Changed, state: State) -> Changed:
    before, stations = state.problem.stated.stations, changed.problem.stated.stations
    edited = moved = changed.edited_stations
    held_now = stations.held[: len(before)]
    if stations is not before:
        relocated = _differ(before, stations, ("geodetic",))
        not_estimated = (held_now | ~state.unknowns.observed) @ np.ones(3, np.bool_)
        moved = _differ(before, stations, ("held", "geoid", "velocity")) | (relocated & not_estimated)
        edited = moved | relocated | _differ(before, stations, ("datum",))
    rows = np.flatnonzero(moved)
    counts = changed.counts | _holds(before.held[rows], held_now[rows])
    return changed._replace(edited_stations=edited, stations=rows, counts=counts)


def _holds(before: Flags, after: Flags) -> dict[str, int]:
    return {"held": int((after & ~before).any(1).sum()), "released": int((before & ~after).any(1).sum())}


def _matched(changed: Changed, state: State, update: Update) -> Changed:
    old, stated, kept = state.problem.stated, changed.problem.stated, changed.edited.kept
    if changed.problem.options.plan and (update.campaign or changed.counts["split"]):
        raise bad_input("plan", "the planned values rest on the network as it was, so plan the corrected one afresh")
    earlier = update.restated.rows if update.restated else np.arange(len(old.observations))
    count = len(stated.observations) if kept is None else kept.max(initial=0) + 1
    rows = np.pad(earlier, (0, max(count - len(earlier), 0)), constant_values=-1)
    stations = in_place(old.stations, stated.stations)
    if update.restated or changed.counts["renamed"] or kept is not None:
        ids = renamed_ids(old, update.changes)
        stations = stations if ids.equals(stated.stations.ids) else NameIndex(ids).find(stated.stations.ids)
    own, is_redone = changed.edited.campaign_rows, update.restated and update.restated.trail is not None
    match = Match(stations, rows if kept is None else rows[kept], None if is_redone else own[own >= 0])
    known = stations >= 0
    counts = changed.counts | _holds(old.stations.held[stations[known]], stated.stations.held[known])
    counts["added_stations"] = int((~known).sum()) if update.campaign else 0
    return changed._replace(match=match, counts=counts)


def _check_nothing_twice(problem: Problem, outcome: Edited, added: Ints, restored: Ints | None) -> None:
    """`restored` is None after a correction, which may have made any observation one that a prior has."""
    stated, campaign = problem.stated, outcome.campaign
    if campaign and is_repeat(problem, own := stated.observations.take(added), added):
        raise bad_input(own.source[0], REPEATED)
    if not (problem.priors or stated.marks):
        return
    earlier, enabled = earlier_work(problem), problem.tables.observations.enabled
    rows = np.arange(len(enabled)) if restored is None or (campaign and campaign.marks) else np.union1d(added, restored)
    check_observations(
        stated, rows[enabled[rows]], earlier, "the campaign" if campaign and not campaign.marks else "the network"
    )
    if campaign and campaign.marks:
        check_each_other(earlier)


def _differ(old: Any, new: Any, names: tuple[str, ...]) -> Flags:
    """The old rows of a table that differ in these columns. Bits are compared, so that NaN equals NaN."""
    found = np.zeros(len(old), np.bool_)
    for name in names:
        before, after = getattr(old, name), getattr(new, name)[: len(old)]
        cells = np.flatnonzero(before.view(f"u{before.itemsize}") != after.view(f"u{after.itemsize}"))
        found[cells // (before.shape[1] if before.ndim > 1 else 1)] = True
    return found
