"""Least-squares adjustment of very large geodetic networks.

    solution = bignet.adjust(bignet.read("network"))
    solution.stations, solution.observations
    solution.save("result")

Only the names in `__all__`, here and in `bignet.estimation`, are public. All else may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bignet._errors import (
    AdjustmentError,
    BignetError,
    ConvergenceError,
    Fault,
    InputError,
    Notice,
    SingularError,
    StorageError,
)
from bignet._version import __version__

if TYPE_CHECKING:
    from bignet._api.adjusting import adjust
    from bignet._api.collocating import Field, collocate
    from bignet._api.comparing import Comparison
    from bignet._api.effect import Effect
    from bignet._api.equations import Equations
    from bignet._api.loops import Loops, loops
    from bignet._api.network import Network, from_tables, read
    from bignet._api.simulating import simulate
    from bignet._api.solution import Solution, load

__all__ = [
    "AdjustmentError",
    "BignetError",
    "Comparison",
    "ConvergenceError",
    "Effect",
    "Equations",
    "Fault",
    "Field",
    "InputError",
    "Loops",
    "Network",
    "Notice",
    "SingularError",
    "Solution",
    "StorageError",
    "__version__",
    "adjust",
    "collocate",
    "from_tables",
    "load",
    "loops",
    "read",
    "simulate",
]

# Imported on first use, so that `import bignet` and `bignet --help` do not wait for numba.
_HOMES = {
    "adjusting": ("adjust",),
    "collocating": ("Field", "collocate"),
    "loops": ("Loops", "loops"),
    "comparing": ("Comparison",),
    "effect": ("Effect",),
    "equations": ("Equations",),
    "network": ("Network", "from_tables", "read"),
    "simulating": ("simulate",),
    "solution": ("Solution", "load"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"bignet._api.{module}"), name)
    raise AttributeError(f"module 'bignet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
