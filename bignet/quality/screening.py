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

SHOWN = 5
_COINCIDENT_M = 0.02
_GROSS_M, _GROSS_MEDIANS, _GROSS_SIGMAS = 1.0, 30.0, 20.0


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


def sample_step(count: int) -> int:
    return 1 + count // 50_000


def gross_limit(sample: Floats) -> float:
    """In metres, from what a sample of the observations miss by."""
    return _GROSS_MEDIANS * float(np.median(sample)) if len(sample) >= 10 else 0.0


def gross_rows(tables: Tables, xyz: Floats, offsets: Floats, limit: float | None = None) -> Ints:
    """The observations that miss the approximate coordinates by far more than most do, the worst first."""
    observations = tables.observations
    if limit is None:
        limit = gross_limit(offsets[observations.enabled][:: sample_step(len(offsets))])
    rows = np.flatnonzero(offsets > max(_GROSS_M, limit))
    ends, sigma = observations.ends[rows], np.fmax(observations.sigma[rows], np.sqrt(observations.covariance[rows, 0]))
    length = np.where(ends[:, 1] < 0, 6.4e6, np.linalg.norm(xyz[ends[:, 1]] - xyz[ends[:, 0]], axis=1))
    sigma = np.where(per_kind("angular")[observations.kind[rows]], np.radians(sigma / 3600) * length, sigma)
    rows = rows[offsets[rows] > _GROSS_SIGMAS * sigma]
    return rows[np.argsort(-offsets[rows], kind="stable")]


def gross_misclosures(tables: Tables, xyz: Floats, offsets: Floats) -> list[Notice]:
    rows = gross_rows(tables, xyz, offsets)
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
    heading = f"Gross misclosure of {counted(count, 'observation')}, from a blunder or poor approximate coordinates"
    return _finding("gross_misclosure", count, heading, examples, **_about(tables.stations, observations, rows))


def repeated_rows(observations: Observations) -> tuple[Ints, Ints]:
    """Pairs that are equal in type, stations and value, in either direction."""
    a, b, back = observations.ends.T.astype(np.int64)
    either_way = (per_kind("ends") == 2) & ~per_kind("angular")
    swap = either_way[observations.kind] & (a > b)
    parts = [
        np.where(swap, b, a),
        np.where(swap, a, b),
        back,
        observations.kind,
        abs(observations.values[:, 0]).view(np.int64),
    ]
    key = np.zeros(len(a), np.int64)
    for part in parts:
        key = (key ^ part) * 0x1F3D5B79A1C3E577
        key ^= key >> 29
    ordered = np.sort(key[observations.enabled])
    rows = np.flatnonzero(np.isin(key, ordered[1:][ordered[1:] == ordered[:-1]]) & observations.enabled)
    rows = rows[np.argsort(key[rows], kind="stable")]
    first, again = rows[:-1], rows[1:]
    same = (key[first] == key[again]) & _otherwise_equal(observations, first, again)
    return first[same], again[same]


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
    """The rest of the value is equal too, and so is the set: two rounds may well begin on the same reading."""
    values = np.nan_to_num(abs(observations.values[first]) - abs(observations.values[again]))
    sets = [observations.set.take(rows).fill_null("") for rows in (first, again)]
    return ~values.any(1) & pc.equal(*sets).to_numpy(zero_copy_only=False)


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
