"""Station ids for SINEX sites. A station is a site code and a point code, in every file alike."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import counted, some
from bignet._jit import Floats
from bignet.formats.sinex.blocks import COMMENT, Blocks
from bignet.formats.sinex.parameters import ID_LABEL, Site
from bignet.geodesy.space import Space
from bignet.network.faults import Faults
from bignet.network.tables import MOST_NAMED, Stations, lookup

_USUAL_POINT = "A"
_SAME_SITE_M = 100.0
_SAME_POINT_M = 2.0  # allows for another frame or epoch


class Name(NamedTuple):
    site: str  # its code, or the full id that a comment gives for that
    point: str
    solution: str  # empty for the latest, and otherwise such as '_1'
    number: str  # of its solution in the file; empty if it has none

    def plain(self, with_point: bool) -> str:
        return f"{self.site}_{self.point}" if with_point else self.site


def names_of(blocks: Blocks, sites: list[Site], began: dict[Site, float]) -> list[Name]:
    full: dict[str, str] = defaultdict(str)
    for _, line in blocks.lines.get(COMMENT, ()):
        if line.startswith(f" {ID_LABEL} ") and len(words := line[len(ID_LABEL) + 1 :].split()) == 2:
            full[words[0]] += words[1]
    solutions = defaultdict(list)
    for site in sites:
        solutions[site.code, site.point].append(site)
    latest = set()
    for own in solutions.values():
        dated = all(began.get(site, math.nan) > 0 for site in own)
        latest.add(max(own, key=lambda site: (began[site] if dated else 0, site.solution.zfill(8))))
    return [
        Name(
            unquote(full[site.code]) or site.code,
            site.point.strip("-").upper() or _USUAL_POINT,
            "" if site in latest else f"_{site.solution or 0}",
            site.solution.strip("-").lstrip("0"),
        )
        for site in sites
    ]


def plain_ids(files: Sequence[list[Name]]) -> list[list[str]]:
    """For each file, without the solution. A site has its point in its id if all the files together have several."""
    points = defaultdict(set)
    for site, point in {name[:2] for names in files for name in names}:
        points[site].add(point)
    return [[name.plain(len(points[name.site]) > 1) for name in names] for names in files]


def in_one_spelling(files: Sequence[list[Name]], xyz: Sequence[Floats], faults: Faults) -> list[list[Name]]:
    """Codes of different files that differ only in letter case, at one place, get the first spelling."""
    first: dict[str, tuple[str, Floats]] = {}
    found, changed = [], {}
    for names, places in zip(files, xyz, strict=True):
        own, spelt = {name.site for name in names}, []
        for name, place in zip(names, places, strict=True):
            site, there = first.setdefault(name.site.upper(), (name.site, place))
            if site not in own and np.linalg.norm(place - there) < _SAME_SITE_M:
                changed[f"{name.site} is {site}"], name = site, name._replace(site=site)
            spelt.append(name)
        found.append(spelt)
    if changed:
        text = f"SINEX site codes that differ only in letter case are one site: {some(list(changed), 5)}."
        faults.warn("site_spelling", text, count=len(changed), stations=list(changed.values()))
    return found


def warn_of_hidden_points(files: Sequence[list[Name]], ids: Sequence[list[str]], faults: Faults) -> None:
    pairs = (pair for names, own in zip(files, ids, strict=True) for pair in zip(names, own, strict=True))
    hidden = {id: f"{id} is point {name.point}" for name, id in pairs if id == name.site and name.point != _USUAL_POINT}
    if hidden:
        faults.warn(
            "site_point",
            f"A SINEX site with one point is named by its code alone, though {some(list(hidden.values()), 5)}. "
            "Other input with that id must mean the same point.",
            count=len(hidden),
            stations=list(hidden),
        )


def warn_of_solution_numbers(files: Sequence[list[Name]], ids: Sequence[list[str]], faults: Faults) -> None:
    """The numbers are no part of the id, as not every analysis centre counts a site's discontinuities with them."""
    numbers = defaultdict(set)
    for names, own in zip(files, ids, strict=True):
        for name, id in zip(names, own, strict=True):
            if name.number and not name.solution:
                numbers[id].add(name.number)
    if changed := [id for id, own in numbers.items() if len(own) > 1]:
        faults.warn(
            "solution_numbers",
            f"The SINEX files give {counted(len(changed), 'site')} different solution numbers, which often mark a "
            f"jump: {some(changed, 5)}. Each is one station, unless --discontinuities splits it.",
            count=len(changed),
            stations=changed[:MOST_NAMED],
        )


def named_as_in(stations: Stations, known: Stations, space: Space, faults: Faults) -> Stations:
    """SINEX stations with the ids that earlier work gave the same points, from other files: ALIC_A for ALIC."""
    new = np.flatnonzero(np.isfinite(stations.since) & (lookup(stations.ids, known.ids) < 0))
    if not len(new):
        return stations

    def sites(ids: pa.StringArray) -> pa.StringArray:
        return pc.replace_substring_regex(pc.utf8_upper(ids), "_[A-Z]{1,2}$", "")

    own, theirs = sites(stations.ids.take(new)), sites(known.ids)
    ids, changed = stations.ids.to_pylist(), []
    for row in np.flatnonzero((lookup(theirs, own) >= 0) & (lookup(known.ids, stations.ids) < 0)).tolist():
        candidates = new[np.flatnonzero(pc.equal(own, theirs[row]))]
        place = space.to_cartesian(known.geodetic[[row]] * space.table_unit)
        apart = np.linalg.norm(stations.xyz[candidates] - place, axis=1)
        changed += [(apart.min(), int(candidates[apart.argmin()]), known.ids[row].as_py())]
    renamed: dict[int, str] = {}
    for _, row, name in sorted(each for each in changed if each[0] < _SAME_POINT_M):
        renamed.setdefault(row, name)
    if renamed:
        pairs = some([f"{ids[row]} is {name}" for row, name in renamed.items()], 5)
        text = f"SINEX points take the ids that the other work gave them, at the same place: {pairs}."
        faults.warn("site_point", text, count=len(renamed), stations=list(renamed.values()))
    return replace(stations, ids=pa.array([renamed.get(row, name) for row, name in enumerate(ids)]))
