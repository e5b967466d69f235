"""How some observations misfit, if all of them had their stated weights.

With weights P and residuals v, any mistake that shifts them along the columns of C is estimated from g = P v and
M = P Qv P, and explains q = gᵀC (CᵀM C)⁻¹ Cᵀg of the sum of squares. That is linear algebra at the fit's solution, so a
blunder that the fit left out has bent nothing, however large it is.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._jit import Flags, Floats, Ints
from bignet.cleaning.evidence import Evidence
from bignet.solving.fit import Fit, degrees_of_freedom

_RANK = 1e-9
_DENSE_WHITENING = 250  # scalars


class Misfit(NamedTuple):
    pull: Floats  # g
    control: Floats  # M
    weight: Floats  # P
    correlation: Floats  # its inverse
    vtpv: float
    dof: int


class Released(NamedTuple):
    """Held components that the fit let go, and how far along each it then moved from where it should be held."""

    stations: Ints
    axes: Ints
    moved_m: Floats


def on_their_own(evidence: Evidence, fit: Fit, released: Released) -> Misfit:
    """As a whole network, with its control."""
    design, columns = _dense(evidence)
    residual, every = evidence.residual.copy(), np.arange(len(evidence.residual))
    for station, axis, moved_m in zip(*released, strict=True):
        residual -= evidence.at_station(station, every)[:, axis] * moved_m
    is_held = np.isin(columns, fit.columns.station[released.stations, released.axes])
    return _closures(evidence, design[:, ~is_held], residual)


def adrift(evidence: Evidence, held: Flags) -> Misfit:
    """As a piece of a network, with nothing held. Only its own loops test it, so no mistake elsewhere shows in it."""
    stations, every = np.unique(evidence.ends[evidence.ends >= 0]), np.arange(len(evidence.residual))
    freed = [evidence.at_station(station, every)[:, held[station]] for station in stations[held[stations].any(1)]]
    return _closures(evidence, np.hstack([_dense(evidence)[0], *freed]), evidence.residual)


def _dense(evidence: Evidence) -> tuple[Floats, Ints]:
    """The design on only the columns that it has, and those."""
    design = evidence.design
    columns, place = np.unique(design.indices, return_inverse=True)
    dense = np.zeros((design.shape[0], len(columns)))
    dense[np.repeat(np.arange(design.shape[0]), np.diff(design.indptr)), place] = design.data
    return dense, columns


def _closures(evidence: Evidence, design: Floats, residual: Floats) -> Misfit:
    """From the conditions that the observations must meet whatever the unknowns are. Nothing cancels in this."""
    correlation = evidence.correlation.toarray()
    root = np.linalg.cholesky(correlation)
    whitening = scipy.linalg.lapack.dtrtri(root, lower=True)[0]
    whitening = scipy.sparse.csr_array(whitening) if len(root) > _DENSE_WHITENING else whitening
    whitened = whitening @ design
    length = np.linalg.norm(whitened, axis=0)
    basis = np.eye(len(root))
    if length.any():
        basis, triangle, _ = scipy.linalg.qr(whitened[:, length > 0] / length[length > 0], pivoting=True)
        basis = basis[:, (abs(np.diag(triangle)) > _RANK).sum() :]
    conditions = basis.T @ whitening
    closure = conditions @ residual
    control, weight = conditions.T @ conditions, whitening.T @ whitening
    weight = weight.toarray() if len(root) > _DENSE_WHITENING else weight
    return Misfit(conditions.T @ closure, control, weight, correlation, float(closure @ closure), len(closure))


def in_network(evidence: Evidence, fit: Fit, released: Released) -> Misfit:
    """With all that the rest of the network says. The observations must be whole clusters."""
    count, let_go = len(evidence.residual), fit.columns.station[released.stations, released.axes]
    picks = scipy.sparse.csr_array(
        (np.ones(len(let_go)), (np.arange(len(let_go)), let_go)), (len(let_go), fit.columns.count)
    )
    cofactors = _cofactors(fit, scipy.sparse.vstack([evidence.design, picks], format="csr"))

    # Hold the released components again.
    hat, between, own = cofactors[:count, :count], cofactors[:count, count:], cofactors[count:, count:]
    force = np.linalg.solve(own, released.moved_m)
    hat, residual = hat - between @ np.linalg.solve(own, between.T), evidence.residual - between @ force
    vtpv = fit.vtpv + released.moved_m @ force

    # Give back the weight ΔP that the fit withheld: the cofactors K of the adjusted values become K (I + ΔP K)⁻¹.
    correlation, factor = evidence.correlation.toarray(), evidence.factor[evidence.owner]
    weight, used = np.linalg.inv(correlation), np.flatnonzero(np.isfinite(factor))
    withheld = weight.copy()
    withheld[np.ix_(used, used)] -= np.linalg.inv(correlation[np.ix_(used, used)]) / np.outer(
        factor[used], factor[used]
    )
    changed = np.flatnonzero(abs(withheld).max(1) > 1e-9 * np.diag(weight))
    both = np.column_stack([hat, residual])
    pulled = hat[:, changed] @ (withheld := withheld[np.ix_(changed, changed)])
    # Their own rows are solved for. As a difference they would lose the fourth power of their factor to rounding.
    solved = np.linalg.solve(np.eye(len(changed)) + pulled[changed], both[changed])
    vtpv += residual[changed] @ withheld @ solved[:, -1]
    both -= pulled @ solved
    both[changed], both[:, changed] = solved, solved[:, :-1].T
    hat, residual = both[:, :-1], both[:, -1]

    sparse = scipy.sparse.csr_array(weight)
    control = weight - sparse @ (sparse @ hat).T
    dof = degrees_of_freedom(fit.problem, fit.unknowns, fit.defect) + len(let_go) + count - len(used)
    return Misfit(weight @ residual, (control + control.T) / 2, weight, correlation, float(vtpv), dof)


def blind_to(misfit: Misfit, design: Floats) -> Misfit:
    """No misfit can come from the unknowns that only these observations have, which are the columns of `design`.

    Rounding in the cofactors leaves a little. Beside a gross mistake, that would tell twins apart.
    """
    length = np.linalg.norm(design, axis=0)
    if not length.any():
        return misfit
    basis, triangle, _ = scipy.linalg.qr(design[:, length > 0] / length[length > 0], mode="economic", pivoting=True)
    basis = basis[:, abs(np.diag(triangle)) > _RANK]
    control = misfit.control - basis @ (basis.T @ misfit.control)
    control -= control @ basis @ basis.T
    return misfit._replace(pull=misfit.pull - basis @ (basis.T @ misfit.pull), control=(control + control.T) / 2)


def _cofactors(fit: Fit, rows: scipy.sparse.csr_array) -> Floats:
    """Rows that are neighbours in the factor share their way through it, so they are asked for in that order."""
    first = np.append(rows.indices, 0)[rows.indptr[:-1]]
    order = np.argsort(first, kind="stable")
    back = np.argsort(order)
    return fit.cofactors(rows[order])[np.ix_(back, back)]
