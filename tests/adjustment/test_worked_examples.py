import numpy as np
import pytest
from numpy.testing import assert_allclose

from bignet import estimation
from tests.support.paths import DATA


def read(name):
    return np.loadtxt(DATA / "worked" / name, delimiter=",", skiprows=1)


def by_conditions(design, observed):
    complement = estimation.derive_conditions(design)
    return estimation.conditions(complement, complement @ observed, observations=observed)


def by_qr(design, observed):
    return estimation.parametric(design, observed, solver="qr")


METHODS = [estimation.parametric, by_qr, by_conditions, estimation.orthogonal]


@pytest.mark.parametrize("method", METHODS)
def test_six_angles(backend, method):
    table = read("six_angles.csv")
    whole_minutes = table[:, 3:5] @ [3600, 60]
    estimate = method(table[:, :3], whole_minutes + table[:, 5])
    assert_allclose(estimate.residuals, table[:, 6], atol=1e-9)
    assert_allclose(estimate.adjusted - whole_minutes, table[:, 7], atol=1e-9)
    assert (estimate.vtpv, estimate.redundancy) == (pytest.approx(4.75), 3)
    assert estimate.unit_weight_error == pytest.approx((4.75 / 3) ** 0.5)
    assert estimate.unit_weight_error_sd == pytest.approx((4.75 / 3) ** 0.5 / 6**0.5)


def test_six_angles_by_conditions_written_by_hand():
    table = read("six_angles.csv")
    sums = np.array([[1, -1, 0, 1, 0, 0], [1, 0, -1, 1, 0, 1], [0, 0, 0, 1, -1, 1]])
    estimate = estimation.conditions(sums, sums @ (table[:, 3:6] @ [3600, 60, 1]))
    assert_allclose(estimate.residuals, table[:, 6], atol=1e-9)


def nineteen_directions():
    table = read("nineteen_directions.csv")
    return -np.eye(6)[table[:, 0].astype(int) - 1], table[:, 1:5], table[:, 5], table[:, 6]


@pytest.mark.parametrize("method", METHODS)
def test_nineteen_directions(backend, method):
    orientations, coordinates, observed, published = nineteen_directions()
    design = np.c_[orientations, coordinates]
    estimate = method(design, observed)
    assert_allclose(-estimate.residuals, published, atol=0.011)
    if method is by_conditions:  # the parameters are functions of the adjusted observations
        functions = np.linalg.pinv(design)
        parameters, weight = functions @ estimate.adjusted, estimate.adjusted_cofactors.of(functions[7])
    else:
        parameters, weight = estimate.parameters, estimate.parameter_cofactors.block([7])
    assert parameters.round(2).tolist() == [6.55, -0.95, 3.45, -2.56, 4.04, -0.43, -2.59, -3.47, 1.76, -0.97]
    assert (weight.item(), estimate.redundancy) == (pytest.approx(0.0350, abs=5e-5), 9)


def test_nineteen_directions_with_the_orientations_projected_out():
    orientations, coordinates, observed, _ = nineteen_directions()
    angles = estimation.derive_conditions(orientations)
    estimate = estimation.parametric(angles @ coordinates, angles @ observed, estimation.propagate(angles))
    assert estimate.parameters.round(2).tolist() == [-2.59, -3.47, 1.76, -0.97]
    assert (estimate.parameter_cofactors.diagonal()[1], estimate.redundancy) == (pytest.approx(0.0350, abs=5e-5), 9)
