"""Updating a result in one process, by the cheapest way that is exact."""

import numpy as np

from bignet._errors import SingularError
from bignet._jit import Floats, Ints
from bignet._notices import report
from bignet._progress import Phases
from bignet.adjustment.in_process import InProcess
from bignet.adjustment.job import check_cleaning, finish
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.motion.setting import check_dates
from bignet.results.cautions import warn_of_assumptions
from bignet.results.result import Result
from bignet.results.state import State, shifts
from bignet.results.station_table import with_shifts
from bignet.results.summary import Summary, summarise
from bignet.results.tabulating import tabulate
from bignet.solving.amendment import Unsafe
from bignet.solving.fit import Method
from bignet.solving.local_fit import Start, fit_locally
from bignet.updates.campaign_checks import campaign_findings, warn_of_campaign
from bignet.updates.changes import Changed, Update, apply_changes
from bignet.updates.completing import complete_figures
from bignet.updates.lineage import Outcome
from bignet.updates.quick import quick_result
from bignet.updates.start import changed_unknowns, starting_point
from bignet.updates.stored_factor import LARGEST_AMENDMENT, Amending, amend

_UPDATES_AN_ORDER = 25  # each may add fill that a fresh ordering would avoid


def update_in_memory(parent: Result, update: Update, phases: Phases) -> Outcome:
    old, cleaning = parent.state, update.cleaning
    with phases("approximate", "Applying the changes"):
        changed = apply_changes(old, update)
        check_cleaning(changed.problem, cleaning)
        check_dates(changed.problem.tables, changed.problem.options)
        unknowns = changed_unknowns(old, changed)
        xyz, relocated = starting_point(old, changed, unknowns)
        changed = changed.prepared(old, unknowns, xyz)
        report(campaign_findings(old, changed.problem, unknowns, xyz))
        warn_of_campaign(old, changed, unknowns)
    problem, journal = changed.problem, changed.journal(old)

    def factored(start: Start) -> Result:
        return finish(fit_locally(problem, unknowns, start, phases), InProcess(phases, journal), cleaning, phases)

    try:
        _check_amendable(parent.summary, problem)
        with phases("amend", "Solving with the stored factor"):
            amending = amend(old, changed, unknowns, xyz, relocated, journal)
    except (Unsafe, SingularError) as cause:
        amending, reason = None, str(cause) if isinstance(cause, Unsafe) else "the geometry is degenerate"

    if amending:
        route, reason = "schur", ""
        if cleaning or not (result := _from_amendment(parent, amending, update.quick, phases)):
            result = factored(Start(amending.state.estimate.xyz, _stored_order(parent, changed, unknowns)))
            if result.state.problem is problem:  # it keeps the stored factor, which a chain of results shares on disk
                result.state = amending.state
    elif _only_the_datum_moves(old, changed):
        order = old.columns.node_order(old.columns.count)
        result = factored(Start(old.linearised_at.xyz, order, resumed=(old.base, old.linearised_at)))
        is_same_factor = result.state.base.factor.values is old.base.factor.values
        route, reason = ("datum", "") if is_same_factor else ("refactor", "the new datum turns the network noticeably")
    else:
        stored_order = _stored_order(parent, changed, unknowns)
        result, route = factored(Start(xyz, stored_order)), "reorder" if stored_order is None else "refactor"

    moved = _moved(old, result.state)
    result = Result(result.summary, with_shifts(result.stations, moved), result.observations, result.state)
    return Outcome(result, route, reason, changed.counts, result.state.problem is not problem, moved)


def _check_amendable(before: Summary, problem: Problem) -> None:
    for applies, reason in (
        (before.defect or problem.is_free, "the network is free"),
        (before.solver == "qr", "it is solved by QR"),
        (problem.options.estimate, "it has systematic parameters"),
        (problem.options.velocities, "it has estimated velocities"),
        (problem.stated.reference.get("motion"), "it follows a model of the ground's motion"),
        (any(prior.defect for prior in problem.priors), "it has a singular prior"),
        (problem.options.densify, "it is a densification"),
    ):
        if applies:
            raise Unsafe(reason)


def _from_amendment(parent: Result, amending: Amending, quick: bool, phases: Phases) -> Result | None:
    """The result without factoring again, or None if its figures need that."""
    state, before = amending.state, parent.summary
    try:
        figures = None if quick else complete_figures(amending, phases)
    except Unsafe:
        return None
    with phases("statistics"):
        method = Method(amending.rounds, before.solver, before.backend, before.condition, before.factor_entries)
        summary = summarise(state.problem, state.unknowns, amending.solution.vtpv, 0, method)
        warn_of_assumptions(state.problem, state.unknowns, state.estimate.xyz, summary)
        return tabulate(figures, state, summary) if figures else quick_result(parent, amending, summary)


def _only_the_datum_moves(old: State, changed: Changed) -> bool:
    same_network = not any(changed.counts.values()) and not len(changed.stations) and not changed.reweighed(old).any()
    return same_network and old.base.correction is not None and changed.problem.is_free


def _moved(old: State, new: State) -> Floats:
    moved = shifts(old, new.estimate.xyz)
    if new.problem.options.densify:  # its control stands where it was published, not where it was estimated
        for prior in new.problem.priors:
            moved[prior.stations] *= ~prior.observed
    return moved


def _stored_order(parent: Result, changed: Changed, unknowns: Unknowns) -> Ints | None:
    """The stored order, after the new nodes. None where so much is new that ordering again will pay."""
    old, counts = parent.state, changed.counts
    new_links = counts["added_observations"] + counts["restored"] + 3 * counts["released"]
    routes = [step["route"] for step in parent.summary.lineage[-_UPDATES_AN_ORDER:]]
    is_worn = len(routes) == _UPDATES_AN_ORDER and "reorder" not in routes
    same_parameters = len(old.unknowns.parameters.labels) == len(unknowns.parameters.labels)
    if new_links > LARGEST_AMENDMENT or (is_worn and new_links) or not same_parameters or unknowns.velocities:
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
