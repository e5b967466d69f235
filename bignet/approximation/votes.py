"""Medians, which let repeated and redundant observations outvote a blunder."""

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet.linalg.graphs.connection import connected, spread

_ROUNDS = 3


def wrapped(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def median_rows(keys: Ints, values: Floats, count: int) -> Ints:
    """For each key below `count`, the row of its median, or -1. Of two middle values it is the one nearer zero."""
    rows = np.flatnonzero(np.isfinite(values))
    order = np.append(rows[np.lexsort((values[rows], keys[rows]))], -1)
    size = np.bincount(keys[rows], minlength=count)
    first = np.cumsum(size) - size
    low, high, padded = order[first + (size - 1) // 2], order[first + size // 2], np.append(values, np.nan)
    return np.where(size > 0, np.where(abs(padded[low]) <= abs(padded[high]), low, high), -1)


def pick(values: Floats, rows: Ints) -> Floats:
    """`values[rows]`, with NaN for -1."""
    return np.append(values, np.nan)[rows]


def carry(given: Floats, pairs: Ints, differences: Floats, circular: bool = False) -> tuple[Floats, Ints, Flags]:
    """Values that follow the differences (second less first), the connected part of each node, and whether it floats.

    A part in which nothing is given floats: its first node starts from zero.
    """
    count, part = connected(len(given), pairs)
    unknown = np.isnan(given)
    floats = np.bincount(part[~unknown], minlength=count) == 0
    values = given.copy()
    values[np.unique(part, return_index=True)[1][floats]] = 0.0
    spread(values[:, None], pairs, differences[:, None])
    node, other, step = pairs.ravel(), pairs[:, ::-1].ravel(), np.outer(differences, [-1, 1]).ravel()
    outvoted = unknown & (np.bincount(node, minlength=len(given)) > 2)
    node, other, step = node[outvoted[node]], other[outvoted[node]], step[outvoted[node]]
    for _ in range(_ROUNDS):
        votes = values[other] + step - values[node]
        votes = wrapped(votes) if circular else votes
        values += np.nan_to_num(pick(votes, median_rows(node, votes, len(given))))
    return values, part, floats[part]
