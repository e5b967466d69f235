"""Observing the made-up country, with noise that follows the stated covariances."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input
from bignet._jit import Floats, Ints
from bignet._progress import metered
from bignet.geodesy.ellipsoid import GRS80, MEAN_RADIUS_M
from bignet.simulation.country import drape, ground_velocities, plan, settle

_REFRACTION = 0.13
_SESSION_CORRELATION = 0.5  # of two baselines that share a receiver


def simulate_tables(
    count: int, seed: int, centre: tuple[float, float], gnss_only: bool, epochs: Sequence[float] = ()
) -> dict[str, pa.Table]:
    """The stations, observations, covariances and truth of a network.

    With `epochs` the ground moves, and every line is observed at each. Coordinates are those at the first.
    """
    if count < 4:
        raise bad_input("stations", "a simulated network needs at least 4")
    if seed < 0 or not (abs(centre[0]) <= 90 and abs(centre[1]) <= 360):
        raise bad_input("simulate", "the seed must not be negative, and the centre is a latitude and a longitude")
    rng = np.random.default_rng(seed)
    country = settle(count, rng)
    baselines, sights = plan(country, gnss_only, rng)
    survey = _Survey(*drape(country.plane, centre), rng)
    sessions = 0 if gnss_only else len(country.reference)
    velocity = ground_velocities(country.plane)
    campaigns: list[pa.Table] = []
    covariances = []
    dates: list[float | None] = [*epochs] or [None]
    for number, epoch in enumerate(metered(dates, len(dates)), 1):
        then = survey if epoch is None else survey.displaced(velocity * (epoch - epochs[0]))
        vectors, between = then.baselines(baselines, sessions, sum(map(len, campaigns)))
        campaign = pa.concat_tables([vectors, *then.ground(sights, str(number))], promote_options="default")
        campaigns.append(
            campaign if epoch is None else campaign.append_column("epoch", pa.repeat(epoch, len(campaign)))
        )
        covariances.append(between)
    observations = pa.concat_tables(campaigns)
    held = np.arange(count) < max(2, len(country.reference) // 8)
    start = GRS80.to_geodetic(survey.xyz + rng.normal(0, 0.25, (count, 3)) * ~held[:, None]) / GRS80.table_unit
    true_motion = dict(zip(("ve", "vn", "vu"), velocity.T, strict=True)) if epochs else {}
    given_motion = {name: pa.array(own, mask=~held) for name, own in true_motion.items()}
    given_motion |= {"epoch": pa.repeat(epochs[0], count)} if epochs else {}
    return {
        "stations": pa.table({
            "id": survey.ids,
            **dict(zip(("lat", "lon", "h"), start.T, strict=True)),
            "fix": np.where(held, "enu", ""),
            **dict(zip(("geoid", "xi", "eta"), survey.geoid.T, strict=True)),
            **given_motion,
        }),
        "observations": observations.add_column(0, "id", _numbered("m", np.arange(len(observations)))),
        "covariances": pa.concat_tables(covariances),
        "truth": pa.table({"id": survey.ids, **dict(zip("xyz", survey.xyz.T, strict=True)), **true_motion}),
    }  # fmt: skip


def _numbered(prefix: str, numbers: Ints) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers + 1).cast(pa.string()), "")


class _Survey:
    def __init__(self, geodetic: Floats, geoid: Floats, rng: np.random.Generator) -> None:
        self.geodetic, self.geoid, self.rng = geodetic, geoid, rng
        self.ids = _numbered("P", np.arange(len(geodetic)))
        self.xyz = GRS80.to_cartesian(geodetic)
        (latitude, longitude, _), (xi, eta) = geodetic.T, np.radians(geoid[:, 1:].T / 3600)
        self.horizon = GRS80.local_frames(latitude + xi, longitude + eta / np.cos(latitude))

    def displaced(self, local: Floats) -> "_Survey":
        """With each mark moved east, north and up."""
        axes = GRS80.local_frames(*self.geodetic.T[:2])
        return _Survey(GRS80.to_geodetic(self.xyz + np.einsum("ni,nij->nj", local, axes)), self.geoid, self.rng)

    def _rows(self, kind: str, group: str, pairs: Ints, **columns: Any) -> pa.Table:
        ends = {"from": self.ids.take(pairs[:, 0]), "to": self.ids.take(pairs[:, 1])}
        return pa.table({"type": pa.repeat(kind, len(pairs)), **ends, "group": pa.repeat(group, len(pairs)), **columns})

    def baselines(self, pairs: Ints, sessions: int, earlier: int) -> tuple[pa.Table, pa.Table]:
        """Up to `sessions` couples of successive baselines from one station are correlated.

        `earlier` is the number of observations before these.
        """
        vector = self.xyz[pairs[:, 1]] - self.xyz[pairs[:, 0]]
        sigma = np.outer(0.0025 + 4e-7 * np.linalg.norm(vector, axis=1), [1.0, 1.3, 2.8])
        root = (self.horizon[pairs[:, 0]] * sigma[:, :, None]).transpose(0, 2, 1)
        even = np.arange(0, len(pairs) - 1, 2)
        first = even[pairs[even, 0] == pairs[even + 1, 0]][:sessions]
        draw = self.rng.standard_normal(vector.shape)
        draw[first + 1] = _SESSION_CORRELATION * draw[first] + np.sqrt(1 - _SESSION_CORRELATION**2) * draw[first + 1]
        observed, own = vector + (root @ draw[:, :, None])[:, :, 0], root @ root.transpose(0, 2, 1)
        columns = {f"d{axis}": observed[:, k] for k, axis in enumerate("xyz")}
        columns |= {f"c{'xyz'[i]}{'xyz'[j]}": own[:, i, j] for i, j in zip(*np.triu_indices(3), strict=True)}
        between = _SESSION_CORRELATION * root[first] @ root[first + 1].transpose(0, 2, 1)
        couple, i, j = np.indices(between.shape).reshape(3, -1)
        covariances = pa.table({
            "first": _numbered("m", earlier + first[couple]),
            "first_component": pa.array(list("xyz")).take(i),
            "second": _numbered("m", earlier + first[couple] + 1),
            "second_component": pa.array(list("xyz")).take(j),
            "covariance": between.ravel(),
        })  # fmt: skip
        return self._rows("gnss", "gnss", pairs, **columns), covariances

    def ground(self, lines: Ints, label: str) -> list[pa.Table]:
        """Directions from both ends of each line, a distance from one, and a zenith angle or levelling."""
        pairs = np.r_[lines, lines[:, ::-1]]
        at, to = pairs.T
        tripod = np.round(self.rng.uniform(1.3, 1.8, len(self.xyz)), 3)
        top = self.xyz + tripod[:, None] * self.horizon[:, 2]
        east, north, up = (self.horizon[at] @ (top[to] - top[at])[:, :, None])[:, :, 0].T
        flat = np.hypot(east, north)
        heights = {"hi": tripod[at], "ht": tripod[to]}
        orthometric = self.geodetic[:, 2] - self.geoid[:, 0]
        forward, levelled = np.arange(len(pairs)) < len(lines), self.rng.random(len(pairs)) < 0.45

        def rows(kind: str, group: str, chosen: Any, true: Floats, sigma: Any, **more: Any) -> pa.Table:
            angular, sigma = kind in ("direction", "zenith"), np.broadcast_to(sigma, true.shape)
            value = true + self.rng.normal(0, sigma) / (3600 if angular else 1)
            table = self._rows(kind, group, pairs, value=value % 360 if angular else value, sigma=sigma.copy(), **more)
            return table.filter(chosen)

        bearing = np.degrees(np.arctan2(east, north)) - self.rng.uniform(0, 360, len(self.xyz))[at]
        zenith = np.degrees(np.pi / 2 - np.arctan2(up, flat) - _REFRACTION * flat / (2 * MEAN_RADIUS_M))
        slope, refraction = np.hypot(flat, up), np.full(len(pairs), _REFRACTION)
        several = np.bincount(at, minlength=len(self.xyz))[at] > 1
        return [
            rows("direction", "directions", several, bearing, 1.5, set=pa.repeat(label, len(pairs)), **heights),
            rows("slope_distance", "distances", forward, slope, np.round(0.0015 + 2e-6 * slope, 4), **heights),
            rows("zenith", "zeniths", forward & ~levelled, zenith, 3.0, refraction=refraction, **heights),
            rows("level", "levelling", forward & levelled, orthometric[to] - orthometric[at],
                 np.round(0.0003 + 0.002 * np.sqrt(flat / 1000), 4)),
        ]  # fmt: skip
