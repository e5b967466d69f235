import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bignet
from bignet.formats.sinex import blocks, read_prior
from tests.support import sinex
from tests.support.networks import xyz

FORMS = ["COVA", "CORR", "INFO", "NEQ"]
CODES, XYZ, COVARIANCE = sinex.sites(3)
NAMES = sinex.named(CODES)
TEXT = sinex.solution(NAMES, XYZ, COVARIANCE)


@pytest.fixture
def save(tmp_path):
    def write(content, name="a.snx"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def check(path, codes=CODES, coordinates=XYZ, covariance=COVARIANCE):
    """As observations and as a prior. Returns the warnings."""
    solution, prior = bignet.adjust(bignet.read(path)), read_prior(path)
    assert solution.stations["id"].to_pylist() == prior.stations.ids.to_pylist() == codes
    assert prior.is_covariance
    for found, matrix in ((xyz(solution), solution.covariance(codes)), (prior.stations.xyz, prior.matrix.toarray())):
        assert_allclose(np.ravel(found), np.ravel(coordinates), rtol=0, atol=1e-7)
        assert_allclose(matrix, covariance, rtol=0, atol=1e-9 * covariance.max())
    return " ".join(solution.summary["warnings"])


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=8)
@given(count=st.integers(1, 6), seed=st.integers(0, 999), side=st.sampled_from("LU"), others=st.integers(0, 4))
def test_every_form_gives_the_marginal_of_the_positions(tmp_path_factory, form, count, seed, side, others):
    codes, coordinates, _ = sinex.sites(count, seed)
    names = sinex.named(codes) + [("XPO", "----", "--", k, sinex.EPOCH, "mas") for k in range(others)]
    covariance, values = sinex.covariance(len(names), seed), np.append(coordinates, np.arange(others) + 0.03)
    order = np.random.default_rng(seed).permutation(len(names))
    path = tmp_path_factory.mktemp("sinex") / "a.snx"
    path.write_text(sinex.solution([names[k] for k in order], values[order], covariance[order][:, order], form, side))
    first = list(dict.fromkeys(k // 3 for k in order if k < 3 * count))
    rows = (3 * np.array(first)[:, None] + np.arange(3)).ravel()
    warnings = check(path, [codes[k] for k in first], coordinates[first], covariance[rows][:, rows])
    assert (f"{others} XPO" in warnings) if others else not warnings


@pytest.mark.parametrize("form", FORMS)
def test_velocities_bring_positions_to_one_epoch(save, form):
    names = sinex.named(CODES[:2], epoch="20:001:00000") + sinex.named(CODES[2:], epoch="15:001:00000")
    velocity, covariance = np.linspace(-0.05, 0.05, 9), sinex.covariance(18)
    path = save(sinex.solution(names + sinex.named(CODES, "VEL"), np.append(XYZ, velocity), covariance, form))
    carry = np.hstack([np.eye(9), np.diag([0] * 6 + [5] * 3)])
    warnings = check(path, CODES, carry @ np.append(XYZ, velocity), carry @ covariance @ carry.T)
    assert "bring 1 position to the epoch 2020.000" in warnings
    assert "up to 5.00 years" in check(save(sinex.solution(names, XYZ, COVARIANCE, form)))


def test_solutions_and_points_of_one_site_stay_apart(save):
    names = sinex.named(["ALIC"], solution=9) + sinex.named(["ALIC"], solution=10) + sinex.named(["KARR"])
    text = sinex.solution(names, XYZ, COVARIANCE)
    assert "ALIC_9" in check(save(text), ["ALIC_9", "ALIC", "KARR"])
    epochs = sinex.block("SOLUTION/EPOCHS", [" ALIC  A    9 P 01:001:00000", " ALIC  A   10 P 99:001:00000"])
    check(save(text.replace("%END", epochs + "%END")), ["ALIC", "ALIC_10", "KARR"])
    assert not check(save(text.replace("ALIC  A   10", "ALIC  B   10")), ["ALIC_A", "ALIC_B", "KARR"])


def test_free_normal_equations_are_a_prior_of_lower_rank(save):
    differences = np.kron(np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]]), np.eye(3))
    normal = differences.T @ np.linalg.inv(COVARIANCE) @ differences
    start = XYZ.ravel().round(1)
    right = normal @ (XYZ.ravel() - start)
    path = save(sinex.normals(NAMES, start, normal, right))
    prior = read_prior(path)
    assert (prior.is_covariance, prior.rank) == (False, 6)
    assert_allclose(prior.matrix.toarray(), normal, atol=1e-7)
    assert_allclose(prior.stations.xyz.ravel(), start + np.linalg.pinv(normal, 1e-10) @ right, rtol=0, atol=1e-8)
    for source in (path, save(sinex.solution(NAMES, XYZ, np.linalg.pinv(normal, 1e-10)), "b.snx")):
        solution = bignet.adjust(bignet.read(source), fix=[CODES[2]])
        assert "read as baselines" in solution.summary["warnings"][0]
        assert_allclose(xyz(solution) - xyz(solution)[0], XYZ - XYZ[0], rtol=0, atol=1e-7)
        assert_allclose(solution.covariance(CODES[:2]), np.linalg.inv(normal[:6, :6]), rtol=0, atol=1e-14)


def test_any_other_singular_matrix_is_no_observation(save):
    root = np.linalg.cholesky(COVARIANCE)[:, :8]
    with pytest.raises(bignet.InputError, match=r"not positive definite.*--prior"):
        bignet.read(save(sinex.solution(NAMES, XYZ, root @ root.T)))
    with pytest.raises(bignet.InputError, match=r"rank defect of 3.*--prior"):
        bignet.read(save(sinex.normals(NAMES, XYZ.ravel(), root[:, :6] @ root[:, :6].T, np.zeros(9))))


def test_solutions_years_apart_are_reported(save):
    network = bignet.read(save(TEXT), save(TEXT.replace(sinex.EPOCH, "12:001:00000"), "b.snx"))
    assert "epochs 2012.00 and 2020.50" in " ".join(network.warnings)


def test_two_solutions_combine_by_their_weights(save):
    other, moved = sinex.covariance(9, 5), XYZ + np.linspace(-0.003, 0.004, 9).reshape(3, 3)
    solution = bignet.adjust(bignet.read(save(TEXT), save(sinex.solution(NAMES, moved, other, "INFO", "U"), "b.snx")))
    gain = COVARIANCE @ np.linalg.inv(COVARIANCE + other)
    assert_allclose(xyz(solution).ravel(), XYZ.ravel() + gain @ (moved - XYZ).ravel(), rtol=0, atol=1e-7)
    assert_allclose(solution.covariance(CODES), gain @ other, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "   \r\n"),
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("E-", "D-").replace("E+", "d+"),
        lambda text: re.sub(" +", " ", text),
        lambda text: text.rstrip(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("*comment", "*Zürich").encode("cp1252"),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("%END", sinex.block("FILE/COMMENT", ["- a list", "free text"]) + "%END"),
    ],
)
def test_files_as_programs_write_them(save, change, monkeypatch):
    monkeypatch.setattr(blocks, "_CHUNK", 300)
    assert not check(save(change(TEXT), "any name"))


def test_a_blank_field_is_a_zero(save):
    covariance = COVARIANCE + 1e-4 * np.eye(9)
    covariance[4, :2] = covariance[:2, 4] = covariance[7, 1] = covariance[1, 7] = 0
    text = sinex.solution(NAMES, XYZ, covariance).replace("0.00000000000000E+00", " " * 20)
    check(save(text), covariance=covariance)


def test_what_is_missing_or_unknown_is_reported(save):
    sigma = np.sqrt(COVARIANCE.diagonal()).round(6)
    text = sinex.text(12, sinex.listing("SOLUTION/ESTIMATE", NAMES, XYZ.ravel(), sigma), sinex.block("MY/OWN", [" 1"]))
    warnings = check(save(text), covariance=np.diag(sigma**2))
    assert all(words in warnings for words in ("uncorrelated", "ignored: MY/OWN", "promises 12"))
    scaled = text.replace("%END", sinex.triangle("SOLUTION/MATRIX_ESTIMATE U COVA", 4 * COVARIANCE) + "%END")
    assert "about 0.5 times" in check(save(scaled), covariance=4 * COVARIANCE)


def test_frame_and_epoch_are_taken_only_where_stated(save):
    def reference(*comments):
        text = TEXT.replace("%END", sinex.block("FILE/COMMENT", comments) + "%END")
        return bignet.adjust(bignet.read(save(text))).summary["reference"]

    assert reference(" Reference frame: ITRF2014")["frame"] == "ITRF2014"
    assert reference(" Antennas of IGS20") == {"epoch": pytest.approx(2020 + 182.5 / 366, abs=1e-9)}
    assert "frame" not in reference(" Orbit frame IGS20", " Datum: GDA2020")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("STAY   0001", "XPO    0001", "row 9: the site 0001 A 1 lacks one of"),
        ("STAY   0001", "STAX   0001", "row 8: STAX of the site 0001 A 1 appears twice"),
        (" m    2", " mm   2", "row 4: the unit of STAX must be m"),
        ("20:183:43200 m", "20:483:43200 m", "row 4: 20:483:43200 is not"),
        ("     2 STAY", "     1 STAY", "row 5: the index 1"),
        ("     9 STAZ", "    19 STAZ", "parameter 9, which is not listed"),
        (" L COVA", " U COVA", "row 17: a value lies outside"),
        (" L COVA", " L SRIF", "row 14: the title"),
        ("\n     2     1", "\n     2     1 x", "row 17: this is not a line of numbers"),
        ("\n     2     1", "\n     1     1 1\n     2     1", "an element twice"),
        ("\n     1     1", "\n*    1     1", "row 4: the matrix has no variance"),
        ("-SOLUTION/ESTIMATE\n", "", "row 13: the block SOLUTION/ESTIMATE is not closed"),
        ("%ENDSNX\n", "%ENDSNX\n" + TEXT, "a second solution"),
        ("E+06", "E+03", "geocentric"),
    ],
)
def test_faults_name_the_row_and_cause(save, old, new, message):
    for read in (bignet.read, read_prior):
        with pytest.raises(bignet.InputError, match=message):
            read(save(TEXT.replace(old, new)))


def test_a_truncated_file_never_loads(save):
    for content in (TEXT.encode()[: TEXT.rindex("-SOLUTION/MATRIX")], gzip.compress(TEXT.encode())[:-1]):
        for size in range(0, len(content), 7):
            with pytest.raises(bignet.InputError):
                read_prior(save(content[:size]))


def test_limits(save, monkeypatch):
    with pytest.raises(bignet.InputError, match="a line of more than"):
        bignet.read(save(gzip.compress(b"%=SNX" + b" " * 20_000_000)))
    monkeypatch.setattr("bignet.formats.sinex.matrix.LARGEST_DENSE", 8)
    with pytest.raises(bignet.InputError, match="larger than a full one of 8"):
        bignet.read(save(TEXT))


@settings(max_examples=300)
@given(
    form=st.sampled_from(FORMS),
    edits=st.lists(
        st.tuples(
            st.integers(0, 999),
            st.sampled_from([0, 1, 1, 2, 22, 80]),
            st.sampled_from([b"", b"\n", b"-", b"+", b"9", b"0", b" ", b"E+55", b"nan", b"\xff", b"\0", b"\n%", b"."]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_damage_gives_a_typed_error_or_finite_numbers(tmp_path_factory, form, edits):
    content = sinex.solution(NAMES, XYZ, COVARIANCE, form).encode()
    for place, length, new in edits:
        at = place * len(content) // 1000
        content = content[:at] + new + content[at + length :]
    (path := tmp_path_factory.getbasetemp() / "damaged.snx").write_bytes(content)
    try:
        prior = read_prior(path)
        bignet.read(path)
    except bignet.InputError as error:
        assert error.faults[0].source == str(path)  # noqa: PT017
    else:
        assert np.isfinite(prior.stations.xyz).all()
        assert np.isfinite(prior.matrix.data).all()
