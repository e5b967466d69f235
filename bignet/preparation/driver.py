"""The steps around an adjustment or an update, in their order.

each input:   renaming -> discontinuities -> solutions to baselines
joined:       selection -> scalars -> similar observations -> near stations
adjusted:     type B and the geoid's uncertainty
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags
from bignet._notices import warn
from bignet.blocks.result import BlockedResult
from bignet.geodesy.space import Space
from bignet.network.build import plain_ids
from bignet.network.faults import Faults
from bignet.network.tables import MOST_NAMED, Stations, Tables, lookup
from bignet.options.preparing import Preparing, Publishing, Selecting
from bignet.preparation import uncertainty
from bignet.preparation.baselines import as_baselines
from bignet.preparation.blocked import change_stations
from bignet.preparation.editing import with_observations
from bignet.preparation.log import Log
from bignet.preparation.near import read_known_pairs, search_near
from bignet.preparation.renaming import joins_itself, read_renaming, rename
from bignet.preparation.scalars import read_scalars, scale_baselines
from bignet.preparation.selecting import select, unwanted_stations
from bignet.preparation.similar import search_similar
from bignet.preparation.spans import Spans, read_spans
from bignet.preparation.splitting import Splitter, with_sites
from bignet.results.result import Result
from bignet.results.summary import Summary

_LASTING = ("discontinuities", "type_b", "geoid_sigma")  # the lists that are rules for later updates


class Preparer:
    """For one job. It reads its files at once, so that a fault in them costs no time."""

    def __init__(self, asked: Mapping[str, Any], earlier: Summary | None = None) -> None:
        """`asked` are the job's options, and `earlier` is the summary of the result that it updates."""
        self._asked, self._selecting, self._publishing = Preparing.of(asked), Selecting.of(asked), Publishing.of(asked)
        self._encoding, self._v_twice = asked.get("encoding"), bool(asked.get("v_scale_twice"))
        self._earlier, self._log, own = earlier, Log(), self._asked
        lists = self._log.lists
        if earlier and "discontinuities" in earlier.lists:
            lists["discontinuities"] = earlier.lists["discontinuities"]
        if own.discontinuities is not None:
            lists["discontinuities"] = read_spans(Path(own.discontinuities), self._encoding).table
        if self._publishing.type_b:
            lists["type_b"] = uncertainty.read_type_b(self._given("type_b"), self._encoding)
        for path in self._files("geoid_sigma"):
            if not path.is_file():
                raise bad_input(path, "cannot be read: there is no such file")
        self._spans = Spans(lists["discontinuities"]) if "discontinuities" in lists else None
        self._names = read_renaming(own.renaming, self._encoding)
        self._scalars = None if own.scalars is None else read_scalars(Path(own.scalars), self._encoding)
        self._known_near = read_known_pairs(own.known_near, self._encoding)
        self._prepared_ids = pa.array([], pa.string())

    @property
    def needs_whole_network(self) -> bool:
        return bool(self._asked.stated() or self._selecting.stated())

    def before_joining(self, parts: Sequence[Tables], base: Tables | None, faults: Faults) -> list[Tables]:
        """The discontinuities may know a station by its old name or by its new one."""
        parts, spans, asked = list(parts), self._spans, self._asked
        of_spans = set(spans.sites.to_pylist() + spans.name.to_pylist()) if spans else set()
        early, late = ({old: new for old, new in self._names.items() if (old in of_spans) == k} for k in (False, True))
        used: dict[str, str] = {}
        _warn_of_other_spellings([*of_spans, *self._names], parts)
        if early:
            parts, used = rename(parts, early, faults)
        if spans:
            splitter = Splitter(spans, base, faults)
            parts = splitter.split(parts) if len(spans.name) else parts
            files = [] if asked.discontinuities is None else [Path(asked.discontinuities)]
            self._log.step("discontinuities", splitter.count, splitter.record(self._log), files)
        if late:
            parts, also = rename(parts, late, faults)
            used |= also
        if asked.renaming:
            old, new = pa.array(list(used), pa.string()), pa.array(list(used.values()), pa.string())
            self._log.changed("renaming", "stations", old, new)
            self._log.step("renaming", len(used), f"Renamed {counted(len(used), 'station')}.", asked.renaming)
        if asked.as_baselines:
            is_kept = partial(self._is_kept, (base or parts[0]).space)
            parts = as_baselines(parts, asked.as_baselines, is_kept, self._log, must_match=base is None)
        faults.raise_any()
        return parts

    def _is_kept(self, space: Space, stations: Stations) -> Flags:
        stations = replace(stations, site=pc.coalesce(stations.site, stations.stated_id))
        unwanted = [each for _, each in unwanted_stations(stations, space, self._selecting)]
        return ~np.any([np.zeros(len(stations), np.bool_), *unwanted], axis=0)

    def after_joining(self, tables: Tables, base: Tables | None, faults: Faults) -> Tables:
        asked, log = self._asked, self._log
        if self._spans:
            tables = with_sites(tables, self._spans)
        if self._selecting.stated():
            tables = select(tables, self._selecting, base, log)
        if self._names:
            tables = self._without_loops(tables)
        if base is not None:
            _warn_of_old_names(tables.stations, base)
        if self._scalars is not None:
            tables = scale_baselines(tables, Path(asked.scalars or ""), self._scalars, self._v_twice, base, faults, log)
        if asked.search_similar or asked.ignore_similar:
            tables = search_similar(tables, asked.ignore_similar, base, log)
        if asked.near is not None:
            search_near(tables, asked.near, self._known_near, asked.known_near, base, log)
        self._prepared_ids = tables.stations.ids
        return tables

    def _without_loops(self, tables: Tables) -> Tables:
        if not (loops := joins_itself(tables)).any():
            return tables
        ids = tables.observations.ids.filter(loops)
        self._log.changed("renaming", "observations", ids, "left out: it joins a station to itself")
        text = f"Left out {counted(len(ids), 'observation')} between stations that renaming makes one"
        names = ids.to_pylist()
        warn("merged_ends", f"{text}: {some(names)}. Are they really one mark?", count=len(ids), observations=names)
        return with_observations(tables, ~loops)

    def finish(self, result: Result) -> None:
        """Give a new result the uncertainty to publish, and the record of every step."""
        log, network, earlier = self._log, result.station_tables, self._earlier
        for name, rules in result.summary.lists.items():  # an update has made them follow their stations
            log.lists.setdefault(name, rules)
        if earlier is None and result.summary.priors and "changes" in log.lists:
            _warn_of_priors(network.stations, self._prepared_ids, log.lists["changes"])
        if self._publishing.type_b:
            uncertainty.warn_of_unmatched(log.lists["type_b"], network.stations)
            if (before := result.summary.lists.get("type_b")) is not None:
                uncertainty.warn_of_dropped(log.lists["type_b"], before, network.stations)
            self._record("type_b", "Added type B uncertainty")
        if self._publishing.geoid_sigma:
            given = self._given("geoid_sigma")
            log.lists["geoid_sigma"] = uncertainty.read_geoid_sigmas(given, result.stations, network, self._encoding)
            self._record("geoid_sigma", "Added the geoid's uncertainty")
        type_b, geoid = log.lists.get("type_b"), log.lists.get("geoid_sigma")
        if geoid is not None:
            _warn_of_uncovered(geoid, network.stations)
        if type_b is not None or geoid is not None:
            change = partial(uncertainty.with_totals, type_b=type_b, geoid=geoid)
            if isinstance(result, BlockedResult):
                change_stations(result, change)
            else:
                result.change_stations(change)
        result.summary = self._recorded(result.summary)

    def _recorded(self, summary: Summary) -> Summary:
        """An update adds to the steps and lists of the adjustments before it."""
        number, earlier = len(summary.lineage), self._earlier
        steps, lists = (list(earlier.preparation), dict(earlier.lists)) if earlier else ([], {})
        lists = {name: table for name, table in lists.items() if name not in _LASTING}
        steps += [step | {"update": number} for step in self._log.steps]
        for name, table in self._log.lists.items():
            if name not in _LASTING:
                table = table.append_column("update", pa.array(np.full(len(table), number, np.int32)))
                table = pa.concat_tables([lists.get(name, table[:0]), table])
            lists[name] = table
        return replace(summary, preparation=steps, lists=lists)

    def _given(self, name: str) -> list[Any]:
        return list(getattr(self._publishing, name))

    def _files(self, name: str) -> list[Path]:
        return [item for item in self._given(name) if isinstance(item, Path)]

    def _record(self, name: str, text: str) -> None:
        given = [
            item.name if isinstance(item, Path) else ",".join(f"{sigma:g}" for sigma in item) + " m"
            for item in self._given(name)
        ]
        self._log.step(name, len(self._log.lists[name]), f"{text}: {' and '.join(given)}.", self._files(name))


def refuse_without_campaign(given: Mapping[str, Any]) -> None:
    """`given` are the options of an update besides those of its file, which may serve a whole job."""
    for name in Preparing.of(given).stated() + Selecting.of(given).stated():
        raise bad_input(
            name, "it prepares a campaign, and none is given; to apply it to the old network, adjust afresh"
        )


def _warn_of_other_spellings(in_rules: Sequence[str], parts: Sequence[Tables]) -> None:
    """National files name many stations that a job lacks, so only a near miss is worth a warning."""
    if not in_rules:
        return
    wanted, ids = pa.array(in_rules, pa.string()), pa.concat_arrays([part.stations.ids for part in parts])
    unused = wanted.filter(lookup(wanted, ids) < 0)
    rule = lookup(plain_ids(ids), plain_ids(unused))
    rows = np.flatnonzero((rule >= 0) & (lookup(ids, wanted) < 0))
    if alike := dict(zip(ids.take(rows).to_pylist(), unused.take(rule[rows]).to_pylist(), strict=True)):
        pairs = some([f"{other!r} for {name!r}" for name, other in alike.items()], 5)
        text = (
            f"The renaming or the discontinuities spell {counted(len(alike), 'station')} otherwise, and so do not apply"
        )
        warn("unmatched_rule", f"{text}: {pairs}.", count=len(alike), stations=list(alike)[:MOST_NAMED])


def _warn_of_old_names(stations: Stations, base: Tables) -> None:
    if base.stations.stated_id.null_count == len(base.stations):
        return
    was_changed = lookup(stations.ids, base.stations.stated_id) >= 0
    if names := stations.named(was_changed & (lookup(stations.ids, base.stations.ids) < 0)):
        text = f"The campaign has {some(names)}, which the earlier adjustment renamed or split. Is --renaming missing?"
        warn("old_name", text, count=len(names), stations=names)


def _warn_of_priors(stations: Stations, prepared: pa.StringArray, changes: pa.Table) -> None:
    """A station that is there though a step removed it has come in with a prior."""
    changed = changes.filter(pc.equal(changes["table"], "stations"))["id"].combine_chunks()
    if names := stations.named((lookup(stations.ids, changed) >= 0) & (lookup(stations.ids, prepared) < 0)):
        text = (
            f"Priors are used as they stand, so they still have {some(names)}, which were renamed, split or left out."
        )
        warn("prior_unprepared", text, count=len(names), stations=names)


def _warn_of_uncovered(rules: pa.Table, stations: Stations) -> None:
    lacking = np.isnan(uncertainty.sigmas_at(rules, stations.ids, np.nan)[:, 0])
    if names := stations.named(lacking):
        text = f"The geoid's uncertainty is not known at {counted(int(lacking.sum()), 'station')}: {some(names)}."
        warn("no_geoid_sigma", text + " Give --geoid-sigma for them.", count=lacking.sum(), stations=names)
