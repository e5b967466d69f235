"""Editing the stated network. An update and the withdrawal of an earlier one both go through here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input, some
from bignet._jit import Flags, Ints
from bignet._notices import warn
from bignet.decisions.history import NO_ROWS, Edit, concerning_any
from bignet.equations.excerpt import touching
from bignet.equations.prior import Prior
from bignet.equations.problem import Problem
from bignet.network.kinds import CODE
from bignet.network.selection import component_mask, find_rows
from bignet.network.tables import Stations, Tables, lookup
from bignet.updates.campaign import among, join_campaign, with_rows


class Edited(NamedTuple):
    problem: Problem
    campaign: Tables | None  # with the ids that its observations got
    campaign_rows: Ints  # of those, or -1 for one that went with its station
    kept: Ints | None  # the rows that remain of the old and the added observations; None if all do

    def is_added(self, edits: Sequence[Edit]) -> Flags:
        """Which observations of the campaign replace none."""
        if self.campaign is None:
            return np.zeros(0, np.bool_)
        return ~among(self.campaign.observations.ids, [edit.observation for edit in edits])


Chooser = Callable[[Problem, tuple[str, ...]], Sequence[Edit]]


def edited(problem: Problem, edits: Chooser, campaign_for: Callable[[Problem], Tables | None]) -> Edited:
    """Each kind of edit in its turn, so that it can name what the earlier kinds have made.

    `edits(problem, actions)` gives those with these actions, for the network as it then stands.
    """
    problem = _renamed(problem, edits(problem, ("rename",)))
    for edit in edits(problem, ("split",)):
        problem = _split(problem, edit)
    rows, kept = NO_ROWS, None
    if campaign := campaign_for(problem):
        stated, campaign, rows = join_campaign(problem, campaign, edits(problem, ("replace",)))
        problem = replace(problem, stated=stated)
    if removals := edits(problem, ("remove_station",)):
        count = len(problem.stated.observations)
        problem, kept = _without_stations(problem, [str(edit.station) for edit in removals])
        rows = _places(kept, count)[rows]
    problem = _held(problem, edits(problem, ("hold", "release")))
    for edit in edits(problem, ("datum", "end_parameters")):
        problem = _with_option(problem, edit)
    return Edited(problem, campaign, rows, kept)


def _places(kept: Ints, count: int) -> Ints:
    """The new row of each old one, or -1. It has one more, for the -1 that stands for no station."""
    place = np.full(count + 1, -1, np.int32)
    place[kept] = np.arange(len(kept))
    return place


def _with_stations(problem: Problem, stations: Stations, place: Ints) -> Problem:
    """`place` has the row among these of each old station."""

    def moved(prior: Prior) -> Prior:
        own = place[prior.stations]
        return prior if np.array_equal(own, prior.stations) else replace(prior, stations=own)

    observations = replace(problem.stated.observations, ends=place.take(problem.stated.observations.ends))
    stated = replace(problem.stated, stations=stations, observations=observations)
    return replace(problem, stated=stated, priors=tuple(map(moved, problem.priors)))


def _with_ids_in_options(problem: Problem, new: Mapping[str, str | None]) -> Problem:
    """None stands for a station that is gone."""
    options = problem.options
    held = {name: own for old, own in dict(cast(Any, options.fix_velocity)).items() if (name := new.get(old, old))}
    ties = (
        dict.fromkeys(name for old in tie.split("=") if (name := new.get(old, old))) for tie in options.tie_velocity
    )
    options = replace(options, fix_velocity=held, tie_velocity=["=".join(tie) for tie in ties if len(tie) > 1])
    return replace(problem, options=options)


def _renamed(problem: Problem, edits: Sequence[Edit]) -> Problem:
    """All at once, so that two may swap their ids. Of stations that get the same id, the one that had it stays."""
    if not edits:
        return problem
    stations, names = problem.stated.stations, pa.array([edit.value for edit in edits], pa.string())
    rows = find_rows([str(edit.station) for edit in edits], stations.ids, "station", "rename")
    stations = with_rows(stations, rows, _called(stations.take(rows), names))
    problem = _with_ids_in_options(problem, {str(edit.station): edit.value for edit in edits})
    bearers = np.flatnonzero(among(stations.ids, names.to_pylist()))
    bearers = bearers[np.argsort(np.isin(bearers, rows), kind="stable")]
    target = bearers[lookup(stations.ids.take(bearers), stations.ids.take(bearers))]
    merged, target = bearers[target != bearers], target[target != bearers]
    if not len(merged):
        return replace(problem, stated=replace(problem.stated, stations=stations))

    kept = np.delete(np.arange(len(stations)), merged)
    place = _places(kept, len(stations))
    place[merged] = place[target]
    _check_merger(problem, place, merged, target)
    for row, into in zip(merged, target, strict=True):
        stations = with_rows(stations, into[None], _merged(problem, row, stations.take(into[None])))
    return _with_stations(problem, stations.only(kept), place)


def _called(stations: Stations, names: pa.StringArray) -> Stations:
    """Each remembers its first id, under which a prior may have its observations."""
    return replace(stations, ids=names, stated_id=pc.coalesce(stations.stated_id, stations.ids))


def _merged(problem: Problem, row: int, into: Stations) -> Stations:
    """The station that stays takes from the other what it lacks itself, and what only the other holds."""
    other = problem.stated.stations.take(np.array([row]))
    both = (other.held & into.held)[:, [1, 0, 2]]
    if (both & (abs(other.geodetic - into.geodetic) > [1e-11, 1e-11, 1e-6])).any():
        raise bad_input(
            "rename", f"{other.ids[0]} and {into.ids[0]} are held at different coordinates; release one first"
        )
    rates = np.nan_to_num(other.velocity), np.nan_to_num(into.velocity)
    if (other.held & into.held & (abs(rates[0] - rates[1]) > 1e-9)).any():
        cause = f"{other.ids[0]} and {into.ids[0]} are held at different velocities; release one first"
        raise bad_input("rename", cause)
    if any(row in prior.stations for prior in problem.priors) and (abs(other.geoid - into.geoid) > 1e-6).any():
        raise bad_input("rename", f"{other.ids[0]} is in a prior with another geoid than {into.ids[0]} has")
    taken = (np.isnan(into.geodetic) | (other.held & ~into.held)[:, [1, 0, 2]]) & np.isfinite(other.geodetic)
    return replace(
        into,
        geodetic=np.where(taken, other.geodetic, into.geodetic),
        xyz=other.xyz if taken.all() else np.where(taken.any(), np.nan, into.xyz),
        orthometric=np.where(taken[:, 2], other.orthometric, into.orthometric),
        held=into.held | other.held,
        datum=into.datum | other.datum,
        geoid=np.where(np.isnan(into.geoid), other.geoid, into.geoid),
        velocity=np.where((np.isnan(into.velocity) | other.held) & ~into.held, other.velocity, into.velocity),
        velocity_group=pc.coalesce(into.velocity_group, other.velocity_group),
        stated_id=pc.coalesce(into.stated_id, other.stated_id),
    )


def _check_merger(problem: Problem, place: Ints, merged: Ints, target: Ints) -> None:
    stations, concerned = problem.stated.stations, np.union1d(merged, target)
    near = problem.stated.observations.take(np.flatnonzero(touching(problem.stated, concerned)))
    ends = place[near.ends]
    if names := near.ids.filter(((ends == np.roll(ends, 1, axis=1)) & (ends >= 0)).any(1)).to_pylist():
        cause = f"{some(names)} would join a station to itself; give them other stations first (--replace)"
        raise bad_input("rename", cause)
    for prior in problem.priors:
        if len(np.unique(place[prior.stations])) < len(prior.stations):
            raise bad_input("rename", f"{prior.name} has both stations of a merger, so it cannot follow that")
    rows = np.flatnonzero((near.kind == CODE["direction"]) & np.isin(near.ends[:, 0], concerned))
    sets = pa.table({"was": near.ends[rows, 0], "is": ends[rows, 0], "set": near.set.take(rows)})
    sets = sets.group_by(["is", "set"]).aggregate([("was", "min"), ("was", "max")])
    if names := stations.names(np.unique(np.array(sets["was_max"])[np.not_equal(sets["was_min"], sets["was_max"])])):
        text = (
            f"The merger gives one orientation to sets of directions with the same label, at {some(names)}. "
            "If they are different set-ups, replace those of one with a new `set`."
        )
        warn("shared_set", text, count=len(names), stations=names)


def _split(problem: Problem, edit: Edit) -> Problem:
    """The new station has the old one's coordinates and geoid, and is not held."""
    stations, observations, name = problem.stated.stations, problem.stated.observations, edit.value["into"]
    station = find_rows([str(edit.station)], stations.ids, "station", "split")
    rows = find_rows(edit.value["observations"], observations.ids, "observation", "split")
    if among(stations.ids, [name]).any():
        raise bad_input("split", f"the station {name!r} exists already")
    if strangers := observations.ids.take(rows[~(observations.ends[rows] == station).any(1)]).to_pylist():
        raise bad_input("split", f"{some(strangers)}: not at {edit.station}")
    new, ends = stations.take(station), observations.ends.copy()
    new = replace(_called(new, pa.array([name], pa.string())), held=new.held & False, datum=new.datum & False)
    ends[rows] = np.where(ends[rows] == station, len(stations), ends[rows])
    stated = replace(problem.stated, stations=Stations.concatenate([stations, new]))
    return replace(problem, stated=replace(stated, observations=replace(observations, ends=ends)))


def _without_stations(problem: Problem, names: list[str]) -> tuple[Problem, Ints]:
    """And without their observations. Also returns the rows of those that remain."""
    stated = problem.stated
    rows = find_rows(names, stated.stations.ids, "station", "remove_station")
    for prior in problem.priors:
        if inside := stated.stations.names(np.intersect1d(rows, prior.stations)):
            raise bad_input("remove_station", f"{some(inside)}: in {prior.name}; export that again without")
    kept, stations = np.flatnonzero(~touching(stated, rows)), np.delete(np.arange(len(stated.stations)), rows)
    rest = problem.within(kept, with_only(stated, kept))
    rest = _with_ids_in_options(replace(rest, decisions=concerning_any(rest.decisions)), dict.fromkeys(names))
    return with_only_stations(rest, stations), kept


def with_only_stations(problem: Problem, rows: Ints) -> Problem:
    """These are sorted, and nothing observes the others."""
    stations = problem.stated.stations
    return _with_stations(problem, stations.only(rows), _places(rows, len(stations)))


def with_only(tables: Tables, rows: Ints) -> Tables:
    """These sorted observations and the covariances among them, with all the stations."""
    pairs = _places(rows, len(tables.observations)).take(tables.covariances.observations)
    covariances = replace(tables.covariances, observations=pairs).only(
        np.flatnonzero((pairs[:, 0] >= 0) & (pairs[:, 1] >= 0))
    )
    return replace(tables, observations=tables.observations.only(rows), covariances=covariances)


def _held(problem: Problem, edits: Sequence[Edit]) -> Problem:
    if not edits:
        return problem
    stations = problem.stated.stations
    held, geodetic, xyz = stations.held.copy(), stations.geodetic.copy(), stations.xyz.copy()
    velocity = stations.velocity.copy() if any("velocity" in edit.value for edit in edits) else stations.velocity
    rows = find_rows([str(edit.station) for edit in edits], stations.ids, "station", "fix")
    for row, edit in zip(rows, edits, strict=True):
        held[row, [letter in edit.value["components"] for letter in "enu"]] = edit.action == "hold"
        if np.isfinite(at := np.array(edit.value.get("at", [None] * 3), float)).any():
            geodetic[row], xyz[row] = np.where(np.isnan(at), geodetic[row], at), np.nan
        if np.isfinite(rate := np.array(edit.value.get("velocity", [None] * 3), float)).any():
            velocity[row] = np.where(np.isnan(rate), velocity[row], rate)
    stations = replace(stations, held=held, geodetic=geodetic, xyz=xyz, velocity=velocity)
    return replace(problem, stated=replace(problem.stated, stations=stations))


def _with_option(problem: Problem, edit: Edit) -> Problem:
    options, stations = problem.options, problem.stated.stations
    if edit.action == "end_parameters":
        estimate = {group: own for group, own in options.estimate.items() if group != edit.value}
        return replace(problem, options=replace(options, estimate=estimate))
    if edit.value["stations"] is not None:
        datum: Flags = component_mask(edit.value["stations"], stations, "datum")
        problem = replace(problem, stated=replace(problem.stated, stations=replace(stations, datum=datum)))
    return replace(problem, options=replace(options, free=edit.value["free"]))
