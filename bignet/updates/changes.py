"""An update as new rows and new decisions."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bignet._errors import bad_input, some
from bignet._jit import Flags, Floats, Ints
from bignet.cleaning.variance import is_variance_factor
from bignet.equations.planning import with_planned_values
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.network.build import check_complete
from bignet.network.combine import combine, distinct_made_ids
from bignet.network.faults import Faults
from bignet.network.journal import TABLE_TYPES, Journal, appended
from bignet.network.names import NameIndex, rows_of
from bignet.network.selection import component_mask
from bignet.network.tables import Observations, Stations, Tables, is_blank
from bignet.options.adjusting import Options, Workers
from bignet.options.cleaning import Cleaning
from bignet.options.updating import Changes
from bignet.results.state import State
from bignet.results.velocities import estimated_velocities
from bignet.solving.start import with_places
from bignet.updates.user_decisions import user_decisions

_SURELY_REPEATED = 3  # equal observations in a row that are no coincidence, whatever their ids


class Update(NamedTuple):
    """All that an update is asked for."""

    campaign: Tables | None
    changes: Changes
    cleaning: Cleaning = Cleaning()
    quick: bool = False
    workers: Workers = Workers()


class Changed(NamedTuple):
    problem: Problem
    edited_stations: Flags  # the old ones whose row differs
    stations: Ints  # the old ones that are held otherwise, or have other held or geoid values
    counts: dict[str, int]
    asked: Changes

    def prepared(self, old: State, unknowns: Unknowns, xyz: Floats) -> "Changed":
        """With the places for the weight models, and a plan's values, which both need coordinates."""
        problem = (
            with_places(replace(self.problem, places=old.problem.places), unknowns, xyz)
            if old.problem.places
            else self.problem
        )
        if problem.options.plan:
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
        differs = np.arange(len(after)) >= len(before)
        if self.problem.decisions is not old.problem.decisions or self.problem.places:
            differs[: len(before)] = _differ(before, after, ("enabled", "sigma", "covariance"))
        return differs

    def journal(self, old: State) -> Journal:
        before, stated = old.problem.stated, self.problem.stated
        edited = {name: np.zeros(len(getattr(before, name)), np.bool_) for name in TABLE_TYPES}
        edited["stations"] = self.edited_stations
        return {name: appended(old.journal[name], getattr(stated, name), rows) for name, rows in edited.items()}


def apply_changes(state: State, update: Update) -> Changed:
    old, changes = state.problem, update.changes
    stated = _with_campaign(old, update.campaign) if update.campaign else old.stated
    stations = _held(state, stated.stations, changes)
    problem = Problem(
        replace(stated, stations=stations), old.priors, _options(old.options, update), old.decisions, step=old.step + 1
    )
    decisions, counts = user_decisions(problem, changes)
    problem = problem.decided(decisions)
    if update.cleaning.variance_components:  # they are estimated anew, as a fresh adjustment would
        problem = problem.without(is_variance_factor)

    before, count = old.stated.stations, len(old.stated.stations)
    edited = moved = np.zeros(count, np.bool_)
    held_now, held_before = stations.held[:count], before.held
    if stations is not before:
        relocated = _differ(before, stations, ("geodetic",))
        not_estimated = (held_now | ~state.unknowns.observed).any(1)
        moved = _differ(before, stations, ("held", "geoid", "velocity")) | (relocated & not_estimated)
        edited = moved | relocated | _differ(before, stations, ("datum",))
    counts = {
        "added_stations": len(stations) - count,
        "added_observations": len(stated.observations) - len(old.stated.observations),
        **counts,
        "held": int((held_now & ~held_before)[moved].any(1).sum()) if moved.any() else 0,
        "released": int((~held_now & held_before)[moved].any(1).sum()) if moved.any() else 0,
    }
    return Changed(problem, edited, np.flatnonzero(moved), counts, changes)


def _options(options: Options, update: Update) -> Options:
    changes = update.changes
    if options.plan and update.campaign and not changes.plan:
        raise bad_input("update", "this result is a plan, so only planned observations can be added to it")
    free = options.free if changes.free is None and changes.datum is None else changes.free is not False
    return replace(options, plan=options.plan or changes.plan, free=free)


def _differ(old: Any, new: Any, names: tuple[str, ...]) -> Flags:
    """The old rows of a table that differ in these columns. Bits are compared, so that NaN equals NaN."""
    found = np.zeros(len(old), np.bool_)
    for name in names:
        before, after = getattr(old, name), getattr(new, name)[: len(old)]
        cells = np.flatnonzero(before.view(f"u{before.itemsize}") != after.view(f"u{after.itemsize}"))
        found[cells // (before.shape[1] if before.ndim > 1 else 1)] = True
    return found


def _with_campaign(problem: Problem, campaign: Tables) -> Tables:
    """As `combine` would join them, at a cost that hardly depends on the size of the old network."""
    old, faults, nothing = problem.stated, Faults(), np.zeros(0, np.int32)
    shared = np.flatnonzero(NameIndex(campaign.stations.ids).find(old.stations.ids) >= 0)
    known = replace(
        old, stations=old.stations.take(shared), observations=old.observations.take(nothing),
        covariances=old.covariances.take(nothing),
    )  # fmt: skip
    joined = combine([known, campaign], faults)
    check_complete(joined, faults)
    row = np.r_[shared, len(old.stations) + np.arange(len(joined.stations) - len(shared)), -1].astype(np.int32)
    added = replace(joined.observations, ends=row[joined.observations.ends])
    added = replace(added, ids=distinct_made_ids(added, [old.observations]))
    if _is_repeat(problem.tables.observations, added, list(problem.flagged)):
        cause = "this campaign is in the result already: each of its observations is there with the same value"
        faults.add(str(added.source[0]), None, cause)
    else:
        faults.rows(
            added, rows_of(added.ids, old.observations.ids) >= 0, "the result already has the id {!r}", added.ids
        )
    faults.raise_any()

    stations = Stations.concatenate([old.stations, joined.stations.take(np.arange(len(shared), len(joined.stations)))])
    for name, column in vars(stations).items():
        if isinstance(column, np.ndarray) and name != "row" and not is_blank(column):
            column[shared] = getattr(joined.stations, name)[: len(shared)]
    pairs = replace(joined.covariances, observations=joined.covariances.observations + len(old.observations))
    return replace(
        joined,
        stations=stations,
        observations=Observations.concatenate([old.observations, added]),
        covariances=type(pairs).concatenate([old.covariances, pairs]),
    )


def _is_repeat(old: Observations, added: Observations, set_aside: list[int]) -> bool:
    """A campaign that the user has removed whole may come again."""
    if not len(added) or (len(added) < _SURELY_REPEATED and not added.made_id.any()):
        return False
    rows = np.flatnonzero(np.isin(old.ends[:, 0], added.ends[:, 0]))
    near = old.take(rows)

    def keys(table: Observations) -> Floats:
        rows = np.column_stack([table.kind, table.ends, np.nan_to_num(table.values)])
        return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()

    counting = near.enabled | np.isin(rows, set_aside)
    return bool(np.isin(keys(added), keys(near)).all() and np.isin(keys(added), keys(near)[counting]).any())


def _held(state: State, stations: Stations, changes: Changes) -> Stations:
    if changes.datum is not None or changes.free is False:
        stations = replace(stations, datum=component_mask(changes.datum or (), stations, "datum"))
    if not (len(changes.fix) or len(changes.fix_adjusted) or len(changes.release)):
        return stations
    fix, here, release = (
        component_mask(getattr(changes, name), stations, name) for name in ("fix", "fix_adjusted", "release")
    )

    def refuse(argument: str, bad: Any, cause: str) -> None:
        if bad.any():
            raise bad_input(argument, f"{some(stations.names(np.flatnonzero(bad)))}: {cause}")

    refuse("release", release.any(1) & ~(release & stations.held).any(1), "not held")
    refuse("release", (release & (fix | here)).any(1), "also to be held")
    for prior in state.problem.priors:
        by_prior = np.zeros_like(release)
        by_prior[prior.stations] = prior.held
        if state.problem.options.densify:
            refuse("fix_adjusted", here.any(1) & np.isin(np.arange(len(here)), prior.stations), "is published control")
        refuse(
            "release", (release & by_prior).any(1), f"held in {prior.name}, which has no information to free it with"
        )
    count = len(state.estimate.xyz)
    refuse("fix_adjusted", here.any(1) & (np.arange(len(here)) >= count), "new, and not adjusted yet")
    space, geodetic, xyz = state.tables.space, stations.geodetic.copy(), stations.xyz.copy()
    rows = np.flatnonzero(here.any(1))
    estimated = (here[rows] & state.unknowns.free[rows])[:, [1, 0, 2]]
    estimated[:, :2] |= estimated[:, :2].any(1, keepdims=True) & np.isnan(geodetic[rows, :2])
    geodetic[rows] = np.where(estimated, space.to_geodetic(state.estimate.xyz[rows]) / space.table_unit, geodetic[rows])
    xyz[rows[estimated.any(1)]] = np.nan
    return replace(stations, held=stations.held & ~release | fix | here, geodetic=geodetic, xyz=xyz)
