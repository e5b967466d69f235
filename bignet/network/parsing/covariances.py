"""Checking the table of covariances between observations."""

import numpy as np

from bignet._jit import Ints
from bignet.network.faults import Faults
from bignet.network.names import NameIndex
from bignet.network.parsing.batch import Batch
from bignet.network.tables import Covariances, Observations, flags

SIDES = ("first", "second")
NUMERIC_COLUMNS = frozenset({"covariance"})
COLUMNS = NUMERIC_COLUMNS | {*SIDES, *(f"{side}_component" for side in SIDES)}

_SCALAR, _UNKNOWN = 3, -1
_COMPONENTS = {"x": 0, "y": 1, "z": 2, "dx": 0, "dy": 1, "dz": 2, "": _SCALAR}


def parse_covariances(batch: Batch, observations: Observations, index: NameIndex) -> Covariances:
    """The rows that have no fault."""
    batch.warn_of_other_columns(COLUMNS)
    sides = [_side(batch, side, observations, index) for side in SIDES]
    which, component = (np.column_stack(columns) for columns in zip(*sides, strict=True))
    values = batch.numbers("covariance", np.ones(len(batch), np.bool_))
    same = (which[:, 0] == which[:, 1]) & (which[:, 0] >= 0)
    batch.fault(same, "first and second are the same; an observation's own variances belong in its row")
    if not batch.faults:  # a sigma that was refused is lacking too
        unweighted = np.append(observations.lacks_sigma(), False)[which].any(1)
        batch.fault(unweighted, "a covariance needs the sigmas of both its observations")
    good = (which >= 0).all(1) & ~same & np.isfinite(values)
    return Covariances(batch.source, batch.row, which, component, values).take(np.flatnonzero(good))


def _side(batch: Batch, side: str, observations: Observations, index: NameIndex) -> tuple[Ints, Ints]:
    names = batch.text(side, np.ones(len(batch), np.bool_))
    which = index.find(names)
    if "observations" not in batch.faults.unread:
        batch.fault((which < 0) & flags(names.is_valid()), "unknown observation {!r}", names)
    codes, words = batch.words(f"{side}_component")
    component = np.array([_COMPONENTS.get(word, _UNKNOWN) for word in words], np.int8)[codes]
    size = np.append(observations.size, 0)[which]
    unnamed = (size == 3) & np.isin(component, (_SCALAR, _UNKNOWN))
    batch.fault(unnamed, side + "_component must be x, y or z, as {!r} is a vector", names)
    named = (size == 1) & (component != _SCALAR)
    batch.fault(named, side + "_component must be empty, as {!r} is a scalar", names)
    return np.where(unnamed | named, -1, which), component % _SCALAR


def distinct_pairs(covariances: Covariances, faults: Faults) -> Covariances:
    """Each pair once. Both halves of a symmetric matrix may be listed, if they agree."""
    scalars = np.sort(covariances.observations.astype(np.int64) * 3 + covariances.components, axis=1)
    key = scalars[:, 0] * (scalars.max(initial=0) + 1) + scalars[:, 1]
    _, kept, pair = np.unique(key, return_index=True, return_inverse=True)
    first = kept[pair]
    differs = ~np.isclose(covariances.values, covariances.values[first], rtol=1e-9, atol=0)
    faults.rows(covariances, differs, "this pair has another covariance at {}", lambda i: covariances.place(first[i]))
    return covariances if len(kept) == len(key) else covariances.take(np.sort(kept))
