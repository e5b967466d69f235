from importlib.util import find_spec

import mpmath
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bignet import InputError
from bignet.linalg import qr
from bignet.linalg.inverse.block import inverse_block
from bignet.linalg.normal import LowerPattern
from bignet.linalg.triangular import forward, pivots


@pytest.fixture(params=["suitesparse", "lapack"])
def library(request, monkeypatch):
    if request.param == "lapack":
        monkeypatch.setattr(qr, "_suitesparse", lambda: None)
    elif not find_spec("sparseqr"):
        pytest.skip("sparseqr is not installed")


def factorise(dense, right):
    touched = (dense != 0) * 1.0
    lower = scipy.sparse.csc_array(np.tril(touched.T @ touched + np.eye(dense.shape[1])))
    return qr.analyse(LowerPattern(lower.indptr.astype(np.int64), lower.indices))(scipy.sparse.csr_array(dense), right)


@given(seed=st.integers(0, 10**6), width=st.integers(1, 120), extra=st.integers(0, 150))
def test_the_factor_is_choleskys_in_the_given_order(library, seed, width, extra):
    rng = np.random.default_rng(seed)
    dense = np.r_[rng.normal(size=(extra, width)) * (rng.random((extra, width)) < 2.5 / width), -np.eye(width)]
    dense, right = rng.permutation(dense), rng.normal(size=width + extra)
    factor, solution = factorise(dense, right)
    root = np.linalg.cholesky(dense.T @ dense)
    assert_allclose(forward(factor, root.T), np.eye(width), atol=1e-12)
    assert_allclose(pivots(factor), root.diagonal())
    assert_allclose(solution, np.linalg.lstsq(dense, right)[0], atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_weights_over_nine_orders_of_magnitude(library, seed):
    rng, n = np.random.default_rng(seed), 30
    ends = np.r_[np.c_[np.arange(n), np.arange(1, n + 1)], [rng.choice(n + 1, 2, replace=False) for _ in range(15)]]
    sigma = 10.0 ** rng.choice([-9, -4, 0], len(ends))
    dense = (np.eye(n + 1)[ends[:, 1]] - np.eye(n + 1)[ends[:, 0]])[:, 1:] / sigma[:, None]
    right = dense @ rng.normal(size=n) + rng.normal(size=len(ends))
    factor, solution = factorise(dense, right)
    with mpmath.workdps(60):
        a = mpmath.matrix(dense)
        inverse = (a.T * a) ** -1
        exact = np.array((inverse * (a.T * mpmath.matrix(right))).tolist(), float)[:, 0]
    assert_allclose(solution, exact, atol=1e-6)
    assert_allclose(inverse_block(factor, np.arange(n)).diagonal(), [float(inverse[i, i]) for i in range(n)], rtol=1e-5)


@pytest.mark.parametrize(
    "rows", [[[1, 0], [2, 0], [3, 0]], [[0, 1], [0, 2]], [[1, 1]], [[0, 0], [0, 0]], [[1, 1, 0], [0, 0, 1], [0, 0, 2]]]
)
def test_a_zero_pivot_gives_no_factor(library, rows):
    assert factorise(np.array(rows, float), np.ones(len(rows))) is None


def test_a_large_problem_without_suitesparse_says_what_to_install(monkeypatch):
    monkeypatch.setattr(qr, "_suitesparse", lambda: None)
    n = 6000
    assert (qr.available(100, 50), qr.available(n, n)) == (True, False)
    with pytest.raises(InputError, match="pip install sparseqr"):
        qr.analyse(LowerPattern(np.arange(n + 1), np.arange(n, dtype=np.int32)))(scipy.sparse.eye_array(n), np.ones(n))
