"""Withdrawing steps that nothing builds on. Their rows are taken out, which spares doing all the others again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bignet._jit import Ints
from bignet.decisions.history import NO_ROWS, Edit, History, Step
from bignet.equations.problem import Problem
from bignet.network.journal import replay
from bignet.network.tables import InputFile, Stations, Tables
from bignet.updates.campaign import among
from bignet.updates.edits import with_only, with_only_stations


def taken_out(history: History, present: Problem, campaigns: Mapping[int, Tables]) -> tuple[Problem, Ints] | None:
    """Without what the last step of `history` withdraws, and the serials that remain. None if it is not that simple."""
    *earlier, last = history.steps
    steps = [step for step in earlier if step.number in last.withdrawn_steps]
    if last.withdrawn_edits or "blocks" in history.origin or present.options.plan:
        return None
    if not all(_only_adds(step, history) for step in steps):
        return None
    if any(step.withdrawn_steps or step.withdrawn_edits for step in earlier if step.number >= steps[0].number):
        return None

    stated, added, new = present.stated, [step for step in steps if step.first_serial is not None], []
    serials, leaving = history.serials(np.arange(len(stated.observations))), [NO_ROWS]
    others = dict(campaigns)
    named = [name for step in earlier for edit in step.edits for name in _names(edit)]
    for step in added:
        own = others.pop(step.number)
        new += (listed := own.stations.names(np.flatnonzero(own.stations.listed)))
        is_named = any(
            among(ids, named).any() for ids in (own.observations.ids, own.stations.ids.filter(own.stations.listed))
        )
        if is_named or _revises_stations(own.stations) or (listed and _are_elsewhere(listed, history, others)):
            return None
        leaving.append(np.arange(len(own.observations)) + (step.first_serial or 0))

    kept = np.flatnonzero(~np.isin(serials, np.concatenate(leaving)))
    inputs = tuple(InputFile(**each) for step in history.standing() for each in step.inputs)
    problem = Problem(
        replace(with_only(stated, kept), inputs=inputs), present.priors, present.options, step=present.step
    )
    if new:
        problem = with_only_stations(problem, np.flatnonzero(~among(stated.stations.ids, new)))
    return problem, serials[kept]


def _only_adds(step: Step, history: History) -> bool:
    """Rows or decisions. A step that was given lists of uncertainties has them in the origin, under its number."""
    return not (step.edits or step.marks or any(name.endswith(f" {step.number}") for name in history.origin))


def _names(edit: Edit) -> Iterator[str | None]:
    yield from (edit.station, edit.observation)
    if edit.action == "rename":
        yield edit.value
    elif edit.action == "split":
        yield from (edit.value["into"], *edit.value["observations"])
    elif edit.action == "datum":
        yield from edit.value["stations"] or ()


def _revises_stations(stations: Stations) -> bool:
    """Whether a campaign says anything of the stations that it does not list."""
    own = stations.take(np.flatnonzero(~stations.listed))
    return bool(np.isfinite([own.geodetic, own.geoid, own.velocity]).any() or (own.held | own.datum).any())


def _are_elsewhere(names: Sequence[str], history: History, campaigns: Mapping[int, Tables]) -> bool:
    """Whether the first network or any of these campaigns has one of these stations."""
    tables = (replay(Stations, history.origin["stations"]), *(each.stations for each in campaigns.values()))
    return any(among(each.ids, names).any() for each in tables)
