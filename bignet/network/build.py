"""From batches of input rows to the checked tables of one network."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet.geodesy.crs import System
from bignet.geodesy.ellipsoid import GRS80
from bignet.geodesy.space import Space
from bignet.network.clusters import check_clusters
from bignet.network.faults import Faults
from bignet.network.kinds import END_COLUMNS
from bignet.network.names import NameIndex, may_repeat
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.covariances import distinct_pairs, parse_covariances
from bignet.network.parsing.observations import parse_observations
from bignet.network.parsing.stations import parse_stations, weighting_observations
from bignet.network.tables import Covariances, Observations, Stations, Tables, first_occurrence, flags, lookup

BATCH_ROWS = 1 << 18


def build_tables(
    batches: Mapping[str, Iterable[Batch]], faults: Faults, space: Space | System = GRS80, plan: bool = False
) -> Tables:
    """Check and gather the batches of each table.

    What is wrong goes to `faults`, and then the tables are fit only for more checks. In a `plan`, observations
    need no values.
    """
    system = space if isinstance(space, System) else System(space)
    space = system.space
    nothing = Batch("", np.empty(0, np.int32), pa.record_batch({"id": pa.array([], pa.string())}), faults)
    parsed = [parse_stations(batch, system) for batch in batches["stations"]] or [parse_stations(nothing, system)]
    parts, sigmas = zip(*parsed, strict=True)
    listed = Stations.concatenate(parts)
    check_unique(listed, "station", faults)

    index = NameIndex(listed.ids)
    pieces = []
    for field_book, own in itertools.groupby(batches["observations"], lambda batch: batch.reading and batch.name):
        resolved = [resolve(batch, space, index, plan) for batch in own]
        pieces += [_row_by_row(Observations.concatenate(resolved))] if field_book else resolved
        del resolved
    observed = Observations.concatenate([*pieces, weighting_observations(space, listed, np.concatenate(sigmas))])
    del pieces
    check_unique(observed, "observation", faults)

    between, by_id = [], None
    for batch in batches.get("covariances", ()):
        by_id = by_id or NameIndex(observed.ids)
        between.append(parse_covariances(batch, observed, by_id))
    between = between or [parse_covariances(nothing, observed, index)]
    pairs = distinct_pairs(Covariances.concatenate(between), faults)
    check_clusters(observed, pairs, faults)
    return Tables(with_unlisted(listed, index.names, faults), observed, pairs, space=space, reference=system.reference)


def _row_by_row(observations: Observations) -> Observations:
    return observations.take(np.argsort(observations.row, kind="stable"))


def resolve(batch: Batch, space: Space, index: NameIndex, plan: bool) -> Observations:
    observations, names = parse_observations(batch, space, plan)
    for end, column in enumerate(names):
        observations.ends[:, end] = index.rows(column)
    return observations


def with_unlisted(listed: Stations, ids: pa.StringArray, faults: Faults) -> Stations:
    if len(ids) == len(listed):
        return listed
    names = pa.record_batch({"id": ids[len(listed) :]})
    unlisted, _ = parse_stations(Batch("", np.zeros(len(names), np.int32), names, faults), System())
    return Stations.concatenate([listed, replace(unlisted, listed=~unlisted.listed)])


def check_unique(table: Stations | Observations, noun: str, faults: Faults) -> None:
    if may_repeat(table.ids):
        first = first_occurrence(table.ids)
        again = (first != np.arange(len(table))) & flags(table.ids.is_valid())
        cause = f"duplicate {noun} id {{!r}}, first at {{}}"
        faults.rows(table, again, cause, table.ids, lambda i: table.place(first[i]))


def plain_ids(ids: pa.StringArray) -> pa.StringArray:
    """Without the case, spaces, accents and leading zeros in which two spellings of one id tend to differ."""
    return pc.utf8_ltrim(pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(ids, "NFKD")), r" |\pM", ""), "0")


def check_complete(tables: Tables, faults: Faults, base: Tables | None = None) -> None:
    """Report the stations that are observed but listed neither here nor in the base of a campaign."""
    stations, observations = tables.stations, tables.observations
    if stations.listed.all() or "stations" in faults.unread:
        return
    listed = stations.listed if base is None else stations.listed | (lookup(stations.ids, base.stations.ids) >= 0)
    if listed.all():
        return
    if base is None and not listed.any():
        faults.add(str(observations.source[0]), None, "no stations table lists the stations that are observed")
        return
    known = pa.concat_arrays([stations.ids.filter(stations.listed), *([base.stations.ids] if base else [])])
    plain = plain_ids(known)

    def hint(names: pa.StringArray, i: int) -> str:
        found = pc.index(plain, plain_ids(names[i : i + 1])[0]).as_py()
        return f"; did you mean {known[found].as_py()!r}?" if found >= 0 else ""

    for column, rows in zip(END_COLUMNS, observations.ends.T, strict=True):
        unknown = (rows >= 0) & ~listed[rows]
        names = stations.ids.take(np.maximum(rows, 0))
        faults.rows(observations, unknown, "unknown station {!r} in " + column + "{}", names, partial(hint, names))
