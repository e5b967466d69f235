"""Grid distances and bearings are adjusted as they would be on the plane of the grid."""

import itertools

import numpy as np
import pytest
from scipy.optimize import least_squares

import bignet
from tests.support.networks import columns, table
from tests.support.surveying import US_FOOT, refusal

OFFSETS = np.array([[0, 0], [4200, 600], [4800, 4500], [500, 5100]], float)
LINES = list(itertools.combinations(range(4), 2))


def measured(points):
    east, north = np.transpose([points[j] - points[i] for i, j in LINES])
    return np.hypot(east, north), np.degrees(np.arctan2(east, north)) % 360


def survey():
    rng, (distance, bearing) = np.random.default_rng(0), measured(OFFSETS)
    values = distance + rng.normal(0, 0.005, 6), bearing + rng.normal(0, 1, 6) / 3600
    rows = [
        {"type": kind, "from": str(i), "to": str(j), "value": value, "sigma": sigma}
        for kind, own, sigma in zip(("grid_distance", "grid_bearing"), values, (0.005, 1), strict=True)
        for (i, j), value in zip(LINES, own, strict=True)
    ]
    return values, rows


@pytest.mark.parametrize(
    ("crs", "origin", "unit"),
    [
        ("EPSG:25832", (730000, 5538000), 1),  # 2.5° from true north
        ("EPSG:2232", (3140000, 1700000), US_FOOT),
        ("EPSG:31467", (3600000, 5538000), 1),  # its northing comes first
        ("EPSG:27572", (700000, 2300000), 1),  # in gons from Paris
        ("EPSG:2053", (-50000, 2900000), -1),  # westing and southing
        ("local", (0, 0), 1),
    ],
)
def test_they_match_a_plane_adjustment(crs, origin, unit):
    (distance, bearing), rows = survey()

    def misfits(x):
        lengths, angles = measured(OFFSETS + np.r_[0, 0, x].reshape(4, 2))
        return np.r_[(lengths - distance) / 0.005, (angles - bearing) * 3600]

    fit = least_squares(misfits, np.zeros(6), "3-point", diff_step=1e-3)
    held = {"id": "0", "easting": origin[0], "northing": origin[1], "orthometric_height": 1500, "fix": "en"}
    network = bignet.from_tables(table([held, *({"id": name} for name in "123")]), table(rows), crs=crs)
    solution = bignet.adjust(network)
    found = columns(solution.stations, *("xy" if crs == "local" else ("easting", "northing")))
    np.testing.assert_allclose((found - origin) * unit, OFFSETS + np.r_[0, 0, fit.x].reshape(4, 2), atol=1e-5, rtol=0)
    assert solution.summary["vtpv"] == pytest.approx(2 * fit.cost, rel=1e-4)


def test_the_projection_reaches_blocks_and_updates_and_is_never_assumed(tmp_path, scheduler):
    rows, points = survey()[1], OFFSETS + np.array([730000, 5538000])
    stations = table(
        [{"id": str(k), "easting": x, "northing": y, "fix": "en" * (k < 2)} for k, (x, y) in enumerate(points)]
    )
    whole = bignet.from_tables(stations, table(rows), crs="EPSG:25832")
    vtpv = bignet.adjust(whole).summary["vtpv"]
    whole.save(tmp_path / "network")
    assert bignet.adjust(tmp_path / "network", blocks=2, scheduler=scheduler).summary["vtpv"] == pytest.approx(vtpv)
    bignet.adjust(bignet.from_tables(stations, table(rows[:-1]), crs="EPSG:25832")).save(tmp_path / "result")
    first = bignet.load(tmp_path / "result")
    assert first.update(bignet.from_tables(None, table(rows[-1:]))).summary["vtpv"] == pytest.approx(vtpv)
    with pytest.raises(bignet.InputError, match="must be on the projection"):
        first.update(bignet.from_tables(None, table(rows[-1:]), crs="EPSG:25833"))
    assert "--crs local" in refusal(bignet.from_tables(whole.stations, table(rows)))
