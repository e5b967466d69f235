"""An update from start to finish."""

from dataclasses import replace

import numpy as np

from bignet._errors import Notice, bad_input, counted, some
from bignet._notices import gathering, report, warn
from bignet._progress import Phases
from bignet.blocks.result import BlockedResult
from bignet.cleaning.variance import is_variance_factor
from bignet.linalg.backend import few_blas_threads
from bignet.results.result import Result
from bignet.updates.campaign import among
from bignet.updates.changes import Update
from bignet.updates.in_memory import update_in_memory
from bignet.updates.lineage import Outcome, with_lineage
from bignet.updates.published import lists_in_force
from bignet.updates.recording import Recording, outline_of
from bignet.updates.start import Unobserved
from bignet.updates.withdrawing.former_ids import IdMoves


@few_blas_threads
def update_result(parent: Result, update: Update, phases: Phases) -> Result:
    recording = Recording(parent, update.changes)
    update = recording.with_withdrawals(update)
    try:
        with gathering():
            outcome = _solved(parent, update, phases)
    except Unobserved as error:
        if not update.cleaning.skip_loose:
            raise
        names = list(error.stations)
        text = f"Nothing observes {counted(len(names), 'station')} any longer, which are removed: {some(names)}."
        warn("loose_stations", text, count=len(names), stations=names)
        changes = replace(update.changes, remove_station=[*update.changes.remove_station, *names])
        outcome = _solved(parent, update._replace(changes=changes), phases)
    revised = _with_other_velocity(parent, outcome)
    report(each for each in parent.summary.findings if _still_holds(each, outcome, update, revised))

    before, result = parent.summary, outcome.result
    summary = replace(result.summary, config=before.config, timings=phases.seconds)
    if update.cleaning.variance_components:
        outcome = outcome._replace(refined=outcome.refined or bool(before.variance_components))
    elif not outcome.changed.counts["reweighted"] and _factors(parent) == _factors(result):
        summary = replace(summary, variance_components=before.variance_components)
    result.history = recording.finished(update, outcome)
    begun = update.restated.problem.stated if update.restated else parent.station_tables
    moves = IdMoves.of(outcome.changed.edits, begun.stations)
    summary = replace(summary, lists=lists_in_force(before, result.history, update, moves))
    result.summary = with_lineage(before, summary, outcome, result.history.steps[-1])
    return result


_OF_THE_SOLUTION = {"probable_blunder", "suspect_control"}  # findings that each fit makes anew


def _solved(parent: Result, update: Update, phases: Phases) -> Outcome:
    if isinstance(parent, BlockedResult):
        from bignet.updates.in_blocks import update_in_blocks

        return update_in_blocks(parent, update, phases)
    if update.workers.scheduler is not None:
        raise bad_input("scheduler", "it serves only a result that was adjusted in blocks")
    return update_in_memory(parent, update, phases)


def _factors(result: Result) -> dict[str | None, float | None]:
    return {each.group: each.value for each in outline_of(result).decisions if is_variance_factor(each)}


def _with_other_velocity(parent: Result, outcome: Outcome) -> set[str]:
    """The stations that a campaign lists again, and so gives a velocity, without replacing their rows."""
    if not len(rows := outcome.changed.stations):
        return set()
    before, after = parent.station_tables.stations, outcome.changed.problem.stated.stations
    same = np.isclose(before.velocity[rows], after.velocity[rows], rtol=0, atol=0, equal_nan=True).all(1)
    return set(after.names(rows[~same]))


def _still_holds(finding: Notice, outcome: Outcome, update: Update, revised: set[str]) -> bool:
    """False once all the observations that it names, or any of its stations, have been dealt with."""
    asked, edits = outcome.changed.asked, outcome.changed.edits
    is_revised = not revised.isdisjoint(finding.stations)
    if finding.kind == "likely_jump" and (outcome.result.summary.complete or is_revised):
        return False
    is_judged_anew = outcome.route != "schur" or bool(update.cleaning) or is_revised
    if finding.kind in _OF_THE_SOLUTION and (is_judged_anew or asked.remove_group or asked.withdrawals):
        return False
    if update.restated:
        stated = outcome.changed.problem.stated
        for names, ids in ((finding.stations, stated.stations.ids), (finding.observations, stated.observations.ids)):
            if among(ids, names).sum() < len(set(names)):
                return False
    dealt_with = {*asked.remove, *asked.scale_observation, *asked.set_sigma, *(edit.observation for edit in edits)}
    if finding.observations and dealt_with.issuperset(finding.observations):
        return False
    return {edit.station for edit in edits if edit.action != "hold"}.isdisjoint(finding.stations)
