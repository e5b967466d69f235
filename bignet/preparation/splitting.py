"""Splitting a station at its discontinuities: each observation goes to the part that was there on its date."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import counted, some
from bignet._jit import Flags, Ints
from bignet._notices import warn
from bignet.network.faults import Faults
from bignet.network.tables import MOST_NAMED, Stations, Tables, first_occurrence, flags, lookup
from bignet.preparation.days import day_numbers
from bignet.preparation.editing import look_up_each, merged, named_by, only_stations, renamed, taken, with_stations
from bignet.preparation.log import Log
from bignet.preparation.spans import Spans

_DOUBTS = {
    "undated_observation": "{} at stations with discontinuities: without a date, so on none of their parts",
    "outside_spans": "{} at stations with discontinuities: dated outside every span, so on none of their parts",
    "on_discontinuity": "{} on the very day of a discontinuity: taken as made after it",
}


class Splitter:
    def __init__(self, spans: Spans, base: Tables | None, faults: Faults) -> None:
        self._spans, self._base, self._faults = spans, base, faults
        self._used = np.zeros(len(spans.name), np.bool_)
        self._doubts: dict[str, tuple[list[str], list[str]]] = {kind: ([], []) for kind in _DOUBTS}

    def split(self, parts: Sequence[Tables]) -> list[Tables]:
        """`parts` are the inputs, before they are joined."""
        spans = self._spans
        of_solutions = look_up_each([pc.coalesce(part.stations.site, part.stations.ids) for part in parts], spans.sites)
        parts = [self._solutions_named(part, site) for part, site in zip(parts, of_solutions, strict=True)]
        parts = [self._observations_moved(part, site) for part, site in zip(parts, self._sites(parts), strict=True)]
        parts = self._listed(parts)
        self._report()
        return self._without_emptied(parts)

    def record(self, log: Log) -> str:
        spans, used = self._spans, self._used
        log.changed("discontinuities", "stations", spans.site.filter(used), spans.name.filter(used))
        return f"Split {counted(len(np.unique(spans.site_of[used])), 'station')} into {counted(self.count, 'part')}."

    @property
    def count(self) -> int:
        return int(self._used.sum())

    def _sites(self, parts: Sequence[Tables]) -> list[Ints]:
        return look_up_each([part.stations.ids for part in parts], self._spans.sites)

    def _solutions_named(self, part: Tables, site: Ints) -> Tables:
        """A SINEX solution belongs to the span in which its data began, whatever epoch it is stated for."""
        stations = part.stations
        if not ((site >= 0) & np.isfinite(stations.since)).any():
            return part
        rows, end = np.nonzero(part.observations.ends >= 0)
        at, since = part.observations.ends[rows, end], stations.since.copy()
        since[at[~_of_own_solution(part, rows, at)]] = np.nan  # inputs that were joined before may share the station
        span = self._spans.containing(site, day_numbers(since))
        self._used[span[span >= 0]] = True
        stations = renamed(stations, taken(self._spans.name, span))
        first = first_occurrence(stations.ids)
        cause = "this solution and that of {} both fall in the part {!r}, so the discontinuities lack one between them"
        again = first != np.arange(len(first))
        self._faults.rows(stations, again, cause, lambda i: stations.place(first[i]), stations.ids)
        return replace(part, stations=stations)

    def _observations_moved(self, part: Tables, site: Ints) -> Tables:
        if not (site >= 0).any():
            return part
        own, stations = part.observations, part.stations
        rows, end = np.nonzero(np.append(site >= 0, False)[own.ends])
        at = own.ends[rows, end]
        day = day_numbers(np.where(_of_own_solution(part, rows, at), stations.since[at], own.epoch[rows]))
        span = self._spans.containing(site[at], day)
        found = span >= 0
        for kind, chosen in zip(
            _DOUBTS, (np.isnan(day), ~found & ~np.isnan(day), found & (day == self._spans.start[span])), strict=True
        ):
            chosen &= own.enabled[rows]
            self._doubts[kind][0].extend(own.ids.take(np.unique(rows[chosen])).to_pylist())
            self._doubts[kind][1].extend(stations.names(np.unique(at[chosen])))

        needed, first, which = np.unique(span[found], return_index=True, return_inverse=True)
        self._used[needed] = True
        ends = own.ends.copy()
        ends[rows[found], end[found]] = len(stations) + which
        new = _unplaced(renamed(stations.take(at[found][first]), self._spans.name.take(needed)))
        return self._with_added(replace(part, observations=replace(own, ends=ends)), new)

    def _with_added(self, part: Tables, new: Stations) -> Tables:
        return merged(replace(part, stations=Stations.concatenate([part.stations, new])), self._faults)

    def _listed(self, parts: list[Tables]) -> list[Tables]:
        """A part that no input lists is a copy of its station, or else begins where another part of it lies."""
        spans, base = self._spans, self._base
        inputs = [*parts, *([only_stations(base, base.stations)] if base else [])]
        listed = [part.stations.listed for part in inputs]
        span_of = look_up_each([part.stations.ids for part in inputs], spans.name)
        lacking = self._used.copy()
        lacking[np.setdiff1d(np.concatenate([span[own] for span, own in zip(span_of, listed, strict=True)]), [-1])] = 0
        siblings = [np.where(span >= 0, spans.site_of[span], -1) for span in span_of]
        wholes, held, found = self._sites(inputs), [], list(parts)
        unlisted = lacking.copy()
        for is_whole, sites in ((True, wholes), (False, siblings)):
            for k, site in enumerate(sites):
                rows = np.flatnonzero((site >= 0) & listed[k])
                is_copy = is_whole and k < len(parts)  # each input that lists the station has its say on the parts
                wanted = np.flatnonzero((lacking if is_copy else unlisted) & np.isin(spans.site_of, site[rows]))
                if not len(wanted):
                    continue
                row_of = np.zeros(len(spans.sites), np.int64)
                row_of[site[rows]] = rows
                new = renamed(inputs[k].stations.take(row_of[spans.site_of[wanted]]), spans.name.take(wanted))
                new = new if is_copy else _freed(new)
                held += new.named(new.held.any(1))
                unlisted[wanted] = False
                if k < len(parts):
                    found[k] = self._with_added(found[k], new)
                else:
                    found.append(only_stations(inputs[k], new))
        self._warn_of_control(parts, wholes, held)
        if base and (whole := np.isin(wholes[-1], spans.site_of[self._used])).any():
            names = base.stations.named(whole)
            text = (
                f"The earlier adjustment has {some(names)} whole, and the campaign has parts: to join, adjust afresh."
            )
            warn("split_in_campaign", text, count=whole.sum(), stations=names)
        return found

    def _warn_of_control(self, parts: Sequence[Tables], sites: Sequence[Ints], held: list[str]) -> None:
        split = self._spans.site_of[self._used]
        names = [
            name
            for part, site in zip(parts, sites, strict=False)
            for name in part.stations.named(part.stations.held.any(1) & np.isin(site, split))
        ]
        if names:
            text = f"Discontinuities split the held {some(names)}. "
            text += f"Held at the same coordinates are the parts {some(held)}. " if held else ""
            text += "A part that is listed under its own name has its own coordinates and constraints."
            warn("split_control", text, count=len(names), stations=names)

    def _without_emptied(self, parts: list[Tables]) -> list[Tables]:
        """A station that was split stays only for the observations that found no part."""
        sites, emptied = self._sites(parts), np.zeros(len(self._spans.sites) + 1, np.bool_)
        emptied[self._spans.site_of[self._used]] = True
        for part, site in zip(parts, sites, strict=True):
            emptied[site[named_by(part)]] = False
        return [with_stations(part, ~emptied[site]) for part, site in zip(parts, sites, strict=True)]

    def _report(self) -> None:
        for kind, (observations, stations) in self._doubts.items():
            if observations:
                names = list(dict.fromkeys(stations))
                text = _DOUBTS[kind].format(counted(len(observations), "observation"))
                text += f". They are {some(observations, 5)}, at {some(names, 5)}."
                about = {"stations": names[:MOST_NAMED], "observations": observations[:MOST_NAMED]}
                warn(kind, text, count=len(observations), **about)


def _of_own_solution(part: Tables, rows: Ints, at: Ints) -> Flags:
    """Whether each of these observations comes from the SINEX solution that states its station."""
    sources = part.observations.source.take(rows).cast(pa.string()), part.stations.source.take(at).cast(pa.string())
    return flags(pc.equal(*sources)) & np.isfinite(part.stations.since[at])


def _freed(stations: Stations) -> Stations:
    nothing: Flags = np.zeros_like(stations.held)
    return replace(stations, held=nothing, datum=nothing.copy(), since=np.full(len(stations), np.nan))


def _unplaced(stations: Stations) -> Stations:
    """As a station that only observations name."""
    no = np.zeros(len(stations), np.bool_)
    blank = {name: np.full((len(stations), 3), np.nan) for name in ("geodetic", "xyz", "geoid", "velocity")}
    return replace(_freed(stations), listed=no, orthometric=no.copy(), **blank)


def with_sites(tables: Tables, spans: Spans) -> Tables:
    """Each part says whose it is, also where the input named it as a part already."""
    stations = tables.stations
    span = lookup(stations.ids, spans.name)
    site, group = (taken(column, span) for column in (spans.site, spans.velocity_group))
    site, group = pc.coalesce(site, stations.site), pc.coalesce(group, stations.velocity_group)
    return replace(tables, stations=replace(stations, site=site, velocity_group=group))
