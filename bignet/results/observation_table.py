"""The observations table of a result: one row for each scalar component, in input order."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints, in_parallel, over_ranges
from bignet.linalg.indexing import owners, spans, starts
from bignet.network.arrow import station_names
from bignet.network.kinds import AXES, CODE, END_COLUMNS, KINDS, per_kind
from bignet.network.tables import Observations, Tables, nullable
from bignet.quality.residuals import RowStatistics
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
        self._row_start = starts(tables.observations.size)
        self._flagged = np.fromiter(flagged, np.int64)

    def __len__(self) -> int:
        return int(self._row_start[-1])

    def __call__(self) -> pa.Table:
        """The whole table."""
        firsts = range(0, max(len(self), 1), _CHUNK)
        return pa.Table.from_batches(in_parallel(lambda first: self._chunk(first, first + _CHUNK), firsts))

    def slice(self, offset: int, length: int) -> pa.Table:
        stop = min(offset + length, len(self))
        return pa.Table.from_batches(self._chunk(at, min(at + _CHUNK, stop)) for at in range(offset, stop, _CHUNK))

    def notable(self) -> pa.Table:
        """The outliers, and at least the rows with the largest |w|."""
        figures, summary = self._figures, self._summary
        assert figures is not None

        def notable_among(start: int, stop: int) -> Ints:
            w, chi2 = np.nan_to_num(abs(figures.w[start:stop]), nan=-1.0), figures.chi2[start:stop]
            least = np.partition(w, -WORST)[-WORST] if len(w) > WORST else 0.0
            tied = np.flatnonzero(w == least)[:WORST]
            return start + np.r_[tied, np.flatnonzero((w > least) | _fails(w, chi2, summary))]

        flagged = spans(self._row_start[self._flagged], self._tables.observations.size[self._flagged])
        rows = np.unique(np.concatenate([flagged, *over_ranges(len(self), notable_among)]))
        which = np.searchsorted(self._row_start, rows, "right") - 1
        return pa.Table.from_batches([self._batch(rows, which, RowStatistics(*(each[rows] for each in figures)))])

    def _chunk(self, start: int, stop: int) -> pa.RecordBatch:
        stop = min(stop, len(self))
        first, last = np.searchsorted(self._row_start, [start, stop], "right") - 1
        own_start = np.append(np.maximum(self._row_start[first : last + 1], start), stop) - start
        own = self._figures and RowStatistics(*(column[start:stop].copy() for column in self._figures))
        return self._batch(np.arange(start, stop), owners(own_start) + first, own)

    def _batch(self, rows: Ints, which: Ints, own: RowStatistics | None) -> pa.RecordBatch:
        """`which` is the observation of each row."""
        stations, observations, stated = self._tables.stations, self._tables.observations, self._stated
        component, kind = rows - self._row_start.take(which), observations.kind.take(which)
        observed = observations.values[which, component]
        sigma = _sigmas(observations, which, component)
        reason = self._reason_of.take(which)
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
            **(_figures(kind, observed, own, reason >= 0, self._summary) if own else {}),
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
