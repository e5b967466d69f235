"""Valid files, damaged word by word, give a result or a typed error through the whole job, whatever the options."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bignet
from tests.formats.test_sinex_solutions import COVARIANCE, constrained
from tests.support import grids
from tests.support.cases import CASES
from tests.support.networks import xyz

WORDS = [
    "",
    "0",
    "-1",
    "1e300",
    "1e-300",
    "nan",
    "*",
    "x",
    "é",
    "99999",
    "IGS20",
    "ETRF2000",
    "31.02.2020",
    "\n",
    "B",
    "QUOL",
]
OPTIONS = [
    {},
    {"frame": "GDA2020"},
    {"frame": "ITRF2020", "epoch": 2030, "plate": "AUST"},
    {"frame": "GDA94", "input_frame": "ITRF2014@2015", "v_scale_twice": True},
    {"unconstrain": True},
]
FILES = [
    ("sinex-neq-scale/unitweight.snx",),
    ("sinex-velocity-unused/cumulative.snx",),
    ("sinex-site-identity/day1.snx", "sinex-site-identity/lower.snx"),
    ("constrained",),
    ("dna-302/net.msr", "dna-302/net.stn"),
    ("dna-ignored-checked/net.msr", "dna-held-twice/net.stn"),
    ("dna-held-twice/net.stn", "dna-302/net.msr"),
    ("dna-height-no-geoid/geoid/values.geo", "dna-height-no-geoid/net.stn", "dna-height-no-geoid/net.msr"),
    ("dna-header-epoch/inherits.xml",),
    ("dynaml-default-frame/bare.xml",),
]


def mutated(text, data):
    """A word is replaced, in its own columns if it fits, or a line is dropped or repeated."""
    for _ in range(data.draw(st.integers(1, 2))):
        if data.draw(st.integers(0, 3)):
            words = list(re.finditer(r'(?<=[>"])[^<>"\n=]+(?=[<"])' if text.startswith("<") else r"\S+", text))
            word = data.draw(st.sampled_from(words))
            text = text[: word.start()] + data.draw(st.sampled_from(WORDS)).rjust(len(word[0])) + text[word.end() :]
        else:
            lines = text.splitlines(keepends=True)
            lines[data.draw(st.integers(0, len(lines) - 1))] *= data.draw(st.sampled_from([0, 2]))
            text = "".join(lines) or text
    return text


@pytest.mark.parametrize("names", FILES, ids=lambda names: names[0])
@settings(max_examples=10)
@given(data=st.data(), options=st.sampled_from(OPTIONS))
def test_a_mutated_file(tmp_path_factory, names, data, options):
    folder, (first, *others) = tmp_path_factory.getbasetemp(), (CASES / name for name in names)
    if names == ("constrained",):
        first, options = constrained(folder, np.linalg.inv(COVARIANCE), 1e6 * np.eye(6)), {"unconstrain": True}
    (path := folder / f"mutated{first.suffix}").write_text(mutated(first.read_text(), data), encoding="utf-8")
    try:
        solution = bignet.adjust([path, *others], **options)
    except (bignet.InputError, bignet.AdjustmentError) as error:
        assert error.message  # noqa: PT017
    else:
        assert not np.isinf(xyz(solution)).any()


@pytest.mark.parametrize("write", [grids.write_ntv2, grids.write_gtx, grids.write_geotiff])
@settings(max_examples=15)
@given(node=st.integers(-30, 30), value=st.floats(width=32))
def test_a_mutated_node_is_refused_or_changes_little(tmp_path_factory, write, node, value):
    """The point lies beside node 0. No geoid rises by 17 m within a cell of 5.6 km."""

    def spoilt(lat, lon):
        heights = grids.tilted(lat, lon)
        heights.flat[10 * grids.COLUMNS + 10 + node] = value
        return heights

    path = tmp_path_factory.mktemp("grid") / ("a.gtx" if write is grids.write_gtx else "a")
    with np.errstate(invalid="ignore"):
        write(path, [(spoilt, grids.SOUTH, grids.WEST, grids.STEP)] if write is grids.write_ntv2 else spoilt)
    stations = {"id": ["A"], "lat": [48.01], "lon": [11.01]}
    found = bignet.from_tables(stations, None, geoid=path).stations.to_pylist()[0].get("geoid")
    assert found is None or abs(found - grids.tilted(48.01, 11.01)) < 17
