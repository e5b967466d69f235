"""Including and excluding stations, types, groups, dates and areas."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input, counted, some
from bignet._jit import Flags, Floats
from bignet._notices import warn
from bignet.formats.dynadjust.records import TYPES
from bignet.formats.listings.letters import type_letters
from bignet.geodesy.epochs import EPOCH_FORMS
from bignet.geodesy.space import Plane, Space
from bignet.network.kinds import CODE
from bignet.network.tables import MOST_NAMED, Observations, Stations, Tables, lookup
from bignet.options.preparing import Selecting
from bignet.preparation.days import day_numbers, day_of
from bignet.preparation.editing import named_by, places, with_observations, with_stations
from bignet.preparation.log import Log


def select(tables: Tables, asked: Selecting, base: Tables | None, log: Log) -> Tables:
    """A station that this leaves without observations goes too."""
    stations, own = places(tables.stations, base), tables.observations
    _warn_of_unknown(stations, own, asked)
    kept, wanted, observed = np.ones(len(own), np.bool_), np.ones(len(stations), np.bool_), named_by(tables)

    def leave_out(step: str, rows: Flags, unwanted: Flags | bool) -> None:
        rows = rows & kept
        kept[rows] = False
        still_named = named_by(tables, kept)
        gone = wanted & ~still_named & (observed | unwanted)
        wanted[gone] = False
        log.changed(step, "observations", own.ids.filter(rows), "left out")
        log.changed(step, "stations", stations.ids.filter(gone), "left out")
        text = f"Left out {counted(int(rows.sum()), 'observation')} and {counted(int(gone.sum()), 'station')}"
        log.step(step, rows.sum(), f"{text} by {step} = {some([str(each) for each in getattr(asked, step)])}.")

    for step, unwanted in unwanted_stations(stations, tables.space, asked):
        outside = unwanted[own.ends]
        may_reach_out = asked.include_neighbours and step.startswith("include")
        rows = (outside | (own.ends < 0)).all(1) if may_reach_out else (outside & (own.ends >= 0)).any(1)
        leave_out(step, np.asarray(rows), unwanted)
    for step in asked.stated():
        verb, noun = step.split("_")
        if noun in ("types", "groups", "dates"):
            matching = _matching(tables, noun, getattr(asked, step), step)
            if noun == "dates":
                _warn_of_undated(own, kept, step)
            leave_out(step, ~matching if verb == "include" else matching, False)
    if len(own) and not kept.any():
        raise bad_input(asked.stated()[0], "the selection leaves no observation")
    return with_stations(with_observations(tables, kept), wanted)


def unwanted_stations(stations: Stations, space: Space, asked: Selecting) -> Iterator[tuple[str, Flags]]:
    """For each option that chooses stations. One that has no position is not judged by a box."""
    if asked.include_stations:
        yield "include_stations", ~_named(stations, asked.include_stations)
    if asked.exclude_stations:
        yield "exclude_stations", _named(stations, asked.exclude_stations)
    placed = np.isfinite(stations.geodetic[:, 0])
    if asked.include_box:
        yield "include_box", placed & ~_inside(stations.geodetic, space, asked.include_box)
    if asked.exclude_box:
        yield "exclude_box", placed & _inside(stations.geodetic, space, asked.exclude_box)


def _named(stations: Stations, names: Sequence[str]) -> Flags:
    """The name of a station that was split stands for all its parts."""
    among = _separated(names, _names_of(stations))
    return (lookup(stations.ids, among) >= 0) | (lookup(stations.site, among) >= 0)


def _names_of(stations: Stations) -> pa.StringArray:
    return pa.concat_arrays([stations.ids, stations.site])


def _separated(given: Sequence[str], known: pa.StringArray) -> pa.StringArray:
    """Commas separate names, unless the whole text is one."""
    is_whole = lookup(pa.array(given, pa.string()), known) >= 0
    lists = ([text] if whole else map(str.strip, text.split(",")) for text, whole in zip(given, is_whole, strict=True))
    return pa.array([name for names in lists for name in names], pa.string())


def _inside(geodetic: Floats, space: Space, box: Any) -> Flags:
    south, west, north, east = box
    along, width = geodetic[:, 1] - west, east - west
    if not isinstance(space, Plane):
        if south < -90 or north > 90:
            raise bad_input("box", "its sides are SOUTH,WEST,NORTH,EAST, and latitudes lie between -90 and 90")
        along, width = along % 360, width if width >= 0 else width % 360  # it may cross the antimeridian
    return (south <= geodetic[:, 0]) & (geodetic[:, 0] <= north) & (along >= 0) & (along <= width)


def _matching(tables: Tables, noun: str, given: Sequence[str], step: str) -> Flags:
    own = tables.observations
    if noun == "groups":
        return lookup(own.group, _separated(given, own.group)) >= 0
    if noun == "types":
        words = [word.strip() for text in given for word in text.split(",")]
        return np.any([_of_type(tables, word, step) for word in words], axis=0)
    day = day_numbers(own.epoch)
    return np.any([(first <= day) & (day <= last) for first, last in (_days(text, step) for text in given)], axis=0)


def _of_type(tables: Tables, word: str, step: str) -> Flags:
    if word and set(word) <= set(TYPES):
        return np.isin(type_letters(tables), [ord(letter) for letter in word])
    if word not in CODE:
        raise bad_input(step, f"unknown type {word!r}; give DynAdjust's letters, or one of {', '.join(CODE)}")
    chosen: Flags = tables.observations.kind == CODE[word]
    return chosen


def _days(text: str, step: str) -> tuple[float, float]:
    first, dots, last = (each.strip() for each in text.partition(".."))
    last = last if dots else first
    last += "-12-31" if re.fullmatch(r"\d{4}", last) else ""  # a year alone counts whole
    days = day_of(first) if first or not dots else -np.inf, day_of(last) if last or not dots else 1e9
    if not days[0] <= days[1]:
        raise bad_input(step, f"give a day, or FROM..TO with either left open, each {EPOCH_FORMS}; not {text!r}")
    return days


def _warn_of_undated(own: Observations, kept: Flags, step: str) -> None:
    if (undated := kept & np.isnan(own.epoch)).any():
        names = own.ids.filter(undated)[:MOST_NAMED].to_pylist()
        fate = "leaves out" if step.startswith("include") else "keeps"
        text = f"{step} {fate} {counted(int(undated.sum()), 'observation')} without a date: {some(names, 5)}."
        warn("undated_observation", text, count=undated.sum(), observations=names)


def _warn_of_unknown(stations: Stations, own: Observations, asked: Selecting) -> None:
    known = {"stations": _names_of(stations), "groups": own.group}
    for step in asked.stated():
        noun = step.split("_")[1]
        if noun in known:
            names = _separated(getattr(asked, step), known[noun])
            if unknown := names.filter(lookup(names, known[noun]) < 0).to_pylist():
                warn(
                    "unmatched_rule", f"{step} names what the input does not have: {some(unknown)}.", count=len(unknown)
                )
        elif noun == "box" and (unplaced := np.isnan(stations.geodetic[:, 0])).any():
            names = stations.named(unplaced)
            text = f"{step} keeps {counted(int(unplaced.sum()), 'station')} without a position: {some(names)}."
            warn("unplaced_station", text, count=unplaced.sum(), stations=names)
