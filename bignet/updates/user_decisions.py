"""The decisions that a user's changes to observations stand for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import InputError, bad_input, some
from bignet._jit import Ints
from bignet._notices import warn
from bignet.decisions.history import concerning_any, difference
from bignet.decisions.record import USER, Decision
from bignet.decisions.weighing import switched_on
from bignet.equations.problem import Problem
from bignet.network.names import rows_of
from bignet.network.selection import find_rows
from bignet.network.tables import Observations, flags
from bignet.options.updating import Changes
from bignet.updates.campaign import among

_FACTOR_RANGE = 1e-15, 1e15
_TWIN = "cannot be told from "  # in the reason for a down-weighting, before the id of the other suspect


def user_decisions(problem: Problem, changes: Changes, added: Ints, doubted: Ints) -> tuple[list[Decision], int]:
    """And how many observations they reweight. `added` are the campaign's rows, and `doubted` were down-weighted."""
    observations = problem.stated.observations
    _check_factors(changes)
    of_groups, members = _group_factors(observations, changes.scale_sigma)
    of_single = _single_weights(observations, changes)
    reweighted = np.union1d(members, _named(each for each in of_single if each.action != "scale" or each.value != 1))
    if changes.restore:
        reweighted = np.union1d(reweighted, doubted[among(observations.ids.take(doubted), changes.restore)])
    return _switches(problem, changes, added, doubted) + of_groups + of_single, len(reweighted)


def without_outdated(before: Problem, problem: Problem, changes: Changes, replaced: Ints, added: Ints) -> Problem:
    """Without the decisions about the `replaced` rows, and the down-weightings that the user has now settled."""
    ids = problem.stated.observations.ids
    ended = (
        [replace(each, rows=replaced) for each in problem.decisions if each.rows is not None] if len(replaced) else []
    )
    if names := ids.take(np.intersect1d(_named(problem.decisions), replaced) if ended else replaced[:0]).to_pylist():
        text = f"What was decided about {some(names)} lapses, as it was about the rows that are now replaced."
        warn("lapsed", text, count=len(names), observations=names)
    if changes.restore:
        rows = find_rows(changes.restore, ids, "observation", "restore")
        ended += [replace(each, rows=rows) for each in problem.decisions if each.action == "down_weight"]
    if (changes.remove or changes.remove_group or changes.remove_station or len(replaced)) and (
        twins := _twins(before)
    ):
        names = sorted({name for pair in twins for name in pair})
        rows = rows_of(pa.array(names, pa.string()), ids)
        leaving = np.r_[replaced, _of_groups(problem.stated.observations, changes.remove_group, added), -1]
        judged = {name for name, row in zip(names, rows, strict=True) if row in leaving or name in changes.remove}
        settled = set(judged)
        while more := {name for pair in twins if settled.intersection(pair) for name in pair} - settled:
            settled |= more
        rows = rows[[name in settled for name in names]]
        ended += [replace(each, rows=rows) for each in problem.decisions if each.action == "down_weight"]
        if cleared := sorted(settled - judged):
            text = f"The down-weighting of {some(cleared)} ends, as the blunder is laid to {some(sorted(judged))}."
            warn("down_weight_withdrawn", text, count=len(cleared), observations=cleared)
    return replace(problem, decisions=difference(problem.decisions, ended)) if ended else problem


def down_weighted(problem: Problem) -> Ints:
    return _named(each for each in problem.decisions if each.action == "down_weight")


def _twins(problem: Problem) -> list[tuple[str, str]]:
    """The pairs that were down-weighted because one of the two has a blunder."""
    doubts = (each for each in problem.decisions if each.action == "down_weight" and _TWIN in each.reason)
    ids = problem.stated.observations.ids
    return [(name, each.reason.rpartition(_TWIN)[2]) for each in doubts for name in ids.take(each.rows).to_pylist()]


def warn_of_scaled_groups(problem: Problem, added: Ints) -> None:
    """A group's sigmas were scaled for the members that it had then."""
    scaled = [
        each for each in problem.decisions if each.action == "scale" and each.rows is None and each.step < problem.step
    ]
    joining = problem.stated.observations.group.take(added).unique().to_pylist() if scaled else []
    for each in scaled:
        if each.group in joining:
            text = (
                f"Step {each.step} multiplied the sigmas of the group {each.group} by {each.value:g}, and the "
                "campaign's members do not get that factor. To give it to all, withdraw that decision and scale again."
            )
            warn("scaled_group", text)


def _named(decisions: Iterable[Decision]) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *(each.rows for each in decisions if each.rows is not None)])


def _switches(problem: Problem, changes: Changes, added: Ints, doubted: Ints) -> list[Decision]:
    if not (changes.remove or changes.restore or changes.remove_group):
        return []
    observations = problem.stated.observations
    enabled = switched_on(observations.enabled, problem.decisions)
    off = np.unique(find_rows(changes.remove, observations.ids, "observation", "remove"))
    on = np.unique(find_rows(changes.restore, observations.ids, "observation", "restore"))
    on = on[~(enabled[on] & np.isin(on, doubted))]  # those have got their weight back, and need no more
    for argument, rows, cause in (
        ("remove", off[~enabled[off]], "is removed already"),
        ("restore", on[enabled[on]], "is not removed"),
    ):
        if len(rows):
            raise bad_input(argument, f"{some(observations.ids.take(rows).to_pylist())} {cause}")
    decisions = [Decision("switch_off", USER, "removed", off), Decision("switch_on", USER, "restored", on)]
    for group in dict.fromkeys(changes.remove_group):
        members = _of_groups(observations, [group], added)
        if not len(members) and not changes.remove_station:  # or they have all gone with a station
            raise _unknown_group("remove_group", group, observations)
        counting = members[enabled[members] | np.isin(members, list(problem.flagged))]
        if len(members) and not len(counting):
            raise bad_input("remove_group", f"{group!r} is removed already")
        decisions.append(Decision("switch_off", USER, "its group was removed", counting, group=group))
    return list(concerning_any(decisions))


def _of_groups(observations: Observations, groups: Sequence[str], added: Ints) -> Ints:
    """Their members, other than those `added` by this update, which may be meant to take their place."""
    return np.setdiff1d(np.flatnonzero(among(observations.group, groups)), added) if groups else added[:0]


def _unknown_group(argument: str, group: str, observations: Observations) -> InputError:
    groups = observations.group.unique().drop_null().to_pylist()
    return bad_input(argument, f"unknown group {group!r}; the groups are: {some(groups) or 'none'}")


def _check_factors(changes: Changes) -> None:
    for argument in ("scale_sigma", "scale_observation", "set_sigma"):
        for name, value in getattr(changes, argument).items():
            if not _FACTOR_RANGE[0] < value <= _FACTOR_RANGE[1]:
                raise bad_input(argument, f"the value for {name!r} must be a positive number, not {value}")


def _group_factors(observations: Observations, factors: Mapping[str, float]) -> tuple[list[Decision], Ints]:
    """Each is for the members that the group has now, which are returned too."""
    decisions, scaled = [], [np.zeros(0, np.int64)]
    for group, value in factors.items():
        members = np.flatnonzero(flags(pc.equal(observations.group, group)))
        if not len(members):
            raise _unknown_group("scale_sigma", group, observations)
        if value != 1:
            reason = "the sigmas of the group were scaled"
            decisions.append(Decision("scale", USER, reason, value=float(value), group=group, stop=len(observations)))
            scaled.append(members)
    return decisions, np.concatenate(scaled)


def _single_weights(observations: Observations, changes: Changes) -> list[Decision]:
    scaled = find_rows(list(changes.scale_observation), observations.ids, "observation", "scale_observation")
    given = find_rows(list(changes.set_sigma), observations.ids, "observation", "set_sigma")
    if vectors := observations.ids.take(given[observations.take(given).size > 1]).to_pylist():
        raise bad_input("set_sigma", f"{some(vectors)} has a covariance and no single sigma; scale it instead")
    return [
        *(
            Decision("scale", USER, "its sigmas were scaled", np.array([row]), float(value))
            for row, value in zip(scaled, changes.scale_observation.values(), strict=True)
        ),
        *(
            Decision("set_sigma", USER, "its sigma was set", np.array([row]), float(value))
            for row, value in zip(given, changes.set_sigma.values(), strict=True)
        ),
    ]
