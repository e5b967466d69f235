"""Joining a campaign to the stated network: as new rows, or in the place of old ones."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import some
from bignet._jit import Flags, Ints
from bignet._notices import warn
from bignet.decisions.history import NO_ROWS, Edit
from bignet.equations.problem import Problem
from bignet.network.build import check_complete
from bignet.network.clusters import check_clusters
from bignet.network.combine import combine, distinct_made_ids
from bignet.network.faults import Faults
from bignet.network.names import NameIndex, rows_of
from bignet.network.tables import Columns, Covariances, Observations, Stations, Tables, flags, is_blank

_Table = TypeVar("_Table", bound=Columns)

_SAME_PLACE = np.array([1e-11, 1e-11, 1e-6])  # degrees, degrees and metres: a micrometre each
_WEIGHTED = "weighted stations"  # the group of the observations that a station's sigmas stand for
_NOT_STATED = (
    "datum",
    "site",
    "velocity_group",
    "since",
    "stated_id",
)  # by a station's row, so its successor keeps them


class Joined(NamedTuple):
    stated: Tables
    campaign: Tables  # with the ids that its observations got
    rows: Ints  # of its observations in `stated`


def replacements(stated: Tables, campaign: Tables) -> list[Edit]:
    """For each row of the campaign whose id the network has. An id that was made from a row's number names nothing."""
    stations, observations = campaign.stations, campaign.observations
    has_coordinates = stations.listed & np.isfinite(stations.geodetic).any(1)
    relisted = stations.ids.filter(has_coordinates)
    if len(relisted):
        relisted = relisted.filter(rows_of(relisted, stated.stations.ids) >= 0)
    is_named = ~observations.made_id & ~_weights_of_others(stated, campaign)
    restated = observations.ids.filter(is_named & (rows_of(observations.ids, stated.observations.ids) >= 0))
    return [
        *(Edit("replace", name) for name in relisted.to_pylist()),
        *(Edit("replace", observation=name) for name in restated.to_pylist()),
    ]


def is_weighting(observations: Observations) -> Flags:
    """Which stand for the sigmas of a station's row."""
    return among(observations.group, [_WEIGHTED])


def _weights_of_others(stated: Tables, campaign: Tables) -> Flags:
    """A station's sigmas are named after it. After a renaming, the network may have those names at another station."""
    own, found = campaign.observations, is_weighting(campaign.observations)
    if len(rows := np.flatnonzero(found)):
        there = rows_of(own.ids.take(rows), stated.observations.ids)
        found[rows], rows, there = False, rows[there >= 0], there[there >= 0]
        at = stated.stations.ids.take(stated.observations.ends[there, 0])
        found[rows] = flags(pc.not_equal(at, campaign.stations.ids.take(own.ends[rows, 0])))
    return found


def among(ids: pa.Array, names: Sequence[str | None]) -> Flags:
    return flags(pc.is_in(ids, pa.array(names, pa.string()), skip_nulls=True))


def join_campaign(problem: Problem, campaign: Tables, replacing: Sequence[Edit]) -> Joined:
    """As `combine` would join them, at a cost that hardly depends on the size of the old network."""
    old, faults, nothing = problem.stated, Faults(), np.zeros(0, np.int32)
    place = NameIndex(campaign.stations.ids).find(old.stations.ids)
    shared = np.flatnonzero(place >= 0)
    before, again = old.stations.take(shared), campaign.stations.take(place[shared])
    relisted = among(before.ids, [edit.station for edit in replacing])
    _check_relisted(problem, shared, again, relisted, faults)
    faults.raise_any()
    known = replace(
        old, stations=_successors(before, again, relisted), observations=old.observations.take(nothing),
        covariances=old.covariances.take(nothing),
    )  # fmt: skip
    joined = combine([known, campaign], faults)
    check_complete(joined, faults)
    row = np.r_[shared, len(old.stations) + np.arange(len(joined.stations) - len(shared)), -1].astype(np.int32)
    own = replace(joined.observations, ends=row[joined.observations.ends])
    own = replace(own, ids=distinct_made_ids(own, [old.observations]))
    restated = among(own.ids, [edit.observation for edit in replacing])
    if (taken := _weights_of_others(old, campaign) & ~restated).any():
        own = replace(own, ids=distinct_made_ids(replace(own, made_id=taken), [old.observations]))
    rows = rows_of(own.ids, old.observations.ids)
    cause = "the result already has the id {!r}; to correct that observation, ask to replace it (--replace)"
    if (clashes := (rows >= 0) & ~restated).any() and is_repeat(problem, own):
        faults.add(str(own.source[0]), None, REPEATED)
    else:
        faults.rows(own, clashes, cause, own.ids)
    faults.raise_any()

    stations = old.stations
    if relisted.any() or not _same_numbers(before, joined.stations):
        stations = _joined_stations(stations, joined.stations.blanked(), shared, relisted)
    rows[~restated] = len(old.observations) + np.arange((~restated).sum())
    observations = old.observations.extended(own.take(np.flatnonzero(~restated)))
    observations = with_rows(observations, rows[restated], own.take(np.flatnonzero(restated)))
    if relisted.any():
        observations = _without_old_weighting(observations, shared[relisted], rows)
    pairs = replace(joined.covariances, observations=rows[joined.covariances.observations].astype(np.int32))
    kept = _kept_covariances(old, observations, pairs, rows[restated]) if restated.any() else old.covariances
    stated = replace(joined, stations=stations, observations=observations)
    stated = replace(stated, covariances=kept.extended(pairs))
    if restated.any() and np.isin(kept.observations, rows[restated]).any():
        check_clusters(observations, stated.covariances, faults)
        faults.raise_any()
    return Joined(stated, replace(campaign, observations=replace(campaign.observations, ids=own.ids)), rows)


def _same_numbers(first: Stations, second: Stations) -> bool:
    pairs = ((column, getattr(second, name)) for name, column in vars(first).items() if name != "row")
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs if isinstance(a, np.ndarray))


def _joined_stations(old: Stations, joined: Stations, shared: Ints, relisted: Flags) -> Stations:
    """`joined` has those that the campaign shares with the network, then its new ones."""
    stations = Stations.concatenate([old, joined.take(np.arange(len(shared), len(joined)))])
    for name, column in vars(stations).items():
        if isinstance(column, np.ndarray) and name != "row" and not is_blank(column):
            column[shared] = getattr(joined, name)[: len(shared)]
    return with_rows(stations, shared[relisted], joined.take(np.flatnonzero(relisted)))


REPEATED = "this campaign is in the result already: each of its observations is there with the same value"
SURELY_REPEATED = 3  # equal observations in a row that are no coincidence, whatever their ids


def is_repeat(problem: Problem, added: Observations, own_rows: Ints = NO_ROWS) -> bool:
    """`added` name the network's stations. A campaign that the user has removed whole may come again."""
    if not len(added) or (len(added) < SURELY_REPEATED and not added.made_id.any()):
        return False
    old = problem.tables.observations
    rows = np.setdiff1d(np.flatnonzero(_is_among(old.ends[:, 0], added.ends[:, 0])), own_rows)
    near = old.take(rows)

    def keys(table: Observations) -> Any:
        rows = np.column_stack([table.kind, table.ends, np.nan_to_num(table.values)])
        return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()

    counting = near.enabled | np.isin(rows, list(problem.flagged))
    return bool(np.isin(keys(added), keys(near)).all() and np.isin(keys(added), keys(near)[counting]).any())


def _is_among(stations: Ints, wanted: Ints) -> Flags:
    """As `np.isin`, which would make several passes."""
    is_wanted = np.zeros(max(stations.max(initial=0), wanted.max(initial=0)) + 2, np.bool_)  # the last is for -1
    is_wanted[wanted] = True
    return is_wanted[stations]


def with_rows(table: _Table, rows: Ints, new: _Table) -> _Table:
    """The table with `new` in the place of these rows."""
    if not len(rows):
        return table
    source, columns = np.arange(len(table)), {}
    source[rows] = len(table) + np.arange(len(rows))
    for field in fields(table):
        column, own = getattr(table, field.name), getattr(new, field.name)
        if isinstance(column, np.ndarray):
            if not np.array_equal(column[rows], own, equal_nan=True):
                columns[field.name] = column.copy()
                columns[field.name][rows] = own
        elif column.take(rows).to_pylist() != own.to_pylist():
            columns[field.name] = pa.concat_arrays([column, own]).take(source)
    return replace(table, **columns)


def elsewhere(first: Stations, second: Stations) -> Flags:
    """Row by row, in which of east, north and up both give a coordinate, and not the same."""
    return (abs(first.geodetic - second.geodetic) > _SAME_PLACE)[:, [1, 0, 2]]


def _check_relisted(problem: Problem, rows: Ints, again: Stations, replaced: Flags, faults: Faults) -> None:
    before = problem.stated.stations.take(rows)
    moved = elsewhere(before, again)
    cause = "station {!r} is held at other coordinates in the result; to move it, ask to replace it (--replace)"
    faults.rows(again, (moved & before.held & again.held).any(1) & ~replaced, cause, again.ids)
    for prior in problem.priors:
        by_prior = np.zeros_like(problem.stated.stations.held)
        by_prior[prior.stations] = prior.held
        bound = (by_prior[rows] & (moved | ~again.held)).any(1)
        bound |= np.isin(rows, prior.stations) & (abs(before.geoid - again.geoid) > 1e-6).any(1)
        cause = "station {!r} is held in {}, or has its geoid there, and a prior cannot follow a change of that"
        faults.rows(again, bound & replaced, cause, again.ids, [prior.name] * len(again))
    for chosen, kind, text in (
        (replaced & (before.held & ~again.held).any(1), "released", "The new rows of {} hold less than the old ones."),
        (
            ~replaced & (moved & before.held & ~again.held).any(1),
            "coordinates_ignored",
            "The campaign has other coordinates for {}, which the result holds where it did. To move, give --replace.",
        ),
    ):
        if names := before.named(chosen):
            warn(kind, text.format(some(names)), count=chosen.sum(), stations=names)


def _successors(before: Stations, again: Stations, replaced: Flags) -> Stations:
    rows = np.flatnonzero(replaced)
    old, new = before.take(rows), again.take(rows)
    kept = {name: getattr(old, name) for name in _NOT_STATED}
    kept["description"] = pc.coalesce(new.description, old.description)
    return with_rows(before, rows, replace(new, **kept))


def _without_old_weighting(observations: Observations, stations: Ints, campaign: Ints) -> Observations:
    """The sigmas of a station's old row go with that row, or they would draw it back."""
    rows = np.setdiff1d(np.flatnonzero(np.isin(observations.ends[:, 0], stations)), campaign)
    enabled = observations.enabled.copy()
    enabled[rows[is_weighting(observations.take(rows))]] = False
    return replace(observations, enabled=enabled)


def _kept_covariances(old: Tables, observations: Observations, new: Covariances, replaced: Ints) -> Covariances:
    """Those between two observations stay as they were stated, unless the campaign states any between these two."""

    def keys(pairs: Covariances) -> Ints:
        return np.sort(pairs.observations.astype(np.int64), axis=1) @ np.array([len(observations), 1])

    kept, faults = old.covariances, Faults()
    if len(new) and (restated := np.isin(keys(kept), keys(new))).any():
        kept = kept.take(np.flatnonzero(~restated))
    members = np.intersect1d(replaced, kept.observations[kept.values != 0])
    before, after = old.observations.take(members), observations.take(members)
    cause = "{!r} is correlated with others, so it cannot change its type; remove it, and add the new one"
    faults.rows(after, before.kind != after.kind, cause, after.ids)
    faults.raise_any()
    other_weight = (abs(before.sigma - after.sigma) > 0) | (abs(before.covariance - after.covariance) > 0).any(1)
    if names := after.ids.filter(other_weight).to_pylist():
        text = f"The sigmas of {some(names)} are new, but the covariances with other observations stay as they were."
        warn("covariances_kept", text, count=len(names), observations=names)
    return kept
