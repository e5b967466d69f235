"""Factoring a sparse symmetric matrix, and the choice of what orders it."""

import os
from collections.abc import Callable
from functools import partial, wraps
from typing import NamedTuple, ParamSpec, Protocol, TypeVar

from bignet._errors import bad_input
from bignet._jit import Floats, Ints
from bignet.linalg import symbolic
from bignet.linalg.dense import single_threaded_blas
from bignet.linalg.factor import Factor
from bignet.linalg.multifrontal import Fronts
from bignet.linalg.normal import LowerPattern
from bignet.linalg.ordering import dissection

Factorise = Callable[[Floats], Factor | None]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Ordering(Protocol):
    def __call__(self, graph: LowerPattern, sizes: Ints | None = None, /) -> Ints:
        """A fill-reducing order of the graph's nodes. `sizes` are their numbers of unknowns."""


class Backend(NamedTuple):
    """Sparse Cholesky factorisation.

        order = backend.order(graph)          # number the unknowns in this order, then
        factorise = backend.analyse(pattern)
        factor = factorise(values)            # None if the matrix is not positive definite

    `analyse` keeps the order that it is given. `factorise` takes values on that one pattern, as often as needed, and
    each call overwrites the factor that the last one returned.
    """

    name: str
    order: Ordering

    def analyse(self, pattern: LowerPattern) -> Factorise:
        return partial(Fronts(symbolic.analyse(pattern)).factor, pattern)


def choose_backend() -> Backend:
    """bignet's own ordering, unless BIGNET_BACKEND asks for CHOLMOD's. `superlu` is an older name for doing without."""
    wanted = os.environ.get("BIGNET_BACKEND", "").lower() or "bignet"
    if wanted in ("bignet", "superlu"):
        return Backend(wanted, dissection.order)
    if wanted != "cholmod":
        raise bad_input("BIGNET_BACKEND", f"must be bignet, cholmod or superlu, not {wanted!r}")
    try:
        from bignet.linalg.backends import cholmod
    except ImportError as error:
        raise bad_input("BIGNET_BACKEND", f"cholmod needs scikit-sparse 0.4: {error}") from error
    return Backend(wanted, cholmod.order)


def few_blas_threads(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run with one BLAS thread. On a busy machine their spinning slows small products a hundredfold."""

    @wraps(function)
    def limited(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        choose_backend()  # which may load a BLAS of its own
        with single_threaded_blas():
            return function(*arguments, **options)

    return limited
