import pickle

import numpy as np
import pytest
import scipy.sparse

import bignet
from bignet import estimation
from bignet.estimation import DependentError, IndefiniteError, MatrixError, ShapeError, UndeterminedError
from bignet.linalg import by_parts
from tests.support.matrices import grid_edges, grid_loops, incidence

A, L = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]]), np.array([1.0, 2, 3.1, -1.2])


def correlated(value):
    q = np.eye(4)
    q[1, 3] = q[3, 1] = value
    return q


@pytest.mark.parametrize(
    ("arguments", "kind", "words", "rows"),
    [
        ({"observations": L[:3]}, ShapeError, "observations: has 3 rows, but must have 4", (3,)),
        ({"observations": np.ones((4, 2))}, ShapeError, "must be a vector", ()),
        ({"observations": [1, np.nan, 3, None]}, MatrixError, "rows 1, 3", (1, 3)),
        ({"observations": np.ma.masked_equal([1, 2, 3, 4], 3)}, MatrixError, "row 2", (2,)),
        ({"observations": list("abcd")}, MatrixError, "real numbers", ()),
        ({"design": A * 1j}, MatrixError, "real numbers", ()),
        ({"design": [[1, 2], [3]]}, MatrixError, "real numbers", ()),
        ({"design": np.where(A < 0, np.inf, A)}, MatrixError, "design: NaN, infinity", (3,)),
        ({"design": A[:0], "observations": []}, ShapeError, "there are none", ()),
        ({"cofactors": np.eye(6)}, ShapeError, "cofactors: has 6 rows", (4, 5)),
        ({"cofactors": [1, 0, -1, 1]}, IndefiniteError, "diagonal is not positive in rows 1, 2", (1, 2)),
        ({"cofactors": correlated(1.0)}, IndefiniteError, "not positive definite in rows 1, 3", (1, 3)),
        ({"cofactors": correlated(1.001)}, IndefiniteError, "not positive definite", (1, 3)),
        ({"cofactors": correlated(-50)}, IndefiniteError, "not positive definite", (1, 3)),
        ({"cofactors": np.tril(correlated(0.5))}, IndefiniteError, "not symmetric", (1, 3)),
        ({"constraints": ([[1, 1], [0, 1], [2, 2]], [0, 1, 5])}, DependentError, "rows 0, 2", (0, 2)),
        ({"constraints": ([[1, 1, 1]], [0])}, ShapeError, "has 3 columns", ()),
        ({"constraints": np.eye(2)}, ShapeError, "a pair", ()),
        ({"free": [5]}, ShapeError, "free: must be positions", ()),
        ({"solver": "svd"}, MatrixError, "auto, cholesky or qr", ()),
        ({"systematic": np.ones(3)}, ShapeError, "systematic: has 3 rows", (3,)),
        ({"prior": estimation.Prior([0, 0, 0], np.eye(3))}, ShapeError, "only 2", (2,)),
        ({"prior": estimation.Prior([0, 0], [[1, 2], [2, 1]])}, IndefiniteError, "semidefinite", (0, 1)),
    ],
)
def test_bad_input_names_its_rows(backend, arguments, kind, words, rows):
    with pytest.raises(kind, match=words) as caught:
        estimation.parametric(**{"design": A, "observations": L} | arguments)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.rows, str(copy), isinstance(copy, bignet.InputError)) == (rows, str(caught.value), True)


@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr"])
def test_dependent_conditions_are_named(backend, solver):
    loops = grid_loops(20)
    loops = scipy.sparse.vstack([loops, 0.3 * loops[[7]] - 1.7 * loops[[200]]])
    with pytest.raises(DependentError, match="rows 7, 200, 361 depend on each other; leave out row") as caught:
        estimation.conditions(loops, np.ones(362), solver=solver)
    assert caught.value.rows == (7, 200, 361)


def test_an_empty_condition_is_named():
    with pytest.raises(DependentError, match=r"no observation takes part in row 1.*constraints"):
        estimation.conditions([[1, 1], [0, 0]], [1, 2], design=[[1], [1]])


@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr"])
def test_undetermined_parameters_are_named(backend, solver):
    design = incidence(np.r_[grid_edges(10), [[100, 101]]], 103)[:, 1:]
    observed = np.ones(design.shape[0])
    for adjust in (lambda *a: estimation.parametric(*a, solver=solver), estimation.orthogonal):
        with pytest.raises(UndeterminedError, match="columns 99, 100, 101") as caught:
            adjust(design, observed)
        assert isinstance(caught.value, bignet.SingularError)
    with pytest.raises(UndeterminedError, match="do not fix the datum of column 101"):
        estimation.parametric(design, observed, free=[99], solver=solver)


def test_a_systematic_parameter_that_only_the_datum_determines_has_no_test():
    estimate = estimation.parametric(A, L, systematic=A[:, 0], free=True)
    with pytest.raises(UndeterminedError, match="column 2"):
        estimation.significance(estimate)


def test_a_constrained_estimate_is_no_prior():
    with pytest.raises(MatrixError, match="exact constraint"):
        estimation.parametric(A, L, constraints=([1, 1], 3)).as_prior()


def test_a_cluster_too_large_to_whiten_says_so(monkeypatch):
    monkeypatch.setattr(by_parts, "LARGEST_FILL", 5)
    with pytest.raises(bignet.InputError, match="2 rows are correlated with each other and depend on 2 parameters"):
        estimation.parametric(A, L, correlated(0.5))


def test_a_model_that_does_not_settle():
    with pytest.raises(bignet.ConvergenceError, match=r"after 50 iterations.*row 0"):
        estimation.nonlinear_parametric(lambda x: (x**2, [2 * x]), [-1.0], [0.3])
    with pytest.raises(bignet.ConvergenceError, match="iteration 2 went astray"):
        estimation.nonlinear_parametric(lambda x: (np.where(x > 0, x, np.nan), [[1]]), [-1.0], [1.0])
    with pytest.raises(ShapeError, match=r"must return \(f, A\)"):
        estimation.nonlinear_parametric(lambda x: x, [1.0], [1.0])


def test_the_callers_matrices_are_left_alone():
    design = scipy.sparse.csr_array((np.array([1.0, 0, 1, 2, 1]), [1, 0, 0, 0, 1], [0, 2, 4, 5]))
    before = design.data.copy(), design.indices.copy()
    estimation.parametric(design, L[:3], constraints=(design[[0]], 1), systematic=np.ones(3))
    assert (design.data.tolist(), design.indices.tolist()) == (before[0].tolist(), before[1].tolist())
