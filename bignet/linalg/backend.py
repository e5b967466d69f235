"""The interface that hides the sparse libraries, and the choice between them."""

import os
from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

from bignet._errors import bad_input
from bignet._jit import Floats, Ints
from bignet.linalg.dense import single_threaded_blas
from bignet.linalg.factor import Factor
from bignet.linalg.normal import LowerPattern

Factorise = Callable[[Floats], Factor | None]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Backend(NamedTuple):
    """A sparse Cholesky library.

        order = backend.order(graph)          # number the unknowns in this order, then
        factorise = backend.analyse(pattern)
        factor = factorise(values)            # None if the matrix is not positive definite

    `analyse` keeps the order that it is given. `factorise` takes values on that one pattern, as often as needed, and
    each call may overwrite the factor that the last one returned.
    """

    name: str
    order: Callable[[LowerPattern], Ints]
    analyse: Callable[[LowerPattern], Factorise]


def choose_backend() -> Backend:
    """CHOLMOD where it is installed and otherwise SuperLU, unless BIGNET_BACKEND names one."""
    wanted = os.environ.get("BIGNET_BACKEND", "").lower()
    if wanted not in ("", "cholmod", "superlu"):
        raise bad_input("BIGNET_BACKEND", f"must be cholmod or superlu, not {wanted!r}")
    if wanted != "superlu":
        try:
            from bignet.linalg.backends import cholmod

            return Backend("cholmod", cholmod.order, cholmod.analyse)
        except ImportError as error:
            if wanted:
                raise bad_input("BIGNET_BACKEND", f"cholmod needs scikit-sparse 0.4: {error}") from error
    from bignet.linalg.backends import superlu

    return Backend("superlu", superlu.order, superlu.analyse)


def few_blas_threads(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run with one BLAS thread. On a busy machine their spinning slows small products a hundredfold."""

    @wraps(function)
    def limited(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        choose_backend()  # which may load a BLAS of its own
        with single_threaded_blas():
            return function(*arguments, **options)

    return limited
