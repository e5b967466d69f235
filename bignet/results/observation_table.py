"""The observations table of a result: one row for each scalar component, in input order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints, in_parallel, over_ranges
from bignet._mapped import are_equal
from bignet.linalg.indexing import owners
from bignet.network.arrow import station_names
from bignet.network.kinds import AXES, CODE, END_COLUMNS, KINDS, per_kind
from bignet.network.tables import Observations, Tables, nullable
from bignet.quality.row_figures import RowStatistics
from bignet.quality.significance import DETECTABLE_SHIFT
from bignet.results.summary import Summary

FIGURES = [
    "adjusted",
    "residual",
    "sigma_adjusted",
    "sigma_residual",
    "redundancy",
    "w",
    "mdb",
    "external",
    "tau",
    "w_local",
    "chi2",
    "outlier",
]

WORST = 5  # the residuals that a run ends by showing
_CHUNK = 1 << 15
_COMPONENTS = pa.array([*AXES, ""])
_DIAGONAL = np.array([0, 3, 5])
_CIRCULAR = np.array(
    [kind.name in ("direction", "angle") or kind.name.endswith(("azimuth", "bearing")) for kind in KINDS]
)


class ObservationRows:
    """The table, made a part at a time. Whole, it would take twice the memory of the figures that it is made from."""

    def __init__(
        self, tables: Tables, stated: Observations, figures: RowStatistics | None, summary: Summary,
        flagged: Mapping[int, str],
    ) -> None:  # fmt: skip
        """`tables` have the weights in use. Without `figures` it has only the columns that describe the input."""
        self._tables, self._stated, self._figures, self._summary = tables, stated, figures, summary
        self._reasons = pa.array(list(flagged.values()), pa.string())
        self._reason_of = np.full(len(tables.observations), -1, np.int32)
        self._reason_of[list(flagged)] = np.arange(len(flagged))
        self._row_start = tables.observations.first_scalar
        self._flagged = np.fromiter(flagged, np.int64)

    def __len__(self) -> int:
        return int(self._row_start[-1])

    def __call__(self) -> pa.Table:
        """The whole table."""
        firsts = range(0, max(len(self), 1), _CHUNK)
        return pa.Table.from_batches(in_parallel(lambda first: self._chunk(first, first + _CHUNK), firsts))

    def slice(self, offset: int, length: int, only_figures: bool = False) -> pa.Table:
        stop = min(offset + length, len(self))
        firsts = range(offset, stop, _CHUNK)
        return pa.Table.from_batches(self._chunk(at, min(at + _CHUNK, stop), only_figures) for at in firsts)

    def states_the_same(self, other: "ObservationRows", offset: int, length: int) -> bool:
        """Whether the two differ in nothing but their figures, in these rows."""
        if offset + length > min(len(self), len(other)):
            return False
        first, last = np.searchsorted(self._row_start, [offset, offset + length - 1], "right") - 1
        chosen, stations = slice(first, last + 1), len(other._tables.stations)
        is_as_stated = self._stated is self._tables.observations and other._stated is other._tables.observations
        ours, theirs = (each._sources(chosen, stations, is_as_stated) for each in (self, other))
        return all(
            are_equal(a, b) if isinstance(a, np.ndarray) else a.equals(b) for a, b in zip(ours, theirs, strict=True)
        )

    def has_reasons(self, offset: int, length: int) -> bool:
        first, last = np.searchsorted(self._row_start, [offset, offset + length - 1], "right") - 1
        return bool(((self._flagged >= first) & (self._flagged <= last)).any())

    def _sources(self, chosen: Any, stations: int, is_as_stated: bool) -> list[Any]:
        """All that `_batch` reads for some observations, but for the figures. Numbers are bits, so NaN equals NaN."""
        own, stated, reason = self._tables.observations, self._stated, self._reason_of[chosen]
        numbers = own.values, own.sigma, own.covariance, *(() if is_as_stated else (stated.sigma, stated.covariance))
        return [
            *(column[chosen] for column in (self._row_start, own.ids, own.kind, own.ends, own.group, own.enabled)),
            *(column[chosen].view(np.int64) for column in numbers),
            reason < 0,
            self._reasons.take(reason[reason >= 0]),
            self._tables.stations.ids[:stations],
        ]

    def notable(self) -> pa.Table:
        """The outliers, and at least the rows with the largest |w|."""
        figures, summary = self._figures, self._summary
        assert figures is not None

        def notable_among(start: int, stop: int) -> Ints:
            w, chi2 = np.nan_to_num(abs(figures.w[start:stop]), nan=-1.0), figures.chi2[start:stop]
            least = np.partition(w, -WORST)[-WORST] if len(w) > WORST else 0.0
            tied = np.flatnonzero(w == least)[:WORST]
            return start + np.r_[tied, np.flatnonzero((w > least) | _fails(w, chi2, summary))]

        flagged = self._tables.observations.scalar_rows(self._flagged)
        rows = np.unique(np.concatenate([flagged, *over_ranges(len(self), notable_among)]))
        which = np.searchsorted(self._row_start, rows, "right") - 1
        return pa.Table.from_batches([self._batch(rows, which, RowStatistics(*(each[rows] for each in figures)))])

    def _chunk(self, start: int, stop: int, only_figures: bool = False) -> pa.RecordBatch:
        stop = min(stop, len(self))
        first, last = np.searchsorted(self._row_start, [start, stop], "right") - 1
        own_start = np.append(np.maximum(self._row_start[first : last + 1], start), stop) - start
        own = self._figures and RowStatistics(*(column[start:stop].copy() for column in self._figures))
        return self._batch(np.arange(start, stop), owners(own_start) + first, own, only_figures)

    def _batch(self, rows: Ints, which: Ints, own: RowStatistics | None, only_figures: bool = False) -> pa.RecordBatch:
        """`which` is the observation of each row."""
        stations, observations, stated = self._tables.stations, self._tables.observations, self._stated
        component, kind = rows - self._row_start.take(which), observations.kind.take(which)
        observed, reason = observations.values[which, component], self._reason_of.take(which)
        figures = _figures(kind, observed, own, reason >= 0, self._summary) if own else {}
        if only_figures:
            return pa.record_batch(figures)
        sigma = _sigmas(observations, which, component)
        ends = zip(END_COLUMNS, observations.ends.take(which, 0).T, strict=True)
        return pa.record_batch({
            "id": observations.ids.take(which),
            "component": _COMPONENTS.take(np.where(observations.size.take(which) == 3, component, 3)),
            "type": pa.array(list(CODE)).take(kind),
            **{name: station_names(stations, end) for name, end in ends},
            "group": observations.group.take(which),
            "enabled": pa.array(observations.enabled.take(which)),
            "observed": nullable(observed),
            "sigma": sigma,
            "reason": self._reasons.take(pa.array(reason, mask=reason < 0)),
            **figures,
            "stated_sigma": sigma if stated.sigma is observations.sigma else _sigmas(stated, which, component),
        })  # fmt: skip


def observation_table(
    tables: Tables, stated: Observations, figures: RowStatistics | None, summary: Summary,
    flagged: Mapping[int, str],
) -> pa.Table:  # fmt: skip
    return ObservationRows(tables, stated, figures, summary, flagged)()


def _sigmas(observations: Observations, which: Ints, component: Ints) -> pa.Array:
    of_vector = np.sqrt(observations.covariance[which, _DIAGONAL[component]])
    return nullable(np.where(observations.size[which] == 3, of_vector, observations.sigma[which]))


def count_outliers(observations: pa.Table) -> int:
    return int(pc.sum(observations["outlier"], min_count=0).as_py())


def _fails(size_of_w: Floats, chi2: Floats, summary: Summary) -> Flags:
    return (size_of_w > summary.critical_w) | (chi2 > summary.critical_chi2)


def _figures(kind: Ints, observed: Floats, own: RowStatistics, flagged: Flags, summary: Summary) -> dict[str, pa.Array]:
    scale, mdb = summary.precision_scale, own.sigma_bias * DETECTABLE_SHIFT
    if summary.planned:
        nothing = np.full(len(kind), np.nan)
        own = own._replace(residual=nothing, w=nothing, w_local=nothing, chi2=nothing)
    fails = flagged | _fails(abs(own.w), own.chi2, summary)
    adjusted = observed + own.residual / np.where(per_kind("angular"), 3600.0, 1.0)[kind]
    circular = _CIRCULAR[kind] & (observed >= 0)
    adjusted[circular] %= 360
    return {
        "adjusted": nullable(adjusted),
        "residual": nullable(own.residual),
        "sigma_adjusted": nullable(own.sigma_adjusted * scale),
        "sigma_residual": nullable(own.sigma_residual * scale),
        "redundancy": nullable(own.redundancy),
        "w": nullable(own.w),
        "mdb": nullable(mdb),
        "external": nullable(mdb * own.leverage),
        "tau": nullable(own.w / np.sqrt(summary.variance_factor or np.nan)),
        "w_local": nullable(own.w_local),
        "chi2": nullable(own.chi2),
        "outlier": pa.array(fails, mask=np.isnan(own.residual) & ~flagged),
    }
