"""Values at stations as a continuous field, by collocation."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from bignet._errors import bad_input, some
from bignet._jit import Flags, Floats
from bignet._notices import warn
from bignet.estimation import (
    Covariance,
    IndefiniteError,
    UndeterminedError,
    collocate,
    empirical_covariance,
    fit_covariance,
    refine_covariance,
)
from bignet.estimation._collocation import MOST_DENSE_POINTS
from bignet.estimation._covariance import COMPACT, neighbours
from bignet.estimation._trend import Trend
from bignet.geodesy.angles import wrap
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.network.tables import nullable
from bignet.quality.significance import critical_w

_MOST_NODES = 20_000_000
_AFFORDABLE_COVARIANCES = 12_000_000


@dataclass(frozen=True, eq=False)
class Sites:
    """Places by latitude and longitude in degrees, or by x and y if there is no ellipsoid."""

    source: str
    ids: pa.Array | None
    coordinates: Floats
    ellipsoid: Ellipsoid | None

    def points(self) -> Floats:
        """On the ellipsoid's surface. Covariance functions of the chord are definite, unlike those of the arc."""
        if self.ellipsoid is None:
            return self.coordinates
        return self.ellipsoid.to_cartesian(np.c_[np.radians(self.coordinates), np.zeros(len(self.coordinates))])

    def columns(self) -> dict[str, Any]:
        names = ("x", "y") if self.ellipsoid is None else ("lat", "lon")
        return ({} if self.ids is None else {"id": self.ids}) | dict(zip(names, self.coordinates.T, strict=True))

    def grid(self, step: float) -> "Sites":
        """Nodes at whole multiples of the step, which cover these sites."""
        if not 0 < step < np.inf:
            raise bad_input("grid", f"must be a positive step, not {step}")
        own = self.coordinates.copy()
        if self.ellipsoid:  # so that a network across the antimeridian stays in one piece
            own[:, 1] = own[0, 1] + wrap(own[:, 1] - own[0, 1], 360)
        low, high = np.floor(own.min(0) / step), np.ceil(own.max(0) / step)
        unit = "degrees" if self.ellipsoid else "metres"
        if (count := np.prod(high - low + 1)) > _MOST_NODES or (self.ellipsoid and step > 30):
            raise bad_input("grid", f"a step of {step:g} {unit} does not suit these stations: {count:,.0f} nodes")
        nodes = np.meshgrid(*(np.arange(a, b + 1) * step for a, b in zip(low, high, strict=True)), indexing="ij")
        coordinates = np.reshape(nodes, (2, -1)).T.round(12)
        return Sites(
            "grid", None, coordinates[abs(coordinates[:, 0]) <= 90] if self.ellipsoid else coordinates, self.ellipsoid
        )


class Samples(NamedTuple):
    sites: Sites
    values: dict[str, Floats]  # NaN where a station has none
    sigmas: dict[str, Floats]


class FieldOptions(NamedTuple):
    model: str
    trend: int | None
    length: float | None
    signal_sd: float | None
    noise_sd: float | None


def estimate_fields(
    samples: Samples, places: Sites | None, options: FieldOptions
) -> tuple[pa.Table, pa.Table | None, dict[str, Any]]:
    """The filtered values at the stations, the field at the places, and a summary. Components are independent."""
    if places and (places.ellipsoid is None) != (samples.sites.ellipsoid is None):
        wanted = "lat, lon" if samples.sites.ellipsoid else "plane x, y"
        raise bad_input(places.source, f"must have {wanted} coordinates, as the values do")
    stations, field = samples.sites.columns(), places.columns() if places else {}
    summary: dict[str, Any] = {"components": {}}
    for name in samples.values:
        at_stations, at_places, summary["components"][name] = _component(samples, name, places, options)
        for table, found in ((stations, at_stations), (field, at_places)):
            if clash := sorted(set(table) & set(found)):
                raise bad_input(
                    samples.sites.source, f"rename the column {name!r}: the result has its own {clash[0]!r}"
                )
            table |= found
    return pa.table(stations), pa.table(field) if places else None, summary


def _component(
    samples: Samples, name: str, places: Sites | None, options: FieldOptions
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    sites, observed = samples.sites, samples.values[name]
    used, everywhere = np.flatnonzero(~np.isnan(observed)), sites.points()
    if not len(used):
        raise bad_input(sites.source, f"no station has a value of {name}")
    points, values, flat = everywhere[used], observed[used], _horizontal_axes(sites, everywhere[used])
    trend = Trend(options.trend, points @ flat)
    noise: Any = samples.sigmas[name][used] ** 2 if name in samples.sigmas else None
    noise = noise if options.noise_sd is None else options.noise_sd**2
    covariance, noise = _covariance(name, points, values, trend.design, noise, options)
    try:
        found = collocate(points, values, covariance, noise, trend=trend.design)
    except IndefiniteError as error:
        names = some(sites.ids.take(used[list(error.rows)]).to_pylist() if sites.ids else [])
        raise bad_input(sites.source, f"{name} needs more noise, as these stations are too close: {names}") from error
    except UndeterminedError as error:
        cause = f"the stations of {name} are too few, or too nearly in line, for a trend of degree {options.trend}"
        raise bad_input(sites.source, cause) from error

    def predicted(where: Floats) -> dict[str, Floats]:
        prediction = found.predict(where, trend=trend.at(where @ flat, None))
        assert prediction.sd is not None
        return {name: prediction.values, f"sd_{name}": prediction.sd}

    difference, sd = found.leave_one_out()
    w = np.full(len(observed), np.nan)
    w[used] = difference / sd
    critical, tested = critical_w(len(used)), difference[~np.isnan(difference)]
    if len(tested) and np.linalg.norm(tested) > 0.97 * _trend_misfit(trend.basis(), values, ~np.isnan(difference)):
        warn(
            "no_signal",
            f"There is almost no signal in {name}: its trend alone predicts a left-out station as well. The data "
            "cannot tell signal from noise.",
        )
    at_stations = predicted(everywhere) | {f"observed_{name}": nullable(observed), f"w_{name}": nullable(w)}
    return at_stations, predicted(places.points()) if places else {}, {
        "stations": len(used),
        "model": covariance.model,
        "length": covariance.length,
        "signal_sd": covariance.variance**0.5,
        "noise_sd": float(np.mean(noise) ** 0.5),
        "trend": found.parameters.tolist(),
        "unit_weight_error": found.unit_weight_error,
        "leave_one_out_rms": float(np.sqrt(np.mean(tested**2))) if len(tested) else None,
        "critical_w": critical,
        "outliers": int((abs(w) > critical).sum()),
    }  # fmt: skip


def _trend_misfit(basis: Floats, values: Floats, tested: Flags) -> float:
    """The norm of the leave-one-out differences of an unweighted trend."""
    return float(np.linalg.norm((values - basis @ (basis.T @ values))[tested] / (1 - (basis[tested] ** 2).sum(1))))


def _horizontal_axes(sites: Sites, points: Floats) -> Floats:
    """As columns: east and north at the centroid, or x and y."""
    if sites.ellipsoid is None:
        return np.eye(2)
    x, y, z = points.mean(0)[:, None]
    return sites.ellipsoid.local_frames(np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x))[0, :2].T


def _covariance(
    name: str, points: Floats, values: Floats, trend: Floats, noise: Any, options: FieldOptions
) -> tuple[Covariance, Any]:
    variance = None if options.signal_sd is None else options.signal_sd**2
    if variance is not None and options.length is not None and noise is not None:
        return Covariance(options.model, variance, options.length), noise
    if not np.ptp(values):
        raise bad_input(name, f"is {values[0]:g} at every station, so no covariance can be fitted; leave it out")
    empirical = empirical_covariance(points, values, trend=trend)
    given = {"variance": variance, "length": options.length, "noise": None if noise is None else float(np.mean(noise))}
    covariance, fitted_noise = fit_covariance(empirical, options.model, **given)
    hold, noise = [term for term in given if given[term] is not None], fitted_noise if noise is None else noise
    covariance, noise = refine_covariance(points, values, covariance, noise, trend=trend, hold=hold)
    if options.length is None and (length := _affordable_length(covariance, points)) < covariance.length:
        warn(
            "length_cut",
            f"The correlation length of {name} is cut from {covariance.length:,.0f} m to {length:,.0f} m to keep the "
            "problem sparse, so the field falls back to its trend sooner in gaps. Give a length to override that.",
        )
        shorter = replace(covariance, length=length)
        return refine_covariance(points, values, shorter, noise, trend=trend, hold=[*hold, "length"])
    return covariance, noise


def _affordable_length(covariance: Covariance, points: Floats) -> float:
    if covariance.model in COMPACT and len(points) > MOST_DENSE_POINTS:
        tree, most = KDTree(points), max(_AFFORDABLE_COVARIANCES / len(points), 30)
        while neighbours(tree, covariance.support) > most and covariance.length > 1e-3:
            covariance = replace(covariance, length=0.85 * covariance.length)
    return covariance.length
