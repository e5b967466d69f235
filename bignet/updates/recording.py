"""Entering an update in the result's history, and finding there what it withdraws."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bignet._errors import bad_input
from bignet.blocks.result import BlockedResult
from bignet.decisions.history import Edit, History, Step, concerning_any, difference
from bignet.decisions.record import BLUNDER_SEARCH, VARIANCE_COMPONENTS, Decision, Decisions
from bignet.equations.problem import Problem
from bignet.network.tables import Tables
from bignet.options.updating import Changes
from bignet.results.decision_table import in_force
from bignet.results.result import Result
from bignet.solving.loose import SKIP_LOOSE
from bignet.storage.history import with_campaign
from bignet.updates.changes import Restated, Update
from bignet.updates.lineage import Outcome
from bignet.updates.published import with_given_lists
from bignet.updates.withdrawing.restating import restated


def outline_of(result: Result) -> Problem:
    """Its stations, priors, options and decisions, for which no block is read."""
    return result.state.bare if isinstance(result, BlockedResult) else result.state.problem


class Recording:
    def __init__(self, parent: Result, changes: Changes) -> None:
        self._present, summary = outline_of(parent), parent.summary
        self._earlier = with_given_lists(parent.history or _begun(parent), summary)
        rows = sum(summary.observations_by_type.values()) + summary.switched_off + summary.set_aside
        self._rows, self._ever_stated = rows, rows + len(self._earlier.gone)
        self._withdrawn, edits = _withdrawn_decisions(self._present, self._earlier, changes.withdraw_decision)
        steps = _withdrawn_steps(self._earlier, changes.withdraw)
        self._step = Step(self._present.step + 1, changes.reason, withdrawn_steps=steps, withdrawn_edits=edits)
        # These two describe the network that the update's own edits and decisions begin from.
        self._history = replace(self._earlier, steps=(*self._earlier.steps, self._step))
        self._decisions = self._present.decisions

    def with_withdrawals(self, update: Update) -> Update:
        if not (self._step.withdrawn_steps or self._step.withdrawn_edits):
            return update._replace(withdrawn=self._withdrawn)
        problem, serials, trail = restated(self._history, self._present)
        is_gone = np.ones(self._ever_stated, np.bool_)
        is_gone[serials] = False
        self._history = replace(self._history, gone=np.flatnonzero(is_gone))
        self._rows, self._decisions = len(serials), problem.decisions
        rows = np.where(
            np.isin(serials, self._earlier.gone), -1, serials - np.searchsorted(self._earlier.gone, serials)
        )
        withdrawn = tuple(each.within(serials) for each in self._earlier.by_serial(self._withdrawn))
        return update._replace(restated=Restated(problem, rows, trail), withdrawn=withdrawn)

    def finished(self, update: Update, outcome: Outcome) -> History:
        history, step, edited = self._history, self._step, outcome.changed.edited
        decisions = outline_of(outcome.result).decisions
        surviving = set(decisions)
        ended = history.by_serial(tuple(each for each in self._decisions if each not in surviving))
        if edited.kept is not None:
            count = self._rows + int(edited.is_added(outcome.changed.edits).sum())
            history = replace(
                history, gone=np.union1d(history.gone, history.serials(np.delete(np.arange(count), edited.kept)))
            )
        if ended:  # not those that went with their observation, and come back with it
            ended = difference(ended, history.by_serial(decisions))
            ended = concerning_any(
                each if each.rows is None else replace(each, rows=np.setdiff1d(each.rows, history.gone))
                for each in ended
            )
        ended += difference(self._earlier.by_serial(self._withdrawn), ended)  # these stay ended in any case
        cleaning = update.cleaning
        asked = {
            BLUNDER_SEARCH: cleaning.robust,
            VARIANCE_COMPONENTS: cleaning.variance_components,
            SKIP_LOOSE: cleaning.skip_loose,
        }
        step = replace(
            step,
            edits=tuple(outcome.changed.edits),
            made=history.by_serial(tuple(each for each in decisions if each.step == step.number)),
            ended=ended,
            reviewers=[author for author, is_asked in asked.items() if is_asked],
        )
        if campaign := edited.campaign:
            step = replace(step, first_serial=self._ever_stated, is_planned=update.changes.plan, **_sources(campaign))
            history = replace(history, campaigns=with_campaign(history.campaigns, step.number, campaign))
        return replace(history, steps=(*self._earlier.steps, step))


def _begun(result: Result) -> History:
    """With this result as its first network."""
    problem = outline_of(result)
    if isinstance(result, BlockedResult):
        folder, stored = result.folder, result.stored
        files = {"stations": (folder.bundle(stored.stations),), "blocks": tuple(map(folder.bundle, stored.portions))}
        files["priors"] = tuple(folder.bundle(file) for _, file in stored.priors)
    else:
        files = {**result.state.journal, "priors": tuple(prior.bundle for prior in problem.priors)}
    first = Step(problem.step, made=problem.decisions, **_sources(problem.stated))
    return History(files, problem.options.as_json(), (first,))


def _sources(tables: Tables) -> dict[str, Any]:
    return {"inputs": [asdict(file) for file in tables.inputs], "marks": [list(each) for each in tables.marks]}


def _numbers(given: Sequence[int | str], argument: str, noun: str, last: int) -> list[int]:
    for text in map(str, given):
        if not (text.isascii() and text.isdecimal() and 1 <= int(text[:18]) <= last):
            known = f"they are 1 to {last}" if last else "it has none"
            raise bad_input(argument, f"the result has no {noun} {text!r}; {known}, as `bignet history` shows")
    return sorted(set(map(int, given)))


def _withdrawn_steps(history: History, given: Sequence[int | str]) -> list[int]:
    numbers = _numbers(given, "withdraw", "update", history.steps[-1].number)
    standing = {step.number for step in history.standing()} if numbers else set()
    for number in numbers:
        if number <= history.steps[0].number:
            raise bad_input("withdraw", f"step {number} was stored without what it changed; remove its rows instead")
        if number not in standing:
            raise bad_input("withdraw", f"step {number} is withdrawn already")
    return numbers


def _withdrawn_decisions(
    problem: Problem, history: History, given: Sequence[int | str]
) -> tuple[Decisions, list[list[int]]]:
    """Those about observations, and the edits."""
    entries = in_force(problem.decisions, history) if given else []
    decisions, edits = [], []
    for number in _numbers(given, "withdraw_decision", "decision", len(entries)):
        _, what, where = entries[number - 1]
        if isinstance(what, Decision):
            decisions.append(what if where is None else replace(what, rows=np.array([where])))
        else:
            step = entries[number - 1].step
            edits += [[step, int(where or 0)], *_sigmas_of_row(history, step, what)]
    return tuple(decisions), edits


def _sigmas_of_row(history: History, step: int, edit: Edit) -> list[list[int]]:
    """The replacements of observations that came with the new row of a station, as its sigmas."""
    if edit.action != "replace" or edit.station is None:
        return []
    names = {f"{edit.station}:sigma_{letter}" for letter in "enu"}
    return [[*key] for key, each in history.edits_in_force().items() if key[0] == step and each.observation in names]
