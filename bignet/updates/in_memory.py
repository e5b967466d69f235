"""Updating a result in one process, by the cheapest way that is exact."""

from functools import partial

import numpy as np

from bignet._errors import ConvergenceError, LooseError, SingularError
from bignet._jit import Floats, Ints, begun
from bignet._notices import report
from bignet._progress import Phases
from bignet._spool import provisional
from bignet.adjustment.in_process import InProcess
from bignet.adjustment.job import check_cleaning, finish
from bignet.adjustment.settling import ROUNDS, reworked
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.motion.setting import check_dates
from bignet.network.journal import Journal
from bignet.results.cautions import warn_of_assumptions
from bignet.results.result import Result
from bignet.results.state import State, shifts
from bignet.results.station_table import with_shifts
from bignet.results.summary import Summary, summarise
from bignet.results.tabulating import tabulate
from bignet.solving.amendment import Unsafe
from bignet.solving.fit import Method
from bignet.solving.local_fit import Start, fit_locally
from bignet.solving.loose import skipping_loose
from bignet.solving.start import check_problem, check_values
from bignet.updates.campaign_checks import campaign_findings, warn_of_campaign
from bignet.updates.changes import Changed, Update, apply_changes
from bignet.updates.completing import complete_figures
from bignet.updates.lineage import Outcome
from bignet.updates.matching import Match
from bignet.updates.quick import quick_result
from bignet.updates.start import (
    changed_unknowns,
    check_still_observed,
    corrected_start,
    fit_afresh,
    starting_point,
    stays_tied,
)
from bignet.updates.stored_factor import LARGEST_AMENDMENT, Amending, amend

_BENT_VTPV = 1e8  # a blunder of ten thousand sigmas
_NEW_SHARE = 0.05  # of the observations, up to which the stored order still serves
_UPDATES_AN_ORDER = 25  # each may add fill that a fresh ordering would avoid


def update_in_memory(parent: Result, update: Update, phases: Phases) -> Outcome:
    old = parent.state
    if update.campaign and len(update.campaign.observations) <= LARGEST_AMENDMENT:
        begun(old.base.factor.prepare, len(old.tables.observations))
    with phases("approximate", "Applying the changes"):
        asked = apply_changes(old, update)
        check_cleaning(asked.problem, update.cleaning)
        check_dates(asked.problem.tables, asked.problem.options)

    def attempt(problem: Problem) -> Outcome:
        changed = asked.under(problem, old)
        with phases("approximate"):
            unknowns = _unknowns(old, changed, update, is_first=changed is asked)
        try:
            if not _needs_fresh_start(parent.summary, changed, unknowns):
                return _from_old_solution(parent, changed, unknowns, update, phases)
            reason = "the old solution is no start for it"
        except LooseError:
            if not update.cleaning.skip_loose:
                raise
            reason = "some stations are loose"  # only the whole network tells exactly which
        except ConvergenceError:
            if problem.options.plan:
                raise
            reason = "it did not converge from the old solution"
        engine = InProcess(phases, changed.journal(old))
        fit = fit_afresh(problem, engine, update.cleaning, phases)
        return _outcome(old, finish(fit, engine, update.cleaning, phases), "reorder", reason, changed)

    return skipping_loose(asked.problem, attempt, update.cleaning.skip_loose)


def _unknowns(old: State, changed: Changed, update: Update, is_first: bool) -> Unknowns:
    if not changed.match:
        return changed_unknowns(old, changed, update.cleaning.skip_loose)
    if is_first and _only_values_change(old, changed):
        check_values(changed.problem, old.unknowns)
        return old.unknowns
    unknowns = Unknowns.of(changed.problem)
    if is_first and not update.restated:  # a withdrawal may well take a station back to being unobserved
        observed = changed.match.of_stations(old.unknowns.observed, False)
        check_still_observed(changed.problem.stated.stations, observed, unknowns, update.cleaning.skip_loose)
    if not (is_first and stays_tied(old, changed, unknowns)):
        check_problem(changed.problem, unknowns)
    return unknowns


def _only_values_change(old: State, changed: Changed) -> bool:
    """As in the usual correction, which so needs neither new unknowns nor a check of the datum."""
    counts, options = changed.counts, changed.problem.options
    if sum(counts.values()) != counts["replaced"] + counts["renamed"] or options.estimate or options.velocities:
        return False
    if not changed.edits or any(edit.observation is None and edit.action != "rename" for edit in changed.edits):
        return False
    if len(changed.problem.stated.stations) != len(old.problem.stated.stations):
        return False
    before, after = (
        each.tables.observations.take(changed.edited.campaign_rows) for each in (old.problem, changed.problem)
    )
    is_same = all(np.array_equal(getattr(before, name), getattr(after, name)) for name in ("kind", "ends", "enabled"))
    return is_same and before.set.equals(after.set) and before.group.equals(after.group)


def _needs_fresh_start(before: Summary, changed: Changed, unknowns: Unknowns) -> bool:
    """A free datum may rest on found or borrowed coordinates, and a gross blunder may have bent the network."""
    problem = changed.problem
    if problem.options.plan:
        return False
    if problem.is_free and np.isnan(problem.stated.stations.geodetic[unknowns.observed.any(1)]).any():
        return True
    return bool(changed.match or changed.counts["removed"]) and before.vtpv > _BENT_VTPV + 100 * before.dof


def _from_old_solution(parent: Result, changed: Changed, unknowns: Unknowns, update: Update, phases: Phases) -> Outcome:
    old, before, cleaning = parent.state, parent.summary, update.cleaning
    with phases("approximate"):
        if changed.match:
            xyz, relocated = corrected_start(old, changed.match, changed.problem, unknowns)
        else:
            xyz, relocated = starting_point(old, changed, unknowns)
        changed = changed.prepared(old, unknowns, xyz)
        report(campaign_findings(old, changed, unknowns, xyz))
        warn_of_campaign(old, changed, unknowns)
    journal, rebased = changed.journal(old), old

    def factored(start: Start) -> Result:
        with provisional(bool(cleaning or amending)):
            fit = fit_locally(changed.problem, unknowns, start, phases)
        return finish(fit, InProcess(phases, journal), cleaning, phases)

    try:
        _check_amendable(parent, changed)
        with phases("amend", "Solving with the stored factor"):
            if changed.match:
                rebased = changed.match.rebased(old, changed.problem, unknowns, xyz, relocated, LARGEST_AMENDMENT)
            amending = _settled_amendment(rebased, changed, unknowns, xyz, relocated, journal)
        changed = changed._replace(problem=amending.state.problem)
    except (Unsafe, SingularError) as cause:
        amending, reason = None, str(cause) if isinstance(cause, Unsafe) else "the geometry is degenerate"

    if amending:
        route, reason = "schur", ""
        if cleaning or not (result := _from_amendment(before, amending, update.quick, phases)):
            result = factored(Start(amending.state.estimate.xyz, _stored_order(rebased, before, changed, unknowns)))
            if result.state.problem is changed.problem:
                result.state = amending.state  # it keeps the stored factor, which a chain of results shares on disk
    elif _only_the_datum_moves(old, changed):
        order = old.columns.node_order(old.columns.count)
        result = factored(Start(old.linearised_at.xyz, order, old.linearised_at.extra, resumed=old.base))
        is_same_factor = result.state.base.factor.values is old.base.factor.values
        route, reason = ("datum", "") if is_same_factor else ("refactor", "the new datum turns the network noticeably")
    else:
        is_renumbered = changed.match and rebased is old and not _keeps_nodes(old, changed.match, unknowns)
        stored_order = None if is_renumbered else _stored_order(rebased, before, changed, unknowns)
        reweighed = None if changed.match else changed.reweighed(old)
        result = factored(Start(xyz, stored_order, stored_entries=len(old.base.factor.values), changed=reweighed))
        route = "reorder" if stored_order is None else "refactor"
    return _outcome(old, result, route, reason, changed)


def _settled_amendment(
    old: State, changed: Changed, unknowns: Unknowns, xyz: Floats, placed: Ints, journal: Journal
) -> Amending:
    """Amended again while weight models or borrowed heights disagree with the solution."""
    for _ in range(ROUNDS):
        amending = amend(old, changed, unknowns, xyz, placed, journal)
        if not (better := reworked(changed.problem, unknowns, amending.state.estimate.xyz)):
            return amending
        changed, xyz, placed = (
            changed._replace(problem=better.problem),
            better.xyz,
            np.union1d(placed, better.borrowers),
        )
    raise Unsafe("the weight models change throughout the network")


def _outcome(old: State, result: Result, route: str, reason: str, changed: Changed) -> Outcome:
    moved, problem = _moved(old, result.state, changed.match), result.state.problem
    result.change_stations(partial(with_shifts, moved=moved))
    return Outcome(result, route, reason, changed, problem.decisions != changed.problem.decisions, moved)


def _keeps_nodes(old: State, match: Match, unknowns: Unknowns) -> bool:
    sets = old.unknowns.set_of
    return match.keeps_rows(old.problem.stated) and np.array_equal(unknowns.set_of[: len(sets)], sets)


def _check_amendable(parent: Result, changed: Changed) -> None:
    before, problem = parent.summary, changed.problem
    for applies, reason in (
        (_only_the_datum_moves(parent.state, changed), "only its datum moves"),
        (changed.match and (before.defect or problem.is_free), "the network is free"),
        (before.solver == "qr", "it is solved by QR"),
        (changed.match and (problem.options.estimate or before.parameters), "it has systematic parameters"),
        (problem.options.velocities, "it has estimated velocities"),
        (problem.stated.reference.get("motion"), "it follows a model of the ground's motion"),
        (any(prior.defect for prior in problem.priors), "it has a singular prior"),
        (problem.options.densify, "it is a densification"),
    ):
        if applies:
            raise Unsafe(reason)


def _from_amendment(before: Summary, amending: Amending, quick: bool, phases: Phases) -> Result | None:
    """The result without factoring again, or None if its figures need that."""
    state = amending.state
    try:
        figures = None if quick else complete_figures(amending, phases)
    except Unsafe:
        return None
    with phases("statistics"):
        method = Method(amending.rounds, before.solver, before.backend, before.condition, before.factor_entries)
        summary = summarise(state.problem, state.unknowns, amending.vtpv, amending.defect, method)
        warn_of_assumptions(state.problem, state.unknowns, state.estimate.xyz, summary)
        return tabulate(figures, state, summary) if figures else quick_result(amending, summary)


def _only_the_datum_moves(old: State, changed: Changed) -> bool:
    if changed.match or old.amendment:
        return False
    same_network = not any(changed.counts.values()) and not len(changed.stations) and not changed.reweighed(old).any()
    return same_network and old.base.correction is not None and changed.problem.is_free


def _moved(old: State, new: State, match: Match | None) -> Floats:
    moved = match.shifts(old, new.estimate.xyz) if match else shifts(old, new.estimate.xyz)
    if new.problem.options.densify:  # its control stands where it was published, not where it was estimated
        for prior in new.problem.priors:
            moved[prior.stations] *= ~prior.observed
    return moved


def _stored_order(old: State, before: Summary, changed: Changed, unknowns: Unknowns) -> Ints | None:
    """The stored order, after the new nodes. None where so much is new that ordering again will pay."""
    counts = changed.counts
    new_links = counts["added_observations"] + counts["restored"] + 3 * counts["released"]
    routes = [step["route"] for step in before.lineage[-_UPDATES_AN_ORDER:]]
    is_worn = len(routes) == _UPDATES_AN_ORDER and "reorder" not in routes
    same_parameters = len(old.unknowns.parameters.labels) == len(unknowns.parameters.labels)
    most_links = max(LARGEST_AMENDMENT, _NEW_SHARE * len(old.tables.observations))
    if new_links > most_links or (is_worn and new_links) or not same_parameters or unknowns.velocities:
        return None

    # Nodes are numbered as stations, then sets, then parameters, so new stations and sets push the later ones along.
    first_set = len(old.columns.station)
    first_parameter = first_set + len(old.unknowns.set_used)
    new_stations, new_sets = len(unknowns.free) - first_set, len(unknowns.set_used) - len(old.unknowns.set_used)
    stored = old.columns.node_order(len(old.base.step))
    stored = stored + (stored >= first_set) * new_stations + (stored >= first_parameter) * new_sets

    has_unknowns = unknowns.node_size > 0
    is_new = has_unknowns.copy()
    is_new[stored] = False
    return np.r_[np.flatnonzero(is_new), stored[has_unknowns[stored]]]
