"""Setting blunders aside, round by round, until no test fails."""

import numpy as np
import scipy.sparse

from bignet._errors import Notice
from bignet._jit import Floats, Ints
from bignet._progress import Phases
from bignet.cleaning.snooping import Blunder, Test, severity, snoop
from bignet.decisions.record import BLUNDER_SEARCH, Decision
from bignet.decisions.weighing import sigma_factors
from bignet.equations.excerpt import predicted_residuals
from bignet.equations.problem import Problem
from bignet.linalg.indexing import spans, starts
from bignet.quality.significance import single_significance
from bignet.results.tabulating import set_aside_rows
from bignet.solving.fit import degrees_of_freedom
from bignet.solving.local_fit import LocalFit

_SUSPECTS_A_ROUND = 600
_ROUNDS = 40
_LARGEST_SHARE = 0.25  # of the redundancy; more blunders than that mean wrong sigmas or a wrong model
_MEDIAN_W = 0.6745


def _dof(fit: LocalFit) -> int:
    return degrees_of_freedom(fit.problem, fit.unknowns, fit.defect)


def _choose(fit: LocalFit, name: str) -> Test:
    """Baarda's test, unless most residuals show that the sigmas are too small for it."""
    w, size = abs(fit.figures.rows.w[np.isfinite(fit.figures.rows.w)]), fit.problem.tables.observations.size
    doubtful = _dof(fit) >= 50 and np.median(w) > 1.5 * _MEDIAN_W if len(w) else False
    return Test(
        name == "pope" or (name == "auto" and bool(doubtful)), single_significance(int(size.sum() + (size > 1).sum()))
    )


def remove_blunders(fit: LocalFit, test_name: str, phases: Phases) -> tuple[LocalFit, list[Notice]]:
    """Returns the last fit, and warnings."""
    allowed, first_dof, pardoned = max(1.0, _LARGEST_SHARE * _dof(fit)), _dof(fit), set[int]()
    for round_ in range(1, _ROUNDS + 1):
        with phases("robust", f"Looking for blunders, round {round_}"):
            test = _choose(fit, test_name)
            suspects = _suspects(fit, test)
            blunders = _snoop(fit, suspects, test) if len(suspects) else []
            if blunders and first_dof - _dof(fit) >= allowed:
                return fit, [Notice("search_unfinished", _GAVE_UP.format("a quarter of the redundancy"))]
            room = int(np.searchsorted(np.cumsum([each.dof for each in blunders]), allowed - first_dof + _dof(fit)))
            blunders = blunders[: max(1, room)]
            problem = (
                _without(fit.problem, suspects, blunders, test) if blunders else _with_innocents(fit, test, pardoned)
            )
        if problem is None:
            return fit, []
        fit = fit.again(problem)
    return fit, [Notice("search_unfinished", _GAVE_UP.format(f"{_ROUNDS} rounds"))]


_GAVE_UP = "The search for blunders stopped after {}, and tests still fail. Check the sigmas and the held stations."


def _suspects(fit: LocalFit, test: Test) -> Ints:
    figures, size = fit.figures.rows, fit.problem.tables.observations.size
    first = starts(size)[:-1]
    whole = np.isfinite(figures.chi2[first])
    q, k = np.where(whole, figures.chi2[first], np.fmax.reduceat(figures.w**2, first)), np.where(whole, size, 1)
    rows = np.flatnonzero(q > 1)
    rows = rows[np.argsort(-severity(q[rows], k[rows]), kind="stable")[:_SUSPECTS_A_ROUND]]
    failing = test.fails(q[rows], k[rows], fit.solved.vtpv, _dof(fit))
    # With Pope's test the lesser ones may fail once the worst is gone.
    return rows if test.pope and failing.any() else rows[failing]


def _snoop(fit: LocalFit, suspects: Ints, test: Test) -> list[Blunder]:
    equations, size = fit.equations, fit.problem.tables.observations.size[suspects]
    inverse, rows = equations.whitening.inverse, spans(equations.rows.first_row[suspects], size)
    block = np.repeat(equations.rows.cluster[suspects], size)
    first, height = inverse.row_start[block], np.diff(inverse.row_start)[block]
    values = inverse.values[spans(inverse.value_start[block] + (rows - first) * height, height)]
    # Row i is column i of R⁻¹, so these give P A, P and P v on the suspects' rows.
    picks = scipy.sparse.csr_array(
        (values, spans(first, height), starts(height)), shape=(len(rows), len(equations.misclosure))
    )
    weight = (picks @ picks.T).toarray()
    control = weight - fit.base.cofactors(picks @ equations.design.matrix())
    return snoop(picks @ fit.solved.residual, control, np.diag(weight), starts(size), test, fit.solved.vtpv, _dof(fit))


def _without(problem: Problem, suspects: Ints, blunders: list[Blunder], test: Test) -> Problem:
    """A blunder that cannot be pinned on one observation must not leave a station resting on a guess.

    Its suspects all stay, with sigmas as large as the blunder. That frees the rest of the network from it, and shows
    in the precision of the stations concerned.
    """
    observations, decisions = problem.tables.observations, []
    variance_factor = sigma_factors(observations, problem.decisions)[1]
    for blunder in blunders:
        rows = suspects[[blunder.suspect, *blunder.twins]].tolist()
        statistic = f"w = {blunder.q**0.5:.1f}" if blunder.dof == 1 else f"chi2 = {blunder.q:.1f}"
        failed = f"{'Pope' if test.pope else 'Baarda'}'s test failed ({statistic})"
        if len(rows) == 1 and not blunder.essential:
            decisions.append(Decision("set_aside", BLUNDER_SEARCH, f"set aside: {failed}", np.array(rows)))
            continue
        for row in rows:
            other = next((other for other in rows if other != row), None)
            cause = "a station depends on it" if other is None else f"it cannot be told from {observations.ids[other]}"
            factor = float(np.sqrt(blunder.q) * variance_factor[row])
            reason = f"sigma multiplied by {factor:.3g}: {failed}, but {cause}"
            decisions.append(Decision("down_weight", BLUNDER_SEARCH, reason, np.array([row]), factor))
    return problem.decided(decisions)


def _with_innocents(fit: LocalFit, test: Test, pardoned: set[int]) -> Problem | None:
    """Restore, once each, those that only failed beside a blunder. None if there are none."""
    problem, equations = fit.problem, fit.equations
    observations = problem.tables.observations
    rows = np.array([row for row in set_aside_rows(problem).tolist() if row not in pardoned], np.int64)
    innocent = []
    for own in np.array_split(rows, 1 + len(rows) // 200) if len(rows) else ():
        residual, partials, columns = predicted_residuals(
            problem, equations.unknowns, equations.columns, fit.solved.estimate, own
        )
        design = scipy.sparse.csr_array(
            (partials.data, columns[partials.indices], partials.indptr), (len(residual), equations.columns.count)
        )
        predicted, start = fit.base.cofactors(design), starts(observations.size[own])
        for row, a, b in zip(own.tolist(), start, start[1:], strict=False):
            q = residual[a:b] @ np.linalg.solve(predicted[a:b, a:b] + _own_covariance(problem, row), residual[a:b])
            if not test.fails(q, b - a, fit.solved.vtpv + float(q), _dof(fit) + b - a):
                innocent.append(row)
    if not innocent:
        return None
    pardoned.update(innocent)
    return problem.without(
        lambda each: each.action == "set_aside" and each.rows is not None and each.rows[0] in innocent
    )


def _own_covariance(problem: Problem, row: int) -> Floats:
    observations = problem.tables.observations
    if observations.size[row] == 1:
        return observations.sigma[row, None, None] ** 2
    return observations.covariance[row, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
