"""The a-priori constraints in a solution: noticing them, and taking them out."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._errors import InputError
from bignet._jit import Floats
from bignet.formats.sinex.blocks import APRIORI, CONSTRAINTS, Blocks
from bignet.formats.sinex.normals import Normals, check_size
from bignet.formats.sinex.parameters import POSITION, VELOCITY, Parameter, parameters

_LOOSE_M = 1.0
_FILE_ROUNDING = 1e-13
_CANNOT = "its constraints cannot be removed"
_INDEFINITE = (
    f"{_CANNOT}: without them its normal matrix is indefinite, so the a priori matrix is not all that was applied, "
    "or not as it was applied. Use the file without --unconstrain, or get its normal equations"
)


def is_constrained(blocks: Blocks, listed: list[Parameter]) -> bool:
    """By its constraint codes, where 0 is tight and 1 significant, or else by its a priori matrix."""
    codes = {each.constraint for each in listed if each.type in POSITION + VELOCITY} | set(blocks.header.split()[9:10])
    if codes & {"0", "1"}:
        return True
    if has_matrix(blocks):
        with suppress(InputError):  # that matrix is not needed unless it is to be removed
            stated, matrix, is_information = _a_priori(blocks)
            diagonal = matrix.diagonal()[[each.type in POSITION for each in stated]]
            return bool(
                (diagonal > _LOOSE_M**-2 if is_information else (diagonal > 0) & (diagonal < _LOOSE_M**2)).any()
            )
    return False


def has_matrix(blocks: Blocks) -> bool:
    return bool(blocks.damaged or (CONSTRAINTS in blocks.matrices and blocks.matrices[CONSTRAINTS].entries))


def _a_priori(blocks: Blocks) -> tuple[list[Parameter], Any, bool]:
    """The a priori values, their matrix, and whether it is one of information."""
    if blocks.damaged:
        raise blocks.damaged
    if not blocks.lines.get(APRIORI):
        raise blocks.error(None, f"{_CANNOT}: it has no {APRIORI} block")
    stated = parameters(blocks, APRIORI)
    if not has_matrix(blocks):
        return stated, scipy.sparse.diags_array(np.nan_to_num([each.sigma for each in stated]) ** 2).tocsr(), False
    triangle = blocks.matrices[CONSTRAINTS]
    return stated, triangle.symmetric(np.array([each.number for each in stated])), triangle.content == "INFO"


def _key(parameter: Parameter) -> tuple[Any, ...]:
    """Other parameters, such as the pole, may come once for each day."""
    once = parameter.type in POSITION + VELOCITY or np.isnan(parameter.epoch)
    return parameter.type, parameter.site, None if once else parameter.epoch


def _inverse(blocks: Blocks, covariance: Floats, cause: str) -> Floats:
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(covariance), np.eye(len(covariance)))
    except np.linalg.LinAlgError as error:
        raise blocks.error(None, f"{_CANNOT}: {cause}") from error


def unconstrained(blocks: Blocks, listed: list[Parameter], matrix: Any, is_information: bool) -> Normals | None:
    """For corrections to the estimates x, from their matrix. None if the file states no constraint.

    The constraints, of weight P₀ at x₀, were added to N, so N = K⁻¹ − P₀. They pulled by P₀ (x₀ − x), which the
    observations balanced, so N dx = P₀ (x − x₀).
    """
    if not has_matrix(blocks) and not blocks.lines.get(APRIORI):
        return None
    stated, a_priori, weights_given = _a_priori(blocks)
    if not len(tied := np.flatnonzero(a_priori.diagonal() > 0)):
        return None
    check_size(blocks, len(listed))
    place = {_key(each): k for k, each in enumerate(listed)}
    for each in (stated[k] for k in tied if _key(stated[k]) not in place):
        raise blocks.error(each.row, f"{_CANNOT}: {each.type} is constrained, but is not among the estimates")
    rows = np.array([place[_key(stated[k])] for k in tied])
    if len(np.unique(rows)) < len(rows):
        raise blocks.error(None, f"{_CANNOT}: {APRIORI} lists a parameter twice")
    weight, dense = a_priori[tied][:, tied].toarray(), matrix.toarray()
    weight = weight if weights_given else _inverse(blocks, weight, "its a priori matrix is not positive definite")
    normal = (
        dense if is_information else _inverse(blocks, dense, "its covariance is singular, as when stations are held")
    )
    diagonal = normal.diagonal().copy()
    # The inverse magnifies the rounding of the file's digits by the condition of the covariance.
    condition = 1.0 if is_information else float((abs(dense) @ np.sqrt(diagonal) * np.sqrt(diagonal)).max())
    normal[np.ix_(rows, rows)] -= weight
    right_side = np.zeros(len(listed))
    right_side[rows] = weight @ [listed[row].value - stated[k].value for row, k in zip(rows, tied, strict=True)]
    return Normals(normal, right_side, diagonal, _FILE_ROUNDING * max(condition, 100), _INDEFINITE)
