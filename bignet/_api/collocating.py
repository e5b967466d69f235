"""Turning values at stations into a field."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._api.solution import Solution, load
from bignet._errors import bad_input
from bignet._notices import gathering
from bignet.formats.samples import read_samples
from bignet.options.kinds import PathLike
from bignet.quality.fields import FieldOptions, Samples, estimate_fields
from bignet.results.shifts import station_shifts


@dataclass(frozen=True, eq=False)
class Field:
    """The filtered values at the `stations`, the field at the `places` if any were asked for, and what was fitted."""

    stations: pa.Table
    places: pa.Table | None
    summary: dict[str, Any]


def collocate(
    values: Any,
    *,
    since: Solution | PathLike | None = None,
    columns: Sequence[str] = (),
    at: Any = None,
    grid: float | None = None,
    model: str = "wendland",
    trend: int | None = 1,
    length_m: float | None = None,
    signal_sd: float | None = None,
    noise_sd: float | None = None,
    encoding: str | None = None,
) -> Field:
    """`bignet.collocate(later, since=earlier, grid=0.1).places` is the field of shifts between two results.

    `values` is a result, or a table or its file, whose `columns` (by default `value`) are collocated each on its own.
    `at` is a table of places; `grid` is a step in degrees, or in metres on a plane. Whichever of `length_m`,
    `signal_sd` and `noise_sd` is not given is fitted to the empirical covariance. Raises `InputError`.
    """
    if at is not None and grid is not None:
        raise bad_input("at and grid", "give one of the two")
    if signal_sd is not None and not 0 < signal_sd < np.inf:
        raise bad_input("signal sd", f"must be positive, not {signal_sd}")
    if noise_sd is not None and not 0 <= noise_sd < np.inf:
        raise bad_input("noise sd", f"must not be negative, but is {noise_sd}")
    with gathering() as notices:
        samples = _samples(_path(values), since, [columns] if isinstance(columns, str) else columns, encoding)
        places = None if grid is None else samples.sites.grid(grid)
        if at is not None:
            places = read_samples(_path(at), "at", (), encoding).sites
        options = FieldOptions(model, trend, length_m, signal_sd, noise_sd)
        at_stations, at_places, summary = estimate_fields(samples, places, options)
    return Field(at_stations, at_places, summary | {"warnings": list(notices.warnings)})


def _path(given: Any) -> Any:
    return Path(given) if isinstance(given, str | os.PathLike) else given


def _samples(values: Any, since: Solution | PathLike | None, columns: Sequence[str], encoding: str | None) -> Samples:
    if since is None and not isinstance(values, Solution) and not (isinstance(values, Path) and values.is_dir()):
        return read_samples(values, "values", columns or ["value"], encoding)
    if not isinstance(values, Solution | Path):
        raise bad_input("since", "applies only where the values are a result")
    later = values if isinstance(values, Solution) else load(values)
    earlier = since if since is None or isinstance(since, Solution) else load(since)
    source = str(values) if isinstance(values, Path) else "values"
    samples = station_shifts(later._result, earlier._result if earlier else None, source)
    if missing := [name for name in columns if name not in samples.values]:
        raise bad_input(source, f"has no {missing[0]!r}, only {', '.join(samples.values)}")
    return samples._replace(values={name: samples.values[name] for name in columns or samples.values})
