"""Each method against dense formulae, and the equivalences between the methods."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from bignet import estimation
from bignet.estimation import _constraints
from bignet.linalg import qr
from tests.support.matrices import cofactor_matrix, grid_edges, incidence, problem

seeds = given(seed=st.integers(0, 10**6))
few = settings(max_examples=12)
solvers = pytest.mark.parametrize("solver", ["cholesky", "qr"])


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def assert_complete(estimate, q, residuals, qv, redundancy, parameters=None, qx=None):
    close(estimate.residuals, residuals)
    close(estimate.vtpv, residuals @ inv(q) @ residuals)
    assert estimate.redundancy == redundancy
    close(estimate.redundancy_numbers, np.diag(qv @ inv(q)))
    close(estimate.redundancy_numbers.sum(), redundancy)
    assert max(estimate.controls.values()) < 1e-10
    pairs = [(estimate.residual_cofactors, qv), (estimate.adjusted_cofactors, q - qv)]
    if parameters is not None:
        close(estimate.parameters, parameters)
        pairs.append((estimate.parameter_cofactors, qx))
    for cofactors, dense in pairs:
        rng = np.random.default_rng(0)
        functions = rng.normal(size=(150, len(dense))) * (rng.random((150, len(dense))) < 2 / len(dense))
        close(cofactors.diagonal(), dense.diagonal())
        close(cofactors.block(), dense)
        close(cofactors.diagonal(csr_array(functions)), np.diag(functions @ dense @ functions.T))
        close(cofactors.of(functions[:3]), functions[:3] @ dense @ functions[:3].T)
        close(cofactors @ dense[0], dense @ dense[0])


def assert_parametric(estimate, a, observed, q, x, qx, rank):
    assert_complete(estimate, q, a @ x - observed, q - a @ qx @ a.T, len(a) - rank, x, qx)


@solvers
@few
@seeds
def test_parametric_conditions_and_orthogonal_agree_with_dense_algebra(backend, solver, seed):
    _, a, observed, q = problem(seed)
    qx = inv(a.T @ inv(q) @ a)
    x, qv = qx @ a.T @ inv(q) @ observed, q - a @ qx @ a.T
    estimate = estimation.parametric(csr_array(a), observed, csr_array(q), solver=solver)
    assert_parametric(estimate, a, observed, q, x, qx, len(x))
    assert estimate.solver == solver
    projector = estimate.residual_cofactors.block() @ inv(q)
    close(projector @ projector, projector)
    assert_parametric(estimation.orthogonal(a, observed, q), a, observed, q, x, qx, len(x))

    b = estimation.derive_conditions(a)
    close(b @ a, 0)
    estimate = estimation.conditions(b, b @ observed, q, observations=observed, solver=solver)
    assert_complete(estimate, q, a @ x - observed, qv, len(a) - len(x))
    close(estimate.adjusted, a @ x)
    close(estimate.correlates, -inv(b @ q @ b.T) @ b @ observed)


@solvers
@few
@seeds
def test_conditions_with_parameters(backend, solver, seed):
    rng, a, w, _ = problem(seed)
    more = rng.normal(size=(len(a), 9)) * (rng.random((len(a), 9)) < 2 / len(a))
    b = np.c_[np.eye(len(a)) + 0.3 * np.eye(len(a), k=1) * (rng.random(len(a)) < 0.5), more]
    q = cofactor_matrix(rng, b.shape[1])
    m = inv(b @ q @ b.T)
    qx = inv(a.T @ m @ a)
    x, qv = -qx @ a.T @ m @ w, q @ b.T @ (m - m @ a @ qx @ a.T @ m) @ b @ q
    estimate = estimation.conditions(b, w, q, design=a, solver=solver)
    assert_complete(estimate, q, -q @ b.T @ m @ (a @ x + w), qv, len(a) - len(x), x, qx)
    assert estimate.adjusted is None


def deficient(rng, a, defect):
    """With further columns that are combinations of the others."""
    mixtures = rng.normal(size=(a.shape[1], defect)) * (rng.random((a.shape[1], defect)) < 0.5)
    return rng.permutation(np.c_[a, a @ mixtures], axis=1)


@solvers
@pytest.mark.parametrize("longest", [0, 3, 50])
@few
@seeds
def test_constraints_match_the_bordered_system(monkeypatch, solver, longest, seed):
    monkeypatch.setattr(_constraints, "_LONGEST_ELIMINATED", longest)
    rng, a, observed, q = problem(seed, 12)
    a = deficient(rng, a, seed % 3)
    k = a.shape[1]
    c = np.r_[rng.normal(size=(2, k)), np.eye(k)[:3] + rng.normal(size=(3, 1)) * np.eye(k)[4:7]]
    d = rng.normal(size=5)
    bordered = inv(np.block([[a.T @ inv(q) @ a, c.T], [c, np.zeros((5, 5))]]))
    x = (bordered @ np.r_[a.T @ inv(q) @ observed, d])[:k]
    estimate = estimation.parametric(a, observed, q, constraints=(c, d), solver=solver)
    assert_parametric(estimate, a, observed, q, x, bordered[:k, :k], k - 5)


@solvers
@few
@seeds
def test_free_solutions_match_the_pseudo_inverse(backend, solver, seed):
    rng, a, observed, q = problem(seed)
    rank, defect = a.shape[1], int(rng.choice([0, 1, 3, 11]))
    a = deficient(rng, a, defect)
    qx = np.linalg.pinv(a.T @ inv(q) @ a, 1e-12)
    x = qx @ a.T @ inv(q) @ observed
    estimate = estimation.parametric(a, observed, q, free=True, solver=solver)
    assert_parametric(estimate, a, observed, q, x, qx, rank)
    assert estimate.defect == defect
    assert estimation.derive_conditions(a).shape[0] == len(a) - rank


@pytest.mark.parametrize("longest", [0, 50])
def test_a_datum_on_chosen_parameters_with_a_constraint_that_fixes_one_part(monkeypatch, longest):
    monkeypatch.setattr(_constraints, "_LONGEST_ELIMINATED", longest)
    a = incidence(np.r_[grid_edges(3), grid_edges(3) + 9], 18).toarray()
    observed, held, inner = np.random.default_rng(1).normal(size=len(a)), np.eye(18)[:1], np.eye(18)[[10, 15]].sum(0)
    estimate = estimation.parametric(a, observed, constraints=(held, [5]), free=[3, 10, 15])
    bordered = inv(np.block([[a.T @ a, np.c_[held.T, inner]], [np.r_[held, [inner]], np.zeros((2, 2))]]))
    x = (bordered @ np.r_[a.T @ observed, 5, 0])[:18]
    assert_parametric(estimate, a, observed, np.eye(len(a)), x, bordered[:18, :18], 16)
    assert estimate.defect == 1


@seeds
def test_angles_give_the_result_of_their_directions(seed):
    rng, a, observed, q = problem(seed, 12)
    a, observed = np.r_[a, rng.normal(size=(4, 12))], np.r_[observed, rng.normal(size=4)]
    q = scipy.linalg.block_diag(q, np.eye(4))
    sets, _ = estimation.group_effects(np.arange(len(a)) * 3 // len(a))
    differences = np.diff(np.eye(len(a)), axis=0)
    angles = differences[~(differences @ sets.toarray()).any(1)]
    directions = estimation.parametric(a, observed, q, systematic=sets)
    derived = estimation.parametric(angles @ a, angles @ observed, estimation.propagate(angles, q))
    close(derived.parameters, directions.parameters[:12])
    close(derived.parameter_cofactors.block(), directions.parameter_cofactors.block(range(12)))
    close([derived.vtpv, derived.redundancy], [directions.vtpv, directions.redundancy])

    p, s = inv(q), sets.toarray()
    reduced = p - p @ s @ inv(s.T @ p @ s) @ s.T @ p
    close(directions.parameters[:12], np.linalg.solve(a.T @ reduced @ a, a.T @ reduced @ observed))
    close(directions.parameter_cofactors.block(range(12)), inv(a.T @ reduced @ a))  # the Schur complement


def test_significance_matches_the_drop_in_vtpv_and_scipys_regression():
    rng = np.random.default_rng(2)
    distance, groups = rng.uniform(100, 2000, 60), np.tile(["old", "new", None], 20)
    observed = 3 + 4e-3 * distance * (groups == "old") + rng.normal(size=60)
    scales, labels = estimation.group_effects(groups, distance)
    with_scales = estimation.parametric(np.ones((60, 1)), observed, systematic=scales)
    tests = estimation.significance(with_scales)
    assert (labels, tests.significant.tolist(), tests.jointly_significant) == (["old", "new"], [True, False], True)
    close(tests.joint_statistic, estimation.parametric(np.ones((60, 1)), observed).vtpv - with_scales.vtpv)
    close(tests.probability, 2 * scipy.stats.norm.sf(abs(tests.values / tests.sd)))

    line = scipy.stats.linregress(distance, observed)
    tests = estimation.significance(
        estimation.parametric(np.ones((60, 1)), observed, systematic=distance), a_posteriori=True
    )
    close([*tests.values, *tests.sd, *tests.probability], [line.slope, line.stderr, line.pvalue])
    close(tests.joint_probability, line.pvalue)


@pytest.mark.parametrize("defect", [0, 2])
@few
@seeds
def test_a_prior_equals_adjusting_everything_together(defect, seed):
    rng, a, observed, q = problem(seed, 12)
    a = deficient(rng, a, defect)
    _, later, new, new_q = problem(seed + 1, a.shape[1] + 3)
    first = estimation.parametric(a, observed, q, free=True)
    both = np.r_[np.pad(a, ((0, 0), (0, 3))), later]
    together = estimation.parametric(both, np.r_[observed, new], scipy.linalg.block_diag(q, new_q))
    stated = estimation.Prior(first.parameters, a.T @ inv(q) @ a, first.vtpv, first.redundancy)
    close(first.as_prior().information.toarray(), stated.information)
    for prior in (first.as_prior(), stated):
        for estimate in (
            estimation.parametric(later, new, new_q, prior=prior),
            estimation.conditions(-np.eye(len(new)), -new, new_q, design=later, prior=prior),
        ):
            close(estimate.parameters, together.parameters)
            close(estimate.parameter_cofactors.block(), together.parameter_cofactors.block())
            close(estimate.redundancy_numbers, together.redundancy_numbers[len(a) :])
            close([estimate.vtpv, estimate.redundancy], [together.vtpv, together.redundancy])


@few
@seeds
def test_held_control_leaves_the_new_parameters_rigorous(seed):
    rng, a, observed, q = problem(seed, 12)
    control, information = rng.normal(size=4), inv(cofactor_matrix(rng, 4))
    together = estimation.parametric(a, observed, q, prior=estimation.Prior(control, information))
    widened = estimation.held_control_cofactors(q, a[:, :4], information)
    held = estimation.parametric(a[:, 4:], observed - a[:, :4] @ control, widened)
    close(held.parameters, together.parameters[4:])
    close(held.parameter_cofactors.block(), together.parameter_cofactors.block(slice(4, None)))


@few
@seeds
def test_changed_information(seed):
    rng, a, observed, q = problem(seed, 12)
    options = {"constraints": (np.ones(12), 1.0)} if seed % 2 else {}
    old, normal = estimation.parametric(a, observed, q, **options), a.T @ inv(q) @ a
    rows, new, variances = rng.normal(size=(3, 12)), rng.normal(size=3), rng.uniform(300, 900, 3)
    other = q + np.diag(rng.uniform(0, 0.05, len(q)))
    cases = [
        (
            lambda **how: estimation.added_observations(old, rows, new - rows @ old.parameters, variances, **how),
            (np.r_[a, rows], np.r_[observed, new], scipy.linalg.block_diag(q, np.diag(variances))),
        ),
        (lambda **how: estimation.changed_weights(old, other, **how), (a, observed, other)),
    ]
    for change, (design, values, cofactors) in cases:
        shift = estimation.parametric(design, values, cofactors, **options).parameters - old.parameters
        close(change().shift, shift)
        quick, growth = change(first_order=True), design.T @ inv(cofactors) @ design - normal
        assert quick.size == pytest.approx(abs(np.linalg.eigvals(old.parameter_cofactors.block() @ growth)).max(), 0.15)
        error = quick.shift - shift
        assert 0 < error @ normal @ error <= (1.15 * quick.size) ** 2 * (shift @ normal @ shift)


def test_a_first_order_change_that_fixes_the_datum_says_that_it_is_worthless():
    old = estimation.parametric(incidence(grid_edges(2), 4), [1, 2, 3, 4], free=True)
    assert estimation.added_observations(old, [1, 0, 0, 0], [7], first_order=True).size == np.inf
    assert estimation.added_observations(old, [1, 0, 0, -1], [7], first_order=True).size == pytest.approx(1)
    close(estimation.added_observations(old, [1, 0, 0, 0], [7]).shift, 7)


def circle(adjusted, parameters):
    offset = adjusted.reshape(-1, 2) - parameters[:2]
    on_points = scipy.linalg.block_diag(*(2 * offset))
    return (
        (offset**2).sum(1) - parameters[2] ** 2,
        on_points,
        np.c_[-2 * offset, np.full(len(offset), -2 * parameters[2])],
    )


@pytest.mark.parametrize("centre", [0.0, 6e6])
def test_a_circle_by_nonlinear_conditions_is_the_fit_of_orthogonal_distances(centre):
    rng = np.random.default_rng(3)
    angle = rng.uniform(0, 4, 25)
    points = 10 * np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.3, (25, 2))
    best = scipy.optimize.least_squares(
        lambda x: np.hypot(*(points - x[:2]).T) - x[2], [0, 0, 9], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    shift = np.array([centre, centre, 0])
    estimate = estimation.nonlinear_conditions(circle, (points + centre).ravel(), shift + np.array([1, -1, 8]), 0.09)
    assert_allclose(estimate.parameters - shift, best.x, atol=1e-6)
    assert estimate.vtpv == pytest.approx(2 * best.cost / 0.09)
    assert_allclose(estimate.parameter_cofactors.block(), 0.09 * inv(best.jac.T @ best.jac), rtol=1e-4)
    assert (estimate.redundancy, estimate.iterations > 2, estimate.controls["model"] < 1e-10) == (22, True, True)


def test_a_nonlinear_condition_without_parameters():
    def pythagoras(sides, _):
        return sides**2 @ [1, 1, -1], 2 * sides * [1, 1, -1], None

    estimate = estimation.nonlinear_conditions(pythagoras, [3.1, 3.9, 5.2], tolerance=1e-10)
    legs = (np.hypot(3.1, 3.9) + 5.2) / 2
    close(estimate.adjusted, [3.1 * legs / np.hypot(3.1, 3.9), 3.9 * legs / np.hypot(3.1, 3.9), legs])


def test_a_free_trilateration_has_the_smallest_correction_and_a_held_one_the_same_shape():
    rng = np.random.default_rng(4)
    truth, ends = rng.uniform(0, 1000, (6, 2)), np.transpose(np.triu_indices(6, 1))

    def distances(x):
        lines = incidence(ends, 6) @ x.reshape(6, 2)
        length = np.hypot(*lines.T)
        return length, (incidence(ends, 6).toarray()[:, :, None] * (lines.T / length).T[:, None]).reshape(-1, 12)

    observed, start = distances(truth)[0] + rng.normal(0, 0.01, 15), truth.ravel() + rng.normal(0, 5, 12)
    free = estimation.nonlinear_parametric(distances, observed, start, 1e-4, free=True)
    held = estimation.nonlinear_parametric(
        distances, observed, start, 1e-4, constraints=(np.eye(12)[:3], start[:3] + 1)
    )
    best = scipy.optimize.least_squares(lambda x: distances(x)[0] - observed, start, lambda x: distances(x)[1])
    assert_allclose([free.residuals, held.residuals], [best.fun] * 2, atol=1e-6)
    assert (free.defect, free.redundancy, held.redundancy, free.controls["model"] < 1e-12) == (3, 6, 6, True)
    assert_allclose(scipy.linalg.null_space(distances(free.parameters)[1]).T @ (free.parameters - start), 0, atol=1e-6)
    close(held.parameters[:3], start[:3] + 1)
    prior = estimation.Prior(held.parameters[:3], np.full(3, 1e6))
    assert_allclose(
        estimation.nonlinear_parametric(distances, observed, start, 1e-4, prior=prior).parameters, held.parameters
    )


@pytest.mark.parametrize("suitesparse", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_auto_keeps_a_levelling_whose_sigmas_span_nine_orders(monkeypatch, suitesparse, seed):
    if not suitesparse:
        monkeypatch.setattr(qr, "_suitesparse", lambda: None)
    monkeypatch.setattr("bignet.linalg.sparse_system._BATCH", 8)  # so that the selected inverse is tried
    rng, whole = np.random.default_rng(seed), incidence(grid_edges(5), 25)
    a = whole[:, 1:]
    sigma = 10.0 ** rng.choice([-9, -5, 0, 0], a.shape[0])
    observed = a @ rng.uniform(0, 100, 24) + rng.normal(0, sigma)
    with mpmath.workdps(60):
        rows = mpmath.diag([1 / mpmath.mpf(s) for s in sigma]) * mpmath.matrix(a.toarray())
        qx = (rows.T * rows) ** -1
        x = qx * rows.T * mpmath.matrix([mpmath.mpf(value) / s for value, s in zip(observed, sigma, strict=True)])
        hat = rows * qx * rows.T
        x, numbers = np.array(x.tolist(), float)[:, 0], [float(1 - hat[i, i]) for i in range(len(sigma))]
    estimate = estimation.parametric(a, observed, sigma**2)
    assert (estimate.solver, estimate.condition > 1e15) == ("qr", True)
    assert_allclose(estimate.parameters, x, atol=1e-5, rtol=0)
    assert_allclose(estimate.redundancy_numbers, numbers, atol=1e-5)
    assert_allclose(estimation.orthogonal(a, observed, sigma**2).parameters, x, atol=1e-5, rtol=0)
    free = estimation.parametric(whole, observed, sigma**2, free=True)
    assert_allclose(free.parameters, np.r_[0, x] - x.sum() / 25, atol=1e-5, rtol=0)
    with pytest.raises(estimation.UndeterminedError, match='solver="qr"'):
        estimation.parametric(a, observed, sigma**2, solver="cholesky")


def test_an_ill_conditioned_design_is_not_taken_for_a_deficient_one():
    design = np.vander(np.linspace(0, 1, 60), 14)
    estimate = estimation.parametric(design, design.sum(1), free=True)
    assert (estimate.solver, estimate.defect) == ("qr", 0)
    assert_allclose(estimate.parameters, 1, atol=1e-5)


def test_derived_conditions_of_a_levelling_grid_are_short_loops():
    design = incidence(grid_edges(60), 3600)
    loops = estimation.derive_conditions(design)
    assert (loops.shape[0], (loops @ design).count_nonzero(), set(abs(loops.data))) == (59**2, 0, {1.0})
    assert loops.nnz == 4 * 59**2
    no_graph = design.multiply(np.random.default_rng(0).uniform(1, 2, 3600))
    loops = estimation.derive_conditions(no_graph)
    assert (loops.shape[0], abs(loops @ no_graph).max() < 1e-12) == (59**2, True)
    assert loops.nnz / loops.shape[0] < 20  # the loops of a breadth-first tree have about 60 lines


@few
@seeds
def test_the_orthogonal_method_on_scaled_differences(seed):
    rng = np.random.default_rng(seed)
    a = incidence(rng.permutation(np.r_[grid_edges(4), grid_edges(4)[:3, ::-1]]), 16).toarray()[:, 2:]
    a = a[a.any(1)] * rng.normal(size=(a.any(1).sum(), 1))
    observed = rng.normal(size=len(a))
    close(estimation.orthogonal(a, observed).parameters, np.linalg.lstsq(a, observed)[0])


def test_no_redundancy_gives_no_unit_weight_error():
    for method in (estimation.parametric, estimation.orthogonal):
        estimate = method(np.eye(2), [1, 2])
        assert (estimate.unit_weight_error, estimate.unit_weight_error_sd, estimate.probability) == (None, None, None)
        close(estimate.redundancy_numbers, 0)
    fixed = estimation.parametric(np.eye(2), [1, 2], constraints=(np.eye(2), [0, 0]))
    assert (fixed.vtpv, fixed.redundancy, fixed.parameter_cofactors.diagonal().tolist()) == (5, 2, [0, 0])
