"""The observations table of a result: one row for each scalar component, in input order."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints, in_parallel
from bignet.linalg.indexing import owners, starts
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

_CHUNK = 1 << 16
_COMPONENTS = pa.array([*AXES, ""])
_DIAGONAL = np.array([0, 3, 5])
_CIRCULAR = np.array(
    [kind.name in ("direction", "angle") or kind.name.endswith(("azimuth", "bearing")) for kind in KINDS]
)


def observation_table(
    tables: Tables, stated: Observations, figures: RowStatistics | None, summary: Summary,
    flagged: Mapping[int, str],
) -> pa.Table:  # fmt: skip
    """`tables` have the weights in use. Without `figures` it has only the columns that describe the input."""
    stations, observations = tables.stations, tables.observations
    reasons, reason_of = pa.array(list(flagged.values()), pa.string()), np.full(len(observations), -1, np.int32)
    reason_of[list(flagged)] = np.arange(len(flagged))
    row_start = starts(observations.size)

    def chunk(first: int) -> pa.RecordBatch:
        start = row_start[first : first + _CHUNK + 1]
        own = figures and RowStatistics(*(column[start[0] : start[-1]] for column in figures))
        which = owners(start) + first
        component = np.arange(start[0], start[-1]) - row_start[which]
        kind, vector = observations.kind[which], observations.size[which] == 3
        observed = observations.values[which, component]
        sigma = _sigmas(observations, which, component)
        unchanged = stated.sigma is observations.sigma
        reason = reason_of[which]
        ends = zip(END_COLUMNS, observations.ends[which].T, strict=True)
        return pa.record_batch({
            "id": observations.ids.take(which),
            "component": _COMPONENTS.take(np.where(vector, component, 3)),
            "type": pa.array(list(CODE)).take(kind),
            **{name: station_names(stations, rows) for name, rows in ends},
            "group": observations.group.take(which),
            "enabled": pa.array(observations.enabled[which]),
            "observed": nullable(observed),
            "sigma": sigma,
            "reason": reasons.take(pa.array(reason, mask=reason < 0)) if flagged else pa.nulls(len(which), pa.string()),
            **(_figures(kind, observed, own, reason >= 0, summary) if own else {}),
            "stated_sigma": sigma if unchanged else _sigmas(stated, which, component),
        })  # fmt: skip

    return pa.Table.from_batches(in_parallel(chunk, range(0, max(len(observations), 1), _CHUNK)))


def _sigmas(observations: Observations, which: Ints, component: Ints) -> pa.Array:
    of_vector = np.sqrt(observations.covariance[which, _DIAGONAL[component]])
    return nullable(np.where(observations.size[which] == 3, of_vector, observations.sigma[which]))


def count_outliers(observations: pa.Table) -> int:
    return int(pc.sum(observations["outlier"], min_count=0).as_py())


def _figures(kind: Ints, observed: Floats, own: RowStatistics, flagged: Flags, summary: Summary) -> dict[str, pa.Array]:
    scale, mdb = summary.precision_scale, own.sigma_bias * DETECTABLE_SHIFT
    if summary.planned:
        nothing = np.full(len(kind), np.nan)
        own = own._replace(residual=nothing, w=nothing, w_local=nothing, chi2=nothing)
    fails = flagged | (abs(own.w) > summary.critical_w) | (own.chi2 > summary.critical_chi2)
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
