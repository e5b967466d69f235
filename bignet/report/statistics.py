"""Residual statistics by observation type and by group."""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints
from bignet.network.kinds import KINDS
from bignet.report.subject import Subject, numbers

# The histograms' bins of w. One more at each end takes all that lies beyond.
BIN_WIDTH, BIN_LIMIT = 0.5, 6.0
_BINS = round(2 * BIN_LIMIT / BIN_WIDTH) + 2
_MOST_GROUPS = 200


def residual_statistics(subject: Subject) -> dict[str, Any]:
    """Rows for `all`, `types` and `groups`. What was set aside is counted, and left out of the other figures."""
    labels = pc.dictionary_encode(subject.tables.observations.group.fill_null(""))
    names = labels.dictionary
    columns = subject.in_small_units("residual"), numbers(subject.observations, "redundancy")
    types = _Sums(subject, subject.kind, len(KINDS), *columns)
    groups = _Sums(subject, labels.indices.to_numpy()[subject.owner], len(names), *columns)
    used = np.flatnonzero(groups.count)
    worst = used[np.argsort(-np.nan_to_num(groups.rms_w[used]), kind="stable")[:_MOST_GROUPS]]
    named = sorted(zip(names.take(worst).to_pylist(), worst.tolist(), strict=True))
    return {
        "all": types.bins.sum(0).tolist(),
        "types": [types.row(code, KINDS[code].name) for code in np.flatnonzero(types.count).tolist()],
        "groups": [groups.row(code, name or "(no group)") for name, code in named] if any(dict(named)) else [],
        "group_count": len(used),
    }


class _Sums:
    def __init__(self, subject: Subject, code: Ints, size: int, residual: Floats, redundancy: Floats) -> None:
        def total(chosen: Flags, values: Floats | None = None) -> Any:
            return np.bincount(code[chosen], None if values is None else values[chosen], size)

        def whole(chosen: Flags) -> Any:
            """A baseline counts once, as in the verdict."""
            rows = np.flatnonzero(chosen)
            return np.bincount(code[rows[np.diff(subject.owner[rows], prepend=-1) > 0]], None, size)

        def mean(chosen: Flags, values: Floats) -> Floats:
            count = total(chosen)
            return total(chosen, values) / np.where(count, count, np.nan)

        w, kept = subject.w, ~subject.off & ~subject.aside
        tested, fitted = kept & ~np.isnan(w), kept & ~np.isnan(residual)
        self.count, self.aside = total(~subject.off), whole(subject.aside)
        self.tested, self.outliers = total(tested), whole(kept & subject.outlier)
        self.rms_mm, self.rms_seconds = (
            np.sqrt(mean(fitted & chosen, residual**2)) for chosen in (~subject.angular, subject.angular)
        )
        self.mean_w, self.rms_w = mean(tested, w), np.sqrt(mean(tested, w**2))
        self.redundancy = mean(kept & ~np.isnan(redundancy), redundancy)
        self.largest_w = np.full(size, np.nan)
        np.fmax.at(self.largest_w, code[tested], abs(w[tested]))
        place = np.clip(np.floor((w[tested] + BIN_LIMIT) / BIN_WIDTH) + 1, 0, _BINS - 1).astype(np.int64)
        self.bins = np.bincount(code[tested].astype(np.int64) * _BINS + place, None, size * _BINS).reshape(size, _BINS)

    def row(self, code: int, name: str) -> dict[str, Any]:
        figures = {key: column[code].tolist() for key, column in vars(self).items()}
        return {"name": name} | {key: None if value != value else value for key, value in figures.items()}
