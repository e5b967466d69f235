"""Grid coordinates, orthometric heights and descriptions in the result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import Transformer

import bignet
from tests.support.networks import Survey, columns, table

NEW = ("easting", "northing", "orthometric_height", "geoid")
LOOP = [
    {"type": "level", "from": start, "to": end, "value": value, "sigma": 0.001}
    for start, end, value in (("BM1", "A", 1.0), ("A", "B", 1.0), ("B", "BM1", -2.001))
]
BY_HAND = [100, 101 + 1 / 3000, 102 + 2 / 3000]  # the misclosure of 1 mm, shared equally
HELD, NOTHING = {"orthometric_height": 100.0, "fix": "u"}, [np.nan] * 3


def levelled(*stations, more=(), **options):
    rows = [{"id": name} | row for name, row in zip(("BM1", "A", "B"), stations, strict=True)]
    return bignet.adjust(bignet.from_tables(table(rows), table([*LOOP, *more])), **options)


@pytest.mark.parametrize(
    ("stations", "expected"),
    [
        ([HELD | {"geoid": 47.2}, {"geoid": 47.25}, {"geoid": 47.31}], BY_HAND),
        ([HELD, {}, {}], BY_HAND),
        ([HELD | {"geoid": 47.2}, {}, {}], BY_HAND),
        ([{"h": 147.2, "fix": "u"}, {}, {}], NOTHING),
        ([{"h": 147.2, "fix": "u"}, {"orthometric_height": 101.0}, {}], NOTHING),  # only a starting value
    ],
)
def test_a_benchmark_comes_back_at_its_height(stations, expected):
    found = levelled(*stations).stations
    assert_allclose(columns(found, "orthometric_height"), expected, rtol=0, atol=1e-7)
    assert found["geoid"].to_pylist() == [row.get("geoid") for row in stations]
    assert found["easting"].null_count == found["description"].null_count == 3


def test_an_observed_height_or_a_free_datum_is_orthometric_too():
    height = {"type": "height", "from": "BM1", "value": 100.0, "sigma": 0.001}
    assert_allclose(columns(levelled({}, {}, {}, more=[height]).stations, "orthometric_height"), BY_HAND, rtol=1e-9)
    free = levelled(*({"orthometric_height": value} for value in BY_HAND), free=True)
    assert_allclose(columns(free.stations, "orthometric_height"), BY_HAND, rtol=1e-9)


def test_the_zero_that_a_prior_assumed_is_no_geoid(tmp_path):
    levelled({"h": 147.2, "fix": "u"}, {}, {}).export(tmp_path / "prior.parquet")
    found = bignet.adjust(None, priors=tmp_path / "prior.parquet").stations
    assert found["orthometric_height"].null_count == found["geoid"].null_count == 3


def test_quick_updates_and_blocks_give_the_same_columns(scheduler):
    rows = Survey(3, 8, (39.7, -105.0)).observe_all("gnss", "level").rows()
    stations = table([row | {"description": f"pin {row['id']}"} for row in rows.stations])
    whole = bignet.from_tables(stations, table(rows.observations), crs="EPSG:2232")
    fresh = bignet.adjust(whole)
    found = fresh.stations
    feet = Transformer.from_crs(4269, 2232).transform(found["lat"].to_pylist(), found["lon"].to_pylist())
    geoid = columns(stations, "geoid")
    assert_allclose(columns(found, *NEW).T, [*feet, columns(found, "h") - geoid, geoid], rtol=0, atol=1e-7)

    earlier = bignet.adjust(bignet.from_tables(stations, table(rows.observations[:-3]), crs="EPSG:2232"))
    quick = earlier.update(bignet.from_tables(None, table(rows.observations[-3:])), quick=True)
    for other in (fresh, quick, bignet.adjust(whole, blocks=2, scheduler=scheduler)):
        assert_allclose(columns(other.stations, *NEW), columns(found, *NEW), rtol=0, atol=1e-5)
        assert other.stations["description"].to_pylist() == stations["description"].to_pylist()


def test_a_projection_that_proj_cannot_compute_costs_only_the_grid():
    rows = Survey(1, 3, (64.5, -20.0)).observe_all("gnss").rows()
    solution = bignet.adjust(bignet.from_tables(*map(table, rows), crs="EPSG:3052"))
    assert solution.stations["easting"].null_count == 3
    assert "no_grid" in [notice.kind for notice in solution.notices]
