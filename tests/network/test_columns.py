"""Velocities, section lengths and epochs are read, joined and written back."""

import numpy as np
import pytest

import bignet
from bignet.formats.folder import read_parts
from bignet.geodesy.crs import System
from bignet.network.arrow import to_arrow
from bignet.network.combine import combine
from bignet.network.faults import Faults
from bignet.options.reading import Reading


def folder(path, stations, observations="type,from,to,value,sigma\n"):
    path.mkdir()
    (path / "stations.csv").write_text(stations)
    (path / "observations.csv").write_text(observations)
    return path


def tables(*paths):
    faults = Faults()
    found = combine(read_parts(paths, faults, Reading(), None, System()), faults)
    faults.raise_any()
    return found


def test_velocity_length_and_epoch_come_back(tmp_path):
    read = tables(
        folder(
            tmp_path / "a",
            "id,h,ve (mm/yr),vn,vu\nA,1,12,0.02,-3 mm/a\nB,2,,,\n",
            "type,from,to,value,sigma,length (km),epoch\nlevel,A,B,1,0.01,1.5,2001.5\nzenith,A,B,90,1,,2020-01-01\n",
        )
    )
    np.testing.assert_allclose(read.stations.velocity, [[0.012, 0.02, -0.003], [np.nan] * 3])
    back = to_arrow(read)
    assert back["stations"]["vn"].to_pylist() == [0.02, None]
    assert back["observations"]["length"].to_pylist() == [1500, None]
    assert back["observations"]["epoch"].to_pylist() == [2001.5, 2020.0]


def test_a_velocity_joins_from_any_input_and_held_ones_must_agree(tmp_path):
    held = folder(tmp_path / "a", "id,h,fix,vu\nA,1,u,0.01\n")
    assert tables(folder(tmp_path / "b", "id,h,fix\nA,1,u\n"), held).stations.velocity[0, 2] == 0.01
    with pytest.raises(bignet.InputError, match="another velocity"):
        tables(held, folder(tmp_path / "c", "id,h,fix,vu\nA,1,u,0.02\n"))
