"""The search for observations that were entered more than once, as happens when archives are merged."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from bignet._errors import Notice, counted
from bignet._jit import Ints
from bignet._notices import report
from bignet.equations.unknowns import direction_sets
from bignet.linalg.indexing import group_by
from bignet.network.kinds import CODE, per_kind
from bignet.network.tables import MOST_NAMED, Observations, Tables, lookup
from bignet.preparation.days import day_numbers
from bignet.preparation.editing import taken
from bignet.preparation.log import Log

_SAME_VECTOR_M = 0.99e-4  # in each component; a last digit of 0.1 mm that differs makes another vector
_SCALAR_DECIMALS = {False: 6, True: 9}  # of metres and of degrees


def search_similar(tables: Tables, switch_off: bool, base: Tables | None, log: Log) -> Tables:
    """The first of each kind stays, and in a campaign those of the earlier adjustment come first."""
    own = tables.observations
    earlier = _of_base(tables, base)
    both = own if earlier is None else Observations.concatenate([earlier, own])
    first = first_similar(both)[len(both) - len(own) :]
    rows = np.flatnonzero(first >= 0)
    ids, originals = own.ids.take(rows), both.ids.take(first[rows])
    log.lists["similar_observations"] = pa.table({
        "id": ids,
        "similar_to": originals,
        "type": pa.array(list(CODE)).take(own.kind[rows]),
        **{name: taken(tables.stations.ids, own.ends[rows, k]) for k, name in enumerate(("from", "to", "back"))},
        "source": own.source.take(rows).cast(pa.string()),
        "row": own.row[rows],
        "switched_off": np.full(len(rows), switch_off),
    })  # fmt: skip
    text = f"{'Switched off' if switch_off else 'Found'} {counted(len(rows), 'observation')} similar to an earlier one"
    log.step("ignore_similar" if switch_off else "search_similar", len(rows), text + ".")
    if len(rows):
        text += f", such as {ids[0]} to {originals[0]}. The list similar_observations has all."
        names = ids[:MOST_NAMED].to_pylist()
        report(
            [
                Notice(
                    "similar_observations", text, "warning" if switch_off else "finding", len(rows), observations=names
                )
            ]
        )
    if not switch_off:
        return tables
    log.changed("ignore_similar", "observations", ids, "switched off")
    return replace(tables, observations=replace(own, enabled=own.enabled & (first < 0)))


def _of_base(tables: Tables, base: Tables | None) -> Observations | None:
    """The earlier observations from the campaign's stations, on the campaign's rows of stations or beyond them."""
    if base is None:
        return None
    row = lookup(base.stations.ids, tables.stations.ids)
    old = base.observations.take(np.flatnonzero(row[base.observations.ends[:, 0]] >= 0))
    row = np.where(row < 0, len(tables.stations) + np.arange(len(row)), row)
    labels = pa.array([f"earlier {label}" for label in old.set.to_pylist()], pa.string())
    return replace(old, ends=np.append(row, -1).astype(np.int32)[old.ends], set=labels)


def first_similar(own: Observations) -> Ints:
    """For each observation that is switched on, the first one before it that it is similar to, or -1.

    They have the same type, stations, day and instrument heights. Scalars have the same value and sigma too.
    """
    ends, values, sight = own.ends.copy(), np.nan_to_num(own.values), np.nan_to_num(own.sight)
    back = (own.kind == CODE["gnss"]) & (ends[:, 0] > ends[:, 1])  # a baseline is the same either way round
    ends[back, :2], values[back], sight[back, :2] = ends[back, 1::-1], -values[back], sight[back, 1::-1]
    scalar = own.size == 1
    digits = np.where(per_kind("angular"), 10.0 ** _SCALAR_DECIMALS[True], 10.0 ** _SCALAR_DECIMALS[False])
    values[scalar, 0] = np.round(values[scalar, 0] * digits[own.kind[scalar]])
    day = np.nan_to_num(day_numbers(own.epoch), nan=np.inf)
    keys = np.column_stack([own.kind, ends, day, sight, np.nan_to_num(own.sigma) * scalar])

    first = np.arange(len(own))
    usable = own.enabled & np.isfinite(own.values[:, 0])
    order = np.flatnonzero(usable & (own.kind != CODE["direction"]))
    order = order[np.lexsort((values[order, 0], *keys[order].T))]
    at, gap = np.arange(len(order)), 1
    while len(at := at[at + gap < len(order)]):
        a, b = order[at], order[at + gap]
        close = (keys[a] == keys[b]).all(1) & (values[b, 0] - values[a, 0] < _SAME_VECTOR_M)
        at, a, b, gap = at[close], a[close], b[close], gap + 1
        same = (abs(values[a] - values[b]) < _SAME_VECTOR_M).all(1)
        np.minimum.at(first, np.maximum(a, b)[same], np.minimum(a, b)[same])

    directions = np.flatnonzero(usable & (own.kind == CODE["direction"]))
    _match_sets(direction_sets(own)[0], directions, np.column_stack([keys, values[:, 0]])[directions], first)
    return np.where(first < np.arange(len(own)), first, -1)


def _match_sets(set_of: Ints, rows: Ints, fields: np.ndarray, first: Ints) -> None:
    """Two rounds may well share a reading, so directions are similar only if their whole sets are."""
    if not len(rows):
        return
    content = np.unique(fields, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(content, kind="stable")
    start, members = group_by(set_of[rows[order]], int(set_of.max()) + 1, order)
    size = np.diff(start)
    for count in np.unique(size[size > 0]):
        sets = members[start[:-1][size == count, None] + np.arange(count)]
        _, earliest, which = np.unique(content[sets], axis=0, return_index=True, return_inverse=True)
        first[rows[sets]] = rows[sets[earliest[which.ravel()]]]
