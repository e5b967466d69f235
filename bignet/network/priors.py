"""Earlier work, stated by its estimates and their information matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bignet._jit import Flags, Floats, Ints
from bignet.geodesy.ellipsoid import GRS80
from bignet.geodesy.space import Space
from bignet.network.tables import Stations


class PriorRates(NamedTuple):
    """What earlier work says of its stations' velocities, on east, north and up. Matrices are as in `StatedPrior`."""

    velocity: Floats  # its estimates, or what it took a velocity to be
    estimated: Flags
    held: Flags
    leader: Ints  # the station among its own whose velocity each has; only that one has rows
    mixed: Any  # the information between coordinates, in rows, and velocities
    information: Any  # among velocities
    gradient: Floats


@dataclass(frozen=True, eq=False)
class StatedPrior:
    """A prior as its file states it. Either matrix may be singular.

    `matrix` is a symmetric SciPy sparse array with three rows for each station: its x, y and z, or if `local` its east,
    north and up. The row of a component that the prior says nothing of is empty.
    """

    name: str
    stations: Stations  # the estimates, and what was held
    matrix: Any
    is_covariance: bool
    local: bool = False
    vtpv: float = 0.0
    dof: int = 0
    rank: int | None = None
    gradient: Floats | None = None  # the right-hand side of its normal equations at the estimates, if not zero
    marks: tuple[str, ...] = ()  # by which its observations are recognised elsewhere
    space: Space = GRS80
    reference: Mapping[str, Any] = field(default_factory=dict)
    rates: PriorRates | None = None
