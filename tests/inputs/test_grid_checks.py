"""Grids that are no geoid, or have gaps, and heights that have no geoid at all."""

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import bignet
from bignet.geodesy.ellipsoid import GRS80
from bignet.geodesy.grids import interpolate
from tests.inputs.test_geoid import LEVEL, levelled
from tests.support import grids
from tests.support.cases import CASES, adjusted, edited, figures, said
from tests.support.networks import Survey, table

NET = "net.stn", "net.msr"
WRITERS = {
    "a.gsb": lambda path, function: grids.write_ntv2(path, [(function, grids.SOUTH, grids.WEST, grids.STEP)]),
    "a.gtx": grids.write_gtx,
    "a.tif": grids.write_geotiff,
    "declared.tif": lambda path, function: grids.write_geotiff(path, function, {42113: "-999"}),
}


def test_a_grid_of_datum_shifts_is_refused(tmp_path):
    with pytest.raises(bignet.InputError, match="datum shifts, from GDA94 to GDA2020"):
        adjusted("ntv2-shift-grid", *NET, geoid=CASES / "ntv2-shift-grid" / "shift.gsb")
    axes = 6377397.155, 6356078.963, 6378137.0, 6356752.314
    with pytest.raises(bignet.InputError, match="datum shifts, from OLD to NEW"):
        bignet.from_tables(*levelled(), geoid=grids.write_ntv2(tmp_path / "a.gsb", systems=("OLD", "NEW"), axes=axes))
    for kind in ("HORIZONTAL_OFFSET", "VERTICAL_OFFSET_VERTICAL_TO_VERTICAL"):
        texts = {42112: f'<GDALMetadata><Item name="TYPE">{kind}</Item></GDALMetadata>'}
        with pytest.raises(bignet.InputError, match=f"of the type {kind}, and not a geoid"):
            bignet.from_tables(*levelled(), geoid=grids.write_geotiff(tmp_path / f"{kind}.tif", texts=texts))


@pytest.mark.parametrize(("systems", "doubtful"), [(("GDA94", "AHD_1971"), False), (("OLD", "NEW"), True)])
def test_a_header_that_names_no_height_system_is_reported(tmp_path, systems, doubtful):
    network = bignet.from_tables(*levelled(), geoid=grids.write_ntv2(tmp_path / "a.gsb", systems=systems))
    assert bool(said(network, "doubtful_geoid")) == doubtful


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("marker", [-999, -88.8888, 9999, -32768, 0, 200, np.nan])
def test_a_gap_is_never_blended_into_a_height(tmp_path, name, marker):
    def holed(lat, lon):
        return np.where(np.hypot(lat - 48, lon - 11) < 0.01, marker, grids.tilted(lat, lon))

    lat = np.array([48.049, 47.951, 48.001, 48.0505, 48.07, 47.93])  # three in its cells, and three just beyond
    lon = np.array([11.049, 11.049, 10.999, 11.02, 11.02, 10.98])
    found = interpolate(WRITERS[name](tmp_path / name, holed), GRS80, lat, lon)
    assert np.isnan(found[:3]).all()
    assert_allclose(found[3:, 0], grids.tilted(lat, lon)[3:], rtol=0, atol=1e-5)
    assert_allclose(found[3:, 1:], np.tile(found[-1, 1:], (3, 1)), rtol=0, atol=0.05)


@pytest.mark.parametrize("name", WRITERS)
def test_an_area_of_zeros_beside_a_low_geoid_is_noticed(tmp_path, name):
    path = WRITERS[name](tmp_path / name, lambda lat, lon: np.where(lat > 48.01, 0, grids.tilted(lat, lon) - 40))
    assert np.isnan(interpolate(path, GRS80, np.array([48.02]), np.array([11.02]))).all()
    stations = {"id": ["A", "B"], "lat": [47.8, 48.3], "lon": [11.0, 11.0], "h": [0.0, 0.0]}
    assert "zero at 1 station" in said(bignet.from_tables(pa.table(stations), None, geoid=path), "doubtful_geoid")


def test_a_gap_in_a_dna_geoid_file_is_a_fault(tmp_path):
    path = edited(tmp_path / "geoid", "dna-height-no-geoid/geoid", "values.geo", ("  25.000", "-999.000"))
    with pytest.raises(bignet.InputError, match="'QUOL' has no geoid height"):
        adjusted("dna-height-no-geoid", *NET, geoid=path)


def test_an_orthometric_observation_without_a_geoid_is_reported():
    assert "1 station with height observations" in said(adjusted("dna-height-no-geoid", *NET), "no_geoid")
    solution = adjusted("dna-height-no-geoid", *NET, geoid=CASES / "dna-height-no-geoid" / "geoid" / "values.geo")
    assert (figures(solution, "QUOL", "h"), said(solution, "no_geoid")) == (pytest.approx([310], abs=1e-3), "")


def test_levelling_is_reported_beside_gnss_but_not_alone():
    rows = Survey(1, 3, deflected=False).observe_all("gnss", "level").rows()
    stations = [
        {key: value for key, value in row.items() if key not in ("geoid", "xi", "eta")} for row in rows.stations
    ]
    assert "with level observations" in said(rows._replace(stations=stations).adjust(), "no_geoid")
    alone = bignet.from_tables(table([{"id": "A", "h": 1.0, "fix": "u"}, {"id": "B"}]), table([LEVEL]))
    assert not said(bignet.adjust(alone), "no_geoid")
