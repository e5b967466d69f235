"""A measurement marked * is ignored, whatever is wrong with it.

Its rows stay in the network, switched off, if they could be switched on again. The others are left out and named.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import counted, some
from bignet._jit import Flags, Ints
from bignet.formats.dynadjust.measurements import Locate, Measurements
from bignet.formats.dynadjust.records import VECTORS, Members
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.network.build import build_tables
from bignet.network.faults import Faults, Located

_VARIANCES = np.array([1, 0, 0, 1, 0, 1])  # among a vector's six terms


class Excusing(Faults):
    """Passes faults on to those of the members' file, but only marks an ignored member as `spoilt`."""

    def __init__(self, members: Members, member_of: Callable[[Located], Ints]) -> None:
        vars(self).update(vars(members.labels.faults))  # the same collections, not copies
        self._members, self._member_of = members, member_of

    def rows(self, table: Located, bad: Flags, cause: str, *details: Any) -> None:
        if bad.any():
            member = self._member_of(table)
            excused = bad & self._members.off()[member]
            self._members.spoilt[member[excused]] = True
            super().rows(table, bad & ~excused, cause, *details)


class _Trial(Faults):
    """Notes the members that have a fault, and says nothing. Their rows must be numbered as they are."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.failed = np.zeros(count, np.bool_)

    def rows(self, table: Located, bad: Flags, cause: str, *details: Any) -> None:
        self.failed[table.row[bad]] = True

    def warn(self, kind: str, text: str, **about: Any) -> None:
        return


def usable_members(members: Members, space: Ellipsoid, locate: Locate) -> Members:
    off, vector = members.off(), members.of(VECTORS)
    if not off.any():
        return members

    def whole(chosen: Flags) -> Flags:
        return np.isin(members.head, members.head[chosen])

    def failing(tried: Flags) -> Flags:
        own, trial = members.take(tried), _Trial(len(off))
        own = replace(own, labels=own.labels_as(np.flatnonzero(tried), trial))
        found = Measurements(own, space, locate, pa.array([], pa.string()))
        batches = {"stations": [], "observations": [found.observations("", "")], "covariances": found.covariances()}
        with np.errstate(all="ignore"):
            build_tables(batches, trial, space)
        failed = trial.failed | members.spoilt
        return off & (failed | whole(failed & (vector | (members.head == np.arange(len(off))))))

    failed = failing(whole(off))
    if (loosened := failed & vector & ~whole(~off)).any():  # often the covariance is why it is ignored
        members.terms[loosened] *= _VARIANCES
        members.blocks[np.repeat(loosened, members.later())] = 0
        failed = np.where(loosened, failing(loosened), failed)
        _warn(members, loosened & ~failed, "whose covariance is not positive definite, kept with the variances only")
    _warn(members, failed, "that could not be used, left out")
    return members.take(~failed) if failed.any() else members


def _warn(members: Members, chosen: Flags, text: str) -> None:
    if count := int(chosen.sum()):
        labels = members.labels
        lines = some([str(row) for row in labels.row[chosen]])
        text = f"{labels.label} has {counted(count, 'ignored measurement')} {text}: line {lines}."
        labels.faults.warn("unusable_ignored", text, source=labels.name, row=labels.row[chosen.argmax()], count=count)
