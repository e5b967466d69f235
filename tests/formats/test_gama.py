import csv
import itertools
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import bignet
from bignet.geodesy.space import PLANE_AXES
from tests.support.networks import columns, xyz

TRUTH = np.array([[0, 0, 10], [400, 30, 25], [150, 380, 60], [220, -140, -5]], float)  # east, north and up
UNIT = {"e": (1, 0, 0), "w": (-1, 0, 0), "n": (0, 1, 0), "s": (0, -1, 0)}
POINTS = '<point id="A" x="0" y="0" z="0" fix="xyz"/><point id="B" x="100" y="0" z="5" adj="xyz"/>\n'


def document(body, network="", defaults="", parameters=""):
    return (
        f'<?xml version="1.0"?>\n<gama-local xmlns="http://www.gnu.org/software/gama/gama-local">\n'
        f"<network {network}><parameters {parameters}/><points-observations {defaults}>\n{body}\n"
        "</points-observations></network></gama-local>"
    )


@pytest.fixture
def read(tmp_path):
    def network(text):
        (tmp_path / "net.gkf").write_bytes(text if isinstance(text, bytes) else text.encode())
        return bignet.read(tmp_path / "net.gkf")

    return network


def matrix(covariance):
    rows = [" ".join(map(repr, row[k:].tolist())) for k, row in enumerate(covariance)]
    return f'<cov-mat dim="{len(rows)}" band="{len(rows) - 1}">{" ".join(rows)}</cov-mat>'


def measure(tag, arm):
    """In metres and radians."""
    flat = np.hypot(*arm[:2])
    lengths = {"distance": flat, "s-distance": np.hypot(flat, arm[2]), "dh": arm[2]}
    return lengths.get(tag, np.arctan2(flat, arm[2]) if tag == "z-angle" else np.arctan2(*arm[:2]))


class Mixed:
    """Every element of the format in correlated sets, and a dense solution that shares no code with bignet."""

    SET = (("direction", 1), ("direction", 2), ("direction", 3), ("angle", 2), ("azimuth", 3), ("z-angle", 2),
           ("s-distance", 2), ("distance", 3), ("dh", 3))  # fmt: skip
    ANGULAR = np.arange(15) < 6

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        root = (np.eye(15) + rng.normal(0, 0.1, (15, 15))) * np.where(self.ANGULAR, 1e-5, 3e-3)[:, None]
        block = np.repeat([0, 1, 2], [9, 3, 3])
        self.root = root * (block[:, None] == block)
        self.values = self.model(np.r_[TRUTH[2:].ravel(), 1.0]) + self.root @ rng.normal(size=15)

    def model(self, unknowns):
        points = np.r_[TRUTH[:2], unknowns[:6].reshape(2, 3)]
        raised = {"z-angle": 0.7, "s-distance": 0.7}
        values = np.array([measure(tag, points[to] - points[0] + [0, 0, raised.get(tag, 0)]) for tag, to in self.SET])
        values[:4] -= [*[unknowns[6]] * 3, measure("azimuth", points[1] - points[0])]
        return np.r_[values, points[3] - points[2], points[2]]

    def solution(self):
        fit = least_squares(
            lambda x: np.linalg.solve(self.root, self.model(x) - self.values), np.r_[TRUTH[2:].ravel(), 1.0], "3-point"
        )
        return fit.x[:6].reshape(2, 3), 2 * fit.cost

    def text(self, axes="ne", clockwise=True, degrees=False, face_right=False):
        turn = np.array([UNIT[axes[0]], UNIT[axes[1]], (0, 0, 1)], float)
        change = np.diag(np.r_[[1.0 if clockwise else -1.0] * 5, -1.0 if face_right else 1.0, np.ones(9)])
        change[9:12, 9:12] = change[12:, 12:] = turn
        values = change @ self.values
        values[5] %= 2 * np.pi
        root = change @ self.root * np.where(self.ANGULAR, (648000 if degrees else 2e6) / np.pi, 1e3)[:, None]
        covariance = root @ root.T

        def spelled(k):
            if not self.ANGULAR[k] or not degrees:
                return f"{values[k] * (200 / np.pi if self.ANGULAR[k] else 1):.10f}"
            minutes, seconds = divmod(abs(np.degrees(values[k])) * 3600, 60)
            return f"{'-' * int(values[k] < 0)}{minutes // 60:.0f}-{minutes % 60:02.0f}-{seconds:.7f}"

        def triple(names, vector):
            return " ".join(f'{name}="{value:.8f}"' for name, value in zip(names, vector, strict=True))

        lines = [f'<point id="{k}" {triple("xyz", turn @ TRUTH[k])} fix="xyz"/>' for k in (0, 1)]
        lines += ['<point id="2" adj="xyz"/><point id="3" adj="xyz"/>', '<obs from="0" from_dh="1.5">']
        for k, (tag, to) in enumerate(self.SET):
            ends = f'bs="1" fs="{to}"' if tag == "angle" else f'to="{to}"' + ' to_dh="2.2"' * (tag != "dh")
            lines.append(f'<{tag} {ends} val="{spelled(k)}"/>')
        lines += [
            f"{matrix(covariance[:9, :9])}</obs>",
            f'<vectors><vec from="2" to="3" {triple(("dx", "dy", "dz"), values[9:12])}/>',
            f"{matrix(covariance[9:12, 9:12])}</vectors>",
            f'<coordinates><point id="2" {triple("xyz", values[12:])}/>{matrix(covariance[12:, 12:])}</coordinates>',
        ]
        return document("\n".join(lines), f'axes-xy="{axes}" angles="{"left" if clockwise else "right"}-handed"'), turn


@pytest.mark.parametrize(("axes", "clockwise"), list(itertools.product(PLANE_AXES, (True, False))))
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), degrees=st.booleans(), face_right=st.booleans())
def test_every_convention_gives_the_dense_solution(read, axes, clockwise, seed, degrees, face_right):
    mixed = Mixed(seed)
    (text, turn), (points, vtpv) = mixed.text(axes, clockwise, degrees, face_right), mixed.solution()
    solution = bignet.adjust(read(text))
    np.testing.assert_allclose(xyz(solution)[2:] @ turn, points, atol=1e-6, rtol=0)
    assert (solution.summary["dof"], solution.summary["vtpv"]) == (8, pytest.approx(vtpv, rel=1e-4))


def test_default_sigmas_bands_and_old_spellings(read):
    body = """<point id=" C  1" x="0" y="50" adj="XY"/>
    <obs from="A"><distance to="B" val="4000" extern="d1"/><angle to="B" rs="C 1" val="-0-12-14"/>
    <direction to="B" val="100"/></obs>
    <height-differences><dh from="A" to="B" val="5" dist="4"/></height-differences>
    <height-differences><dh from="A" to="B" val="5"/><dh from="A" to="B" val="5"/><dh from="A" to="B" val="5"/>
    <cov-mat dim="3" band="1">4 1 9 2 16</cov-mat></height-differences>"""
    defaults = 'distance-stdev="5 3 0.5" angle-stdev="2" direction-stdev="10"'
    network = read(document(POINTS + body, "", defaults, 'sigma-apr="3"').replace("gama-local", "gama-xml"))
    own = network.observations
    np.testing.assert_allclose(columns(own, "sigma"), [0.011, 2, 3.24, 0.006, 0.002, 0.003, 0.004])
    np.testing.assert_allclose(columns(own, "value")[1:3], [360 - 734 / 3600, 90])
    np.testing.assert_allclose(columns(network.covariances, "covariance"), [1e-6, 2e-6])
    assert (own["id"][0].as_py(), own["back"][1].as_py(), own["to"][1].as_py()) == ("d1", "B", "C 1")
    assert network.stations["datum"][2].as_py() == "en"


def test_observations_of_unmarked_points_are_switched_off_and_counted(read):
    body = '<obs from="A"><distance to="B" val="100" stdev="1"/><distance to="Q" val="7" stdev="1"/></obs>'
    network = read(document(POINTS + body))
    assert network.observations["enabled"].to_pylist() == [True, False]
    assert re.search("1 observation .* at Q", network.warnings[-1])


@pytest.mark.parametrize(
    ("parameters", "warned"),
    [("", True), ("<parameters/>", True), ('<parameters sigma-act="apriori"/>', False)],
)
def test_gama_scales_a_posteriori_unless_told_otherwise(read, parameters, warned):
    levels = "".join(f'<dh from="A" to="B" val="{value}" stdev="1"/>' for value in (1, 1.01, 0.99))
    text = document(f"{POINTS}<height-differences>{levels}</height-differences>")
    network = read(text.replace("<parameters />", parameters))
    assert any("--a-posteriori" in warning for warning in network.warnings) == warned
    assert bignet.adjust(network, a_posteriori=True).stations["sd_u"][1].as_py() == pytest.approx(5.77e-3, abs=1e-5)


@pytest.mark.parametrize(("heights", "z"), [('from_dh="1.5" to_dh="2"', 1.5), ('from_dh="2" to_dh="2"', 2)])
def test_heights_on_vectors_are_applied_with_a_warning_as_gama_ignores_them(read, heights, z):
    vector = f'<vec from="A" to="B" dx="100" dy="0" dz="2" {heights}/><cov-mat dim="3" band="0">4 4 4</cov-mat>'
    network = read(document(f"{POINTS}<vectors>{vector}</vectors>"))
    assert any("Gama ignores them" in warning for warning in network.warnings) == (z != 2)
    assert bignet.adjust(network).stations["z"][1].as_py() == pytest.approx(z)


def test_vectors_in_a_plane_network(read):
    vectors = '<vec from="A" to="B" dx="60" dy="80.002" dz="1"/><vec from="A" to="B" dx="60.004" dy="80" dz="9"/>'
    body = f'<point id="A" x="0" y="0" fix="xy"/><point id="B" adj="xy"/><vectors>{vectors}'
    solution = bignet.adjust(
        read(document(body + '<cov-mat dim="6" band="0">2 8 1 2 8 1</cov-mat></vectors>', 'axes-xy="ws"'))
    )
    np.testing.assert_allclose(
        columns(solution.stations, "x", "y", "sd_x", "sd_y")[1], [60.002, 80.001, 0.001, 0.002], atol=1e-6, rtol=0
    )
    assert solution.summary["dof"] == 2


def test_latitude_reduces_zenith_angles_to_the_tangent_plane(read):
    """Two marks of one height on a sphere: each sees the other below its horizon by half the central angle."""
    zenith = 100 + 1000 / 6378101 * 200 / np.pi
    body = '<point id="A" x="0" y="0" z="0" fix="xyz"/><point id="B" x="2000" y="0" adj="z"/><obs>'
    body += "".join(f'<z-angle from="{a}" to="{b}" val="{zenith:.9f}" stdev="1"/>' for a, b in ("AB", "BA")) + "</obs>"
    assert bignet.adjust(read(document(body))).summary["vtpv"] > 1e4
    assert bignet.adjust(read(document(body, parameters='latitude="50" ellipsoid="wgs84"'))).summary["vtpv"] < 1e-4


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('<obs from="A"><distanse to="B" val="1"/></obs>', "did you mean 'distance'"),
        ('<obs from="A"><distance to="B" val="1" stddev="1"/></obs>', "did you mean 'stdev'"),
        ('<obs from="A"><distance to="B" val="1,5" stdev="1"/></obs>', "not a finite number"),
        ('<obs from="A"><distance to="B" val="1"/></obs>', "has no stdev"),
        ('<obs from="A"><distance to="B" val="-1" stdev="1"/></obs>', "must be positive"),
        ('<obs><direction to="B" val="1" stdev="1"/></obs>', "needs the attribute 'from'"),
        ('<obs from="A"><direction to="B" val="1-75-0" stdev="1"/></obs>', "60 minutes"),
        ('<obs from="A"><distance to="B" val="1"/><cov-mat dim="2" band="0">1 1</cov-mat></obs>', "dim=2"),
        ('<coordinates><point id="B" z="1"/></coordinates>', "needs a <cov-mat>"),
        ('<coordinates><point id="B" x="1" y="1"/><cov-mat dim="2" band="1">1 2 1</cov-mat></coordinates>', "definite"),
        ('<point id="C" x="1"/>', "both x and y"),
        ('<point id="C" fix="x"/>', "must be xy"),
    ],
    ids=range(12),
)
def test_faults_name_their_line(read, body, cause):
    with pytest.raises(bignet.InputError, match=f"net.gkf, row 5: .*{cause}"):
        read(document(POINTS + body))


@settings(max_examples=150)
@given(data=st.data())
def test_damage_gives_a_typed_error_or_a_result(read, data):
    tokens = re.split(r'("[^"]*"|\s+|<[^ >]*>?)', Mixed(0).text()[0])
    junk = st.sampled_from(["", '""', '"0"', '"-1"', '"1e99"', '"1e-300"', '"nan"', '"z"', '"XY"', "&", "\0", *tokens])
    values = [k for k, token in enumerate(tokens) if token[:1] == '"']
    for _ in range(data.draw(st.integers(1, 3))):
        tokens[data.draw(st.sampled_from(values) | st.integers(0, len(tokens) - 1))] = data.draw(junk)
    try:
        vtpv = bignet.adjust(read("".join(tokens))).summary["vtpv"]
    except bignet.BignetError:
        return
    assert np.isfinite(vtpv)


def test_the_railway_survey(reference):
    folder = reference / "cases" / "gama-railway-survey"
    solution, case = bignet.adjust(bignet.read(*folder.glob("*.gkf"))), json.loads((folder / "case.json").read_text())
    assert solution.summary["vtpv"] == pytest.approx(case["vtpv"], rel=1e-4)
    found = {row["id"]: row for row in solution.stations.to_pylist()}
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        assert [found[row["id"]][axis] for axis in "xy"] == pytest.approx([float(row[axis]) for axis in "xy"], abs=2e-4)
