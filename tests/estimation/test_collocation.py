import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from bignet import estimation
from bignet.estimation import Covariance, _collocation
from bignet.estimation._covariance import MODELS
from tests.support.matrices import cofactor_matrix


def field(rng, covariance, points):
    return np.linalg.cholesky(covariance(cdist(points, points)) + 1e-9 * np.eye(len(points))) @ rng.normal(
        size=len(points)
    )


@pytest.mark.parametrize("model", MODELS)
def test_each_function_halves_at_its_length_and_is_definite_in_space(model):
    covariance, points = Covariance(model, 4.0, 0.3), np.random.default_rng(0).random((200, 3))
    assert_allclose(covariance([0, 0.3]), [4, 2])
    assert np.linalg.eigvalsh(covariance(cdist(points, points))).min() > -1e-10
    if covariance.support < np.inf:
        assert covariance(covariance.support * 0.999) > covariance(covariance.support * 1.001) == 0


@settings(max_examples=14)
@given(seed=st.integers(0, 10**6), model=st.sampled_from([*MODELS, "wendland"]), degree=st.sampled_from([None, 0, 1]))
def test_collocation_matches_the_dense_formulae(backend, seed, model, degree):
    rng, covariance = np.random.default_rng(seed), Covariance(model, 2.0, 0.05)
    points, places, values = rng.random((160, 2)), rng.uniform(-0.3, 1.3, (150, 2)), rng.normal(size=160)
    noise, terms = 0.1 * cofactor_matrix(rng, 160), {None: 0, 0: 1, 1: 3}[degree]
    a, new = (np.c_[np.ones(len(each)), each - points.mean(0)][:, :terms] for each in (points, places))
    own, cross = covariance(cdist(points, points)), covariance(cdist(places, points))
    p = inv(own + noise)
    e, h = inv(a.T @ p @ a), cross @ p
    x = e @ a.T @ p @ values
    signal_errors = covariance(cdist(places, places)) - h @ cross.T + h @ a @ e @ a.T @ h.T
    field_errors = signal_errors + new @ e @ new.T - new @ e @ a.T @ h.T - h @ a @ e @ new.T

    found = estimation.collocate(points, values, covariance, noise, trend=degree)
    predicted = found.predict(places)
    for got, expected in [
        (found.parameters, x),
        (found.parameter_cofactors.block(), e),
        (found.signal, own @ p @ (values - a @ x)),
        (found.adjusted, found.predict(points, errors=False).values),
        ([found.vtpv, found.redundancy], [(values - a @ x) @ p @ (values - a @ x), 160 - terms]),
        (predicted.signal, h @ (values - a @ x)),
        (predicted.values, new @ x + h @ (values - a @ x)),
        (predicted.signal_sd**2, signal_errors.diagonal()),
        (predicted.sd**2, field_errors.diagonal()),
        (found.error_covariance(places), field_errors),
        (found.error_covariance(places, signal_only=True), signal_errors),
    ]:
        assert_allclose(got, expected, atol=1e-9)


def test_leave_one_out_is_prediction_without_the_point():
    rng, covariance = np.random.default_rng(1), Covariance("wendland", 1.0, 0.04)
    points, values = rng.random((200, 2)), rng.normal(size=200)
    design = np.c_[np.ones(200), np.sin(points[:, 0])]
    difference, sd = estimation.collocate(points, values, covariance, 0.2, trend=design).leave_one_out()
    alone = estimation.collocate(points[1:], values[1:], covariance, 0.2, trend=design[1:])
    predicted = alone.predict(points[:1], trend=design[:1])
    assert_allclose([difference[0], sd[0] ** 2], [predicted.values[0] - values[0], predicted.sd[0] ** 2 + 0.2])


def test_without_noise_it_interpolates():
    times, values = [0.0, 1, 2.5, 4], [1.0, 3, 2, 5]
    found = estimation.collocate(times, values, Covariance("exponential", 1, 2), 0)
    assert_allclose([found.predict(times).values, found.predict(times).sd], [values, np.zeros(4)], atol=1e-7)
    assert len(found.predict([]).values) == 0


@pytest.mark.parametrize("model", ["markov2", "wendland"])
def test_the_fit_recovers_a_simulated_field_and_its_errors_are_honest(model):
    rng, truth = np.random.default_rng(5), Covariance(model, 9.0, 30.0)
    points = rng.uniform(0, 1000, (2400, 2))
    signal = field(rng, truth, points) + 0.01 * points[:, 0]
    values = signal[:2000] + rng.normal(0, 0.7, 2000)
    empirical = estimation.empirical_covariance(points[:2000], values, trend=1)
    fitted, noise = estimation.fit_covariance(empirical, model)
    assert_allclose([fitted.variance, fitted.length, noise], [9, 30, 0.49], rtol=0.25)
    predicted = estimation.collocate(points[:2000], values, fitted, noise, trend=1).predict(points[2000:])
    assert np.std((predicted.values - signal[2000:]) / predicted.sd) == pytest.approx(1, abs=0.15)
    held, noise = estimation.fit_covariance(empirical, model, length=30.0, noise=0.49)
    assert (held.length, noise, held.variance) == (30, 0.49, pytest.approx(9, rel=0.2))


def test_the_refined_function_has_the_greatest_restricted_likelihood():
    rng = np.random.default_rng(7)
    points = rng.uniform(0, 100, (150, 2))
    values = 50 + field(rng, Covariance("markov2", 4.0, 15.0), points) + rng.normal(0, 0.3, 150)
    contrasts = np.diff(np.eye(150), axis=0)

    def likelihood(variance, length, noise):
        matrix = Covariance("markov2", variance, length)(cdist(points, points)) + noise * np.eye(150)
        return scipy.stats.multivariate_normal(cov=contrasts @ matrix @ contrasts.T).logpdf(contrasts @ values)

    found, noise = estimation.refine_covariance(points, values, Covariance("markov2", 1.0, 5.0), 1.0)
    best = np.array([found.variance, found.length, noise])
    assert all(likelihood(*best) > likelihood(*best * step) for step in np.exp(0.2 * np.r_[np.eye(3), -np.eye(3)]))
    held, noise = estimation.refine_covariance(points, values, found, np.full(150, 0.5), hold=["noise", "length"])
    assert (held.length, set(noise), held.variance != found.variance) == (found.length, {0.5}, True)


def test_the_empirical_covariance_is_that_of_all_pairs():
    rng = np.random.default_rng(6)
    points, values = rng.random((80, 2)), rng.normal(size=80)
    found = estimation.empirical_covariance(points, values, edges=[0, 0.2, 0.5])
    distance, half_square = cdist(points, points), np.subtract.outer(values, values) ** 2 / 2
    inside = (distance > 0.2) & (distance <= 0.5)
    assert_allclose(
        [found.distances[1], found.pairs[1], found.covariances[1]],
        [distance[inside].mean(), inside.sum() / 2, values.var(ddof=1) - half_square[inside].mean()],
    )


def test_bad_input(monkeypatch):
    covariance, points, values = Covariance("gaussian", 1, 1), np.array([[0.0, 0], [5, 5], [9, 9], [5, 5]]), np.ones(4)
    with pytest.raises(estimation.IndefiniteError, match=r"rows 1, 3.*need some noise"):
        estimation.collocate(points, values, covariance, 0)
    with pytest.raises(estimation.IndefiniteError, match="noise: a negative variance in row 2"):
        estimation.collocate(points, values, covariance, [1, 1, -0.1, 1])
    with pytest.raises(estimation.UndeterminedError, match="on a line"):
        estimation.collocate(points, values, covariance, 1, trend=1)
    with pytest.raises(estimation.ShapeError, match="points: has 3 columns"):
        estimation.collocate(points, values, covariance, 1).predict([[1, 2, 3]])
    with pytest.raises(estimation.MatrixError, match="it was given as a design"):
        estimation.collocate(points, values, covariance, 1, trend=np.ones(4)).predict(points)
    with pytest.raises(estimation.MatrixError, match="too few"):
        estimation.fit_covariance(estimation.empirical_covariance(points, [1, 2, 3, 4]))
    with pytest.raises(estimation.MatrixError, match="length: must be a positive number"):
        Covariance("gaussian", 1, 0)
    monkeypatch.setattr(_collocation, "MOST_DENSE_POINTS", 3)
    monkeypatch.setattr(_collocation, "MOST_COVARIANCES", 10)
    with pytest.raises(estimation.MatrixError, match="wendland or spherical"):
        estimation.collocate(points, values, covariance, 1)
