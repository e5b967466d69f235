"""The decisions that a user's changes to observations stand for."""

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow.compute as pc

from bignet._errors import bad_input, some
from bignet._jit import Flags, Ints
from bignet.decisions.record import USER, Decision
from bignet.decisions.weighing import switched_on
from bignet.equations.problem import Problem
from bignet.network.selection import find_rows
from bignet.network.tables import Observations, flags
from bignet.options.updating import Changes

_FACTOR_RANGE = 1e-15, 1e15


def user_decisions(problem: Problem, changes: Changes) -> tuple[list[Decision], dict[str, int]]:
    """And how many observations they remove, restore and reweight."""
    observations = problem.stated.observations
    switches = _switches(observations, switched_on(observations.enabled, problem.decisions), changes)
    _check_factors(changes)
    of_groups, members = _group_factors(observations, changes.scale_sigma)
    of_single = _single_weights(observations, changes)
    counts = {
        "removed": _named(each for each in switches if each.action == "switch_off").size,
        "restored": _named(each for each in switches if each.action == "switch_on").size,
        "reweighted": np.union1d(
            members, _named(each for each in of_single if each.action != "scale" or each.value != 1)
        ).size,
    }
    return switches + of_groups + of_single, counts


def _named(decisions: Iterable[Decision]) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *(each.rows for each in decisions if each.rows is not None)])


def _switches(observations: Observations, enabled: Flags, changes: Changes) -> list[Decision]:
    off = np.unique(find_rows(changes.remove, observations.ids, "observation", "remove"))
    on = np.unique(find_rows(changes.restore, observations.ids, "observation", "restore"))
    for argument, rows, cause in (
        ("remove", off[~enabled[off]], "is removed already"),
        ("restore", on[enabled[on]], "is not removed"),
    ):
        if len(rows):
            raise bad_input(argument, f"{some(observations.ids.take(rows).to_pylist())} {cause}")
    decisions = [Decision("switch_off", USER, "removed", off), Decision("switch_on", USER, "restored", on)]
    return [each for each, rows in zip(decisions, (off, on), strict=True) if len(rows)]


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
            groups = observations.group.unique().drop_null().to_pylist()
            raise bad_input("scale_sigma", f"unknown group {group!r}; the groups are: {some(groups) or 'none'}")
        if value != 1:
            reason = "the sigmas of the group were scaled"
            decisions.append(Decision("scale", USER, reason, value=float(value), group=group, stop=len(observations)))
            scaled.append(members)
    return decisions, np.concatenate(scaled)


def _single_weights(observations: Observations, changes: Changes) -> list[Decision]:
    scaled = find_rows(list(changes.scale_observation), observations.ids, "observation", "scale_observation")
    given = find_rows(list(changes.set_sigma), observations.ids, "observation", "set_sigma")
    if vectors := observations.ids.take(given[observations.size[given] > 1]).to_pylist():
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
