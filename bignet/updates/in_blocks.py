"""Updating a result in blocks. Only the blocks that change, and the nodes above them, are reduced again."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import ConvergenceError, LooseError, bad_input
from bignet._jit import Flags, Ints
from bignet._notices import report
from bignet._progress import Phases
from bignet.adjustment.job import check_cleaning, finish
from bignet.blocks.coordinator import Coordinator, Files
from bignet.blocks.engine import InBlocks
from bignet.blocks.fit import BlockedFit
from bignet.blocks.layout import with_ancestors
from bignet.blocks.packing import repack
from bignet.blocks.partition import assign, nearest_parts
from bignet.blocks.portions import Outline, OutlinedProblem, Portion, Portions
from bignet.blocks.reduction import Reduction
from bignet.blocks.result import BlockedResult
from bignet.blocks.system import BlockSystem
from bignet.blocks.working import check_options, working
from bignet.decisions.history import difference
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Columns, Unknowns
from bignet.equations.whitened import Estimate
from bignet.motion.setting import check_dates
from bignet.network.names import name_hashes
from bignet.network.tables import lookup
from bignet.options.updating import Changes
from bignet.results.state import State, shifts
from bignet.solving.loose import is_skip, skipping_loose
from bignet.solving.start import check_problem, check_values
from bignet.updates.asked_edits import renamed_ids
from bignet.updates.campaign import among
from bignet.updates.campaign_checks import campaign_findings, warn_of_campaign
from bignet.updates.changes import Changed, Update, apply_changes
from bignet.updates.lineage import Outcome
from bignet.updates.matching import Match
from bignet.updates.start import check_still_observed, corrected_start, fit_afresh, starting_point
from bignet.updates.user_decisions import down_weighted


class _Patch(NamedTuple):
    """The changes, made to the few observations that they concern."""

    old: State  # with only those observations
    changed: Changed
    portion: Portion
    problem: Problem  # the whole, in outline
    unknowns: Unknowns
    start: Estimate
    moved_stations: Ints
    repacked: set[int]  # the blocks that gain or lose observations
    touched: set[int]  # those, and the blocks whose weights change


def update_in_blocks(parent: BlockedResult, update: Update, phases: Phases) -> Outcome:
    changes, cleaning, bare = update.changes, update.cleaning, parent.state.bare
    check_options(replace(parent.summary.options, free=bool(changes.free)), cleaning, changes.datum is not None)
    if update.campaign:
        check_dates(update.campaign, parent.summary.options)
    ids = renamed_ids(bare.stated, changes)
    merges = bool(changes.rename) and (len(ids.unique()) < len(ids) or among(ids, [""]).any())
    if (
        update.restated
        or changes.remove_station
        or merges
        or (cleaning.skip_loose and any(map(is_skip, bare.decisions)))
    ):
        return _whole(parent, update, phases, "its rows are numbered anew")
    try:
        return _patch_blocks(parent, update, phases)
    except LooseError:
        if not cleaning.skip_loose:
            raise
        return _whole(parent, update, phases, "some stations are loose")
    except ConvergenceError:
        return _whole(parent, update, phases, "it did not converge from the old solution")


def _whole(parent: BlockedResult, update: Update, phases: Phases, reason: str) -> Outcome:
    """The network is gathered here, changed, and adjusted in as many blocks again."""
    old, cleaning, count = parent.state, update.cleaning, len(parent.stored.portions)
    with phases("approximate", "Applying the changes"):
        changed = apply_changes(old, update)
        problem, match = changed.problem, changed.match or Match.in_place(old.problem.stated, changed.problem.stated)
        if problem.options.plan:
            raise bad_input("blocks", "a plan in blocks cannot be changed in this way; plan the network afresh")
        check_dates(problem.tables, problem.options)
        check_values(problem, unknowns := Unknowns.of(problem))
        if not update.restated:
            observed = match.of_stations(old.unknowns.observed, False)
            check_still_observed(problem.stated.stations, observed, unknowns, cleaning.skip_loose)
        warn_of_campaign(old, changed, unknowns)
    with working(update.workers, count, phases) as (cluster, workspace):
        stated, folder = problem.stated, workspace.folder
        rows = np.arange(len(stated.observations))
        outline = Outline.blank(len(rows))
        outline.enter(whole := Portion.from_tables(rows, stated))
        piece = folder.write("piece", whole._replace(covariances=stated.covariances.take(rows[:0])).arrays())
        engine = InBlocks(Portions(folder, [piece], outline), cluster, workspace, phases, count, None)
        engine.moved = partial(match.shifts, old)
        outlined = OutlinedProblem.of(problem, outline)
        fit = skipping_loose(outlined, lambda rest: fit_afresh(rest, engine, cleaning, phases), cleaning.skip_loose)
        decisions = fit.problem.decisions
        result = cast(BlockedResult, finish(fit, engine, cleaning, phases))
        moved = match.shifts(old, result.state.estimate.xyz)
        return Outcome(result, "blocks", reason, changed, result.state.bare.decisions != decisions, moved)


def _patch_blocks(parent: BlockedResult, update: Update, phases: Phases) -> Outcome:
    stored = parent.stored
    with working(update.workers, len(stored.portions), phases) as (cluster, workspace):
        folder = workspace.folder
        with phases("approximate", "Applying the changes"):
            portions = _outlined(parent)
            patch, outline = _patched(parent, portions, update), portions.outline
        with phases("distribute"):
            for file in (*stored.portions, *(file for _, file in stored.priors)):
                folder.adopt(file, parent.folder)
            job = Coordinator(
                patch.problem, patch.unknowns, outline, len(stored.portions), stored.priors, cluster, folder
            )
            job.put_on(dict(zip(job.blocks, stored.portions, strict=True)))
            file = folder.write("patch", {**patch.portion.arrays(), "block": outline.portion[patch.portion.rows]})
            calls = {job.layout.leaves[k]: (folder, stored.portions[k], file, k) for k in sorted(patch.repacked)}
            job.put_on(dict(zip(calls, cluster.run(repack, list(calls.values())), strict=True)))
            kept = _still_valid(parent, job, {job.layout.leaves[k] for k in patch.touched}, patch.moved_stations)
            for file in kept.values():
                folder.adopt(file, parent.folder)

        fit = BlockedFit.of(BlockSystem(job, patch.start, phases, kept=kept), phases)
        engine = InBlocks(job.portions, cluster, workspace, phases, len(stored.portions), None)
        engine.quick, engine.moved = update.quick and not update.cleaning, partial(shifts, patch.old)
        result = cast(BlockedResult, finish(fit, engine, update.cleaning, phases))
        refined = result.state.bare.decisions != patch.problem.decisions
        return Outcome(result, "blocks", "", patch.changed, refined, shifts(patch.old, result.state.estimate.xyz))


def _outlined(parent: BlockedResult) -> Portions:
    folder, files = parent.folder, parent.stored.portions
    outline = Outline.blank(sum(len(folder.read(file)["rows"]) for file in files))
    for number, file in enumerate(files):
        outline.enter(portion := Portion.of(folder.read(file)))
        outline.portion[portion.rows] = number
    return Portions(folder, files, outline)


def _concerned(outline: Outline, bare: Problem, update: Update) -> Ints:
    """The observations that the changes name, could repeat or stand beside, in whole units."""
    changes, stations = update.changes, bare.stated.stations
    named = [changes.remove, changes.restore, list(changes.scale_observation), list(changes.set_sigma)]
    ids = [pa.array(own, pa.string()) for own in named]
    near = np.zeros(len(stations) + 1, np.bool_)
    if campaign := update.campaign:
        own = campaign.observations
        ids.append(own.ids)
        number = 2
        while own.made_id.any():  # the ids that earlier campaigns from a file of this name were given
            ids.append(pc.binary_join_element_wise(own.ids.filter(own.made_id), str(number), "#"))
            if not np.isin(outline.id_hash, name_hashes(ids[-1])).any():
                break
            number += 1
        near[lookup(campaign.stations.ids, renamed_ids(bare.stated, changes))] = True
    halves = [text[:k] for text in changes.split for k, letter in enumerate(text) if letter == ":"]
    near[lookup(pa.array(halves, pa.string()), renamed_ids(bare.stated, changes))] = True
    near[lookup(pa.array(list(changes.rename), pa.string()), stations.ids)] = True
    chosen = np.isin(outline.id_hash, name_hashes(pa.concat_arrays(ids))) | outline.touching(near[:-1])
    chosen |= np.isin(outline.group_hash, name_hashes(pa.array(changes.remove_group, pa.string())))
    for rows in (down_weighted(bare), *(each.rows for each in update.withdrawn if each.rows is not None)):
        chosen[rows] = True
    if changes.scale_sigma or changes.remove_group:
        chosen[outline.one_of_each_group()] = True
    return outline.whole_units(chosen)


def _narrowed(problem: Problem, whole: Unknowns) -> Unknowns:
    return replace(Unknowns.of(problem), observed=whole.observed, free=whole.free)


def _patched(parent: BlockedResult, portions: Portions, update: Update) -> _Patch:
    """The changes are made as in one process, to a network of the observations concerned. The outline is changed."""
    outline, bare, estimate = portions.outline, parent.state.bare, parent.state.estimate
    before = Unknowns.of(OutlinedProblem.of(bare, outline))
    old_rows, old_count = _concerned(outline, bare, update), len(outline)
    problem = portions.problem_of(old_rows, bare)
    own = _narrowed(problem, before)
    at = Estimate(estimate.xyz, estimate.extra[np.setdiff1d(before.set_of[old_rows], -1)])
    old = State(problem, {}, Columns.of(own, np.flatnonzero(own.node_size)), at, at, cast(Any, None))
    old.remember(own)

    changed = apply_changes(old, update._replace(withdrawn=tuple(each.within(old_rows) for each in update.withdrawn)))
    stated = changed.problem.stated
    check_options(changed.problem.options, update.cleaning, bool(stated.stations.datum.any()))
    check_cleaning(changed.problem, update.cleaning)
    added = np.arange(old_count, old_count + changed.counts["added_observations"])
    rows = np.r_[old_rows, added]
    outline.grow(len(added))
    outline.enter(Portion.from_tables(rows, stated))

    ended = [each.beyond(rows, len(outline)) for each in difference(problem.decisions, changed.problem.decisions)]
    made = [each.beyond(rows, len(outline)) for each in changed.problem.decisions if each.step == changed.problem.step]
    decisions = (*(difference(bare.decisions, ended) if ended else bare.decisions), *made)

    def in_whole(local: Problem) -> OutlinedProblem:
        return OutlinedProblem.of(replace(local, decisions=decisions), outline)

    whole = in_whole(changed.problem)
    unknowns = Unknowns.of(whole)
    check_still_observed(stated.stations, before.observed, unknowns, update.cleaning.skip_loose)
    check_values(changed.problem, unknowns)
    check_problem(whole, unknowns)
    own = _narrowed(changed.problem, unknowns)
    edited = np.zeros(len(rows), np.bool_)
    if changed.match:
        xyz, relocated = corrected_start(old, changed.match, changed.problem, own)
        edited = changed.match.edited_observations(problem.stated, stated)
    else:
        xyz, relocated = starting_point(old, changed, own, check_whole=False)
    changed = changed.prepared(old, own, xyz)
    report(campaign_findings(old, changed, own, xyz))
    warn_of_campaign(old, changed, own)

    was_in = outline.portion[old_rows]
    outline.portion[rows] = _blocks_for(outline, rows, old_count, len(xyz))
    rehoused = was_in != outline.portion[old_rows]
    repacked = {
        *np.r_[
            outline.portion[added], outline.portion[rows[edited]], outline.portion[old_rows[rehoused]], was_in[rehoused]
        ].tolist()
    }
    scaled = _scaled_elsewhere(outline, rows, update.changes)
    changed.counts["reweighted"] += int(scaled.sum())
    touched = repacked | {
        *np.unique(np.r_[outline.portion[scaled], outline.portion[rows[changed.reweighed(old)]]]).tolist()
    }
    if any(each.rows is None for each in ended):  # a decision about a whole group
        touched = set(range(len(portions.files)))

    extra = np.full(len(unknowns.set_used), np.nan)
    unchanged = np.setdiff1d(np.flatnonzero(before.set_of >= 0), rows[edited])  # a correction may renumber the sets
    extra[unknowns.set_of[unchanged]] = np.where(before.set_used, estimate.extra, np.nan)[before.set_of[unchanged]]
    portion = Portion.from_tables(rows, changed.problem.stated)
    whole, start = in_whole(changed.problem), Estimate(xyz, extra)
    return _Patch(old, changed, portion, whole, unknowns, start, relocated, repacked, touched)


def _scaled_elsewhere(outline: Outline, rows: Ints, changes: Changes) -> Flags:
    """The members of the groups that are scaled, other than these rows."""
    groups = pa.array([group for group, factor in changes.scale_sigma.items() if factor != 1], pa.string())
    scaled = np.isin(outline.group_hash, name_hashes(groups))
    scaled[rows] = False
    return scaled


def _blocks_for(outline: Outline, rows: Ints, count: int, stations: int) -> Ints:
    """The `rows` below `count` are old. A new unit joins the block around it, and a grown one stays in its own."""
    ends, is_old = outline.ends[rows], rows < count
    unit = np.unique(outline.units()[rows], return_inverse=True)[1]
    if is_old.all():  # a correction may have joined units
        return outline.portion[rows[np.unique(unit, return_index=True)[1]]][unit]
    low, high = np.full(stations + 1, len(outline)), np.full(stations + 1, -1)
    np.minimum.at(low, ends[is_old], outline.portion[rows[is_old], None])
    np.maximum.at(high, ends[is_old], outline.portion[rows[is_old], None])
    new = ends[~is_old]
    lines = np.r_[new[new[:, 1] >= 0, :2], new[new[:, 2] >= 0, ::2]]
    part = nearest_parts(np.where(low == high, high, -1)[:-1], lines)  # a junction is one already, wherever they go
    part = nearest_parts(np.where(part < 0, high[:-1], part), lines)
    part[part < 0] = np.bincount(outline.portion[:count], minlength=1).argmin()
    block = np.empty(unit.max() + 1, np.int32)
    block[unit] = assign(ends, unit, part)
    block[unit[is_old]] = outline.portion[rows[is_old]]
    return block[unit]


def _still_valid(parent: BlockedResult, job: Coordinator, touched: set[int], moved: Ints) -> Files:
    layout, stale = job.layout, set(touched)
    for number, file in enumerate(parent.stored.factors):
        old, stations = Reduction.read(parent.folder, file), layout.stations[number]
        same = np.array_equal(old.stations, stations) and np.array_equal(old.boundary, layout.boundary[number])
        if (
            not same
            or np.isin(moved, stations).any()
            or ((old.columns.station >= 0) != job.unknowns.free[stations]).any()
        ):
            stale.add(number)
    stale |= {
        layout.leaves[block] for prior, (block, _) in zip(job.problem.priors, job.priors, strict=True) if prior.defect
    }
    stale = with_ancestors(layout.nodes, stale)
    return {number: file for number, file in enumerate(parent.stored.factors) if number not in stale}
