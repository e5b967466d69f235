"""Signs of mistakes that show before any adjustment. Each is a finding, and stops nothing.

Where a check takes `new`, it reports only what involves those rows.
"""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from bignet._errors import Notice, counted
from bignet._jit import Flags, Floats, Ints
from bignet.network.kinds import CODE, per_kind
from bignet.network.names import may_repeat
from bignet.network.tables import MOST_NAMED, Observations, Stations, Tables, first_occurrence
from bignet.quality.misclosures import Misclosures

SHOWN = 5
_COINCIDENT_M = 0.02


def _finding(kind: str, count: int, heading: str, examples: list[str], **about: Any) -> list[Notice]:
    more = f"; and {count - len(examples):,} more" if count > len(examples) else ""
    return [Notice(kind, f"{heading}: {'; '.join(examples)}{more}.", "finding", count, **about)] if count else []


def _about(stations: Stations, observations: Observations, rows: Ints) -> dict[str, Any]:
    """The fields of a notice that concerns these observations."""
    if not len(rows := rows[:MOST_NAMED]):
        return {}
    ends = observations.ends[rows]
    return {
        "source": str(observations.source[rows[0]]),
        "row": observations.row[rows[0]],
        "stations": stations.names(np.unique(ends[ends >= 0])),
        "observations": observations.ids.take(rows).to_pylist(),
    }


def gross_misclosures(tables: Tables, xyz: Floats, offsets: Floats) -> list[Notice]:
    """From the metres that each observation misses by."""
    observations = tables.observations
    ends, sigma = observations.ends, np.fmax(observations.sigma, np.sqrt(observations.covariance[:, 0]))
    length = np.where(ends[:, 1] < 0, 6.4e6, np.linalg.norm(xyz[ends[:, 1]] - xyz[ends[:, 0]], axis=1))
    sigma = np.where(per_kind("angular")[observations.kind], np.radians(sigma / 3600) * length, sigma)
    with np.errstate(all="ignore"):
        missed = Misclosures(offsets, offsets / sigma)
    rows = np.flatnonzero(missed.beyond(missed.limit_m(observations.enabled)))
    rows = rows[np.argsort(-offsets[rows], kind="stable")]
    return gross_finding(tables, xyz, offsets, rows, len(rows))


def gross_finding(tables: Tables, xyz: Floats, offsets: Floats, rows: Ints, count: int) -> list[Notice]:
    """`rows` are the worst of `count`."""
    observations, examples = tables.observations, []
    for row in rows[:SHOWN]:
        ends = observations.ends[row]
        line = " to ".join(tables.stations.names(ends[:2][ends[:2] >= 0]))
        text = f"{observations.ids[row]} ({line}) by {offsets[row]:,.1f} m"
        for end, sign in ((0, 1), (1, -1)) if observations.kind[row] == CODE["gnss"] else ():
            miss = np.linalg.norm(xyz - (xyz[ends[end]] + sign * observations.values[row]), axis=1)
            if miss.min() < offsets[row] / 20:
                text += f", though it would fit {('to', 'from')[end]} {tables.stations.ids[miss.argmin()]}"
        examples.append(text)
    causes = ", motion not known beforehand," if "motion" in tables.reference else ""
    heading = (
        f"Gross misclosure of {counted(count, 'observation')}, from a blunder{causes} or poor approximate coordinates"
    )
    return _finding("gross_misclosure", count, heading, examples, **_about(tables.stations, observations, rows))


def repeated_rows(observations: Observations) -> tuple[Ints, Ints]:
    """Pairs that are equal in type, stations and value, and that chance does not explain.

    A reading has few digits, so its reciprocal or another round often agrees with it. A baseline's never does, so that
    counts in either direction.
    """
    a, b, back = observations.ends.T.astype(np.int64)
    swap = (observations.kind == CODE["gnss"]) & (a > b)
    line = _mixed([np.where(swap, b, a), np.where(swap, a, b), back, observations.kind])
    key = _mixed([line, abs(observations.values[:, 0]).view(np.int64)])
    ordered = np.sort(key[observations.enabled])
    rows = np.flatnonzero(np.isin(key, ordered[1:][ordered[1:] == ordered[:-1]]) & observations.enabled)
    rows = rows[np.argsort(key[rows], kind="stable")]
    first, again = rows[:-1], rows[1:]
    same = (key[first] == key[again]) & _otherwise_equal(observations, first, again)
    first, again = first[same], again[same]
    if not len(first):
        return first, again
    chance = _in_rounds(observations, line, key)[again] & (observations.size[again] == 1)
    return first[~chance], again[~chance]


def _mixed(parts: list[Any]) -> Ints:
    """One hash of several columns of integers."""
    key = np.zeros(len(parts[0]), np.int64)
    for part in parts:
        key = (key ^ part) * 0x1F3D5B79A1C3E577
        key ^= key >> 29
    return key


def _in_rounds(observations: Observations, line: Ints, reading: Ints) -> Flags:
    """Which were measured in rounds: some line from their station has readings of one type that differ."""
    rows = np.flatnonzero(observations.enabled)
    distinct = rows[np.unique(reading[rows], return_index=True)[1]]
    _, first, count = np.unique(line[distinct], return_index=True, return_counts=True)
    station = observations.ends[:, 0]
    return np.isin(station, station[distinct[first[count > 1]]])


def repeated_observations(tables: Tables, new: Flags | None = None) -> list[Notice]:
    observations = tables.observations
    first, again = repeated_rows(observations)
    if new is not None:
        first, again = first[new[again]], again[new[again]]
    examples = [
        f"{observations.ids[j]} repeats {observations.ids[i]}" for i, j in zip(first[:SHOWN], again, strict=False)
    ]
    return _finding(
        "duplicate_observation",
        len(first),
        f"{counted(len(first), 'observation')} may be entered twice",
        examples,
        **_about(tables.stations, observations, np.column_stack([again, first]).ravel()),
    )


def _otherwise_equal(observations: Observations, first: Ints, again: Ints) -> Flags:
    """The rest of the value is equal too. So are a reading's set and session: two rounds may well agree."""
    values = np.nan_to_num(abs(observations.values[first]) - abs(observations.values[again]))
    together = np.ones(len(first), np.bool_)
    for column in (observations.set, observations.session):
        labels = [column.take(rows).fill_null("") for rows in (first, again)]
        together &= pc.equal(*labels).to_numpy(zero_copy_only=False)
    return ~values.any(1) & (together | (observations.size[first] > 1))


def coincident_stations(stations: Stations, xyz: Floats, placed: Flags, new: Flags | None = None) -> list[Notice]:
    rows = np.flatnonzero(placed)
    along = xyz[rows] @ np.array([0.48, 0.6, 0.64])  # a direction that no survey grid follows
    order = np.argsort(along)
    rows, along, pairs = rows[order], along[order], []
    for gap in range(1, 9):
        near = np.flatnonzero(along[gap:] - along[:-gap] < _COINCIDENT_M)
        a, b = rows[near], rows[near + gap]
        pairs.append(np.sort(np.column_stack([a, b]))[np.linalg.norm(xyz[a] - xyz[b], axis=1) < _COINCIDENT_M])
    found = np.concatenate(pairs)
    found = found if new is None else found[new[found[:, 1]]]
    one_site = pc.equal(stations.site.take(found[:, 0]), stations.site.take(found[:, 1]))
    found = found[~one_site.fill_null(False).to_numpy(zero_copy_only=False)]  # parts that a discontinuity split
    heading = f"{counted(len(found), 'pair')} of stations within {_COINCIDENT_M * 100:g} cm may be one mark"
    return _finding(
        "coincident_stations",
        len(found),
        heading,
        [" and ".join(stations.names(pair)) for pair in found[:SHOWN]],
        stations=stations.names(np.unique(found[:MOST_NAMED])),
    )


def similar_ids(stations: Stations, new: Flags | None = None) -> list[Notice]:
    """Ids that differ only in letter case, spaces, leading zeros, or O for 0."""
    plain = pc.utf8_upper(stations.ids)
    for written, meant in ((" ", ""), ("O", "0")):
        plain = pc.replace_substring(plain, written, meant)
    plain = pc.utf8_ltrim(plain, "0")
    if not may_repeat(plain):
        return []
    first = first_occurrence(plain)
    rows = np.flatnonzero((first != np.arange(len(first))) & (True if new is None else new))
    examples = [f"{stations.ids[first[row]].as_py()!r} and {stations.ids[row].as_py()!r}" for row in rows[:SHOWN]]
    return _finding(
        "similar_ids",
        len(rows),
        f"{counted(len(rows), 'station id')} may be mistyped",
        examples,
        stations=stations.names(np.union1d(rows, first[rows])[:MOST_NAMED]),
    )
