"""Earlier work in an adjustment. At offsets d from its estimates it adds vtpv − 2 bᵀd + dᵀP d to the sum of squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from bignet._bundles import Arrays, Bundle
from bignet._jit import Flags, Floats, Ints
from bignet.geodesy.local_axes import frames_at, local_offsets
from bignet.geodesy.space import Space
from bignet.models.geometry import Geometry
from bignet.network.priors import PriorRates


@dataclass(frozen=True, eq=False)
class Prior:
    name: str
    stations: Ints  # rows of the network's stations
    held: Flags  # what the earlier work held, and so says nothing of
    xyz: Floats
    information: Any  # P: sparse, with three rows a station, on its east, north and up
    gradient: Floats  # b: zero if the estimates are the earlier work's own minimum
    vtpv: float
    dof: int
    defect: int
    marks: str  # of the observations in it, with spaces between
    epoch: float = float("nan")
    rates: PriorRates | None = None

    @cached_property
    def observed(self) -> Flags:
        return (self.information.diagonal() > 0).reshape(-1, 3)

    @property
    def observation_count(self) -> int:
        """How many observations it stands for."""
        velocities = int(self.rates.estimated.sum()) if self.rates else 0
        return self.dof + int(self.observed.sum()) + velocities - self.defect

    @cached_property
    def with_rates(self) -> tuple[Any, Floats]:
        """P and b. The rows of any velocities follow those of all the coordinates."""
        if (rates := self.rates) is None:
            return self.information, self.gradient
        blocks = [[self.information, rates.mixed], [rates.mixed.T, rates.information]]
        return scipy.sparse.block_array(blocks, format="csr"), np.r_[self.gradient, rates.gradient]

    def years_after(self, epoch: float) -> float:
        return float(np.nan_to_num(self.epoch - epoch))

    def moments(self, epoch: float) -> Floats:
        """As `observed_moments` about this epoch, with each station counted as observed once."""
        position = np.eye(3) * self.observed[:, None]
        mixed = velocity = 0 * position
        if self.rates:
            position, mixed, velocity = map(_own_blocks, (self.information, self.rates.mixed, self.rates.information))
            weight = np.maximum(position.max((1, 2), keepdims=True), np.finfo(float).tiny)
            position, mixed, velocity = position / weight, (mixed + mixed.mT) / (2 * weight), velocity / weight
        years = self.years_after(epoch)
        return np.stack([position, mixed + years * position, velocity + 2 * years * mixed + years**2 * position], 1)

    @cached_property
    def pairs(self) -> Ints:
        """The pairs of network stations that it couples."""
        entries, count = scipy.sparse.tril(self.with_rates[0], format="coo"), len(self.stations)
        coupled = scipy.sparse.csr_array(
            (np.ones(entries.nnz, np.bool_), (entries.row // 3 % count, entries.col // 3 % count)), shape=(count, count)
        )
        return self.stations[np.column_stack(coupled.nonzero())]

    def offsets(self, space: Space, geometry: Geometry) -> tuple[Floats, Floats]:
        """d at this geometry, and for each station the 3 × 3 partials of its d by its unknowns."""
        axes, offset = (
            frames_at(space, self.xyz),
            local_offsets(space, self.xyz, geometry.xyz[self.stations], self.observed),
        )
        whole = self.observed.sum(1, keepdims=True) == 3
        turn = np.where(whole[:, None], axes @ geometry.axes[self.stations].transpose(0, 2, 1), np.eye(3))
        return (offset * self.observed).ravel(), turn * self.observed[:, :, None]

    @cached_property
    def bundle(self) -> Bundle:
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        arrays |= _sparse_arrays(self.information) | {"epoch": np.array([self.epoch])}
        for name, own in self.rates._asdict().items() if self.rates else ():
            arrays |= _sparse_arrays(own, f"rates_{name}_") if name in _MATRICES else {f"rates_{name}": own}
        return Bundle(lambda: arrays | {name: pa.array([getattr(self, name)]) for name in _SCALARS})

    @classmethod
    def from_bundle(cls, bundle: Bundle) -> "Prior":
        arrays = bundle.arrays()
        scalars = {name: pa.array(arrays[name])[0].as_py() for name in _SCALARS}
        if "epoch" in arrays:
            scalars["epoch"] = float(arrays["epoch"][0])
        if "rates_velocity" in arrays:
            scalars["rates"] = PriorRates._make(
                _sparse(arrays, f"rates_{name}_") if name in _MATRICES else arrays[f"rates_{name}"]
                for name in PriorRates._fields
            )
        prior = cls(information=_sparse(arrays), **{name: arrays[name] for name in _ARRAYS}, **scalars)
        prior.__dict__["bundle"] = bundle
        return prior


_ARRAYS = ("stations", "held", "xyz", "gradient")
_SCALARS = ("name", "vtpv", "dof", "defect", "marks")
_MATRICES = ("mixed", "information")
_SPARSE_PARTS = ("data", "indices", "indptr")


def _sparse_arrays(matrix: Any, prefix: str = "") -> dict[str, Any]:
    return {prefix + name: getattr(matrix, name) for name in _SPARSE_PARTS}


def _sparse(arrays: Arrays, prefix: str = "") -> Any:
    size = len(arrays["gradient"])
    return scipy.sparse.csr_array(tuple(arrays[prefix + name] for name in _SPARSE_PARTS), shape=(size, size))


def _own_blocks(matrix: Any) -> Floats:
    """The 3 × 3 block of each station with itself."""
    entries, blocks = matrix.tocoo(), np.zeros((matrix.shape[0] // 3, 3, 3))
    own = entries.row // 3 == entries.col // 3
    blocks[entries.row[own] // 3, entries.row[own] % 3, entries.col[own] % 3] = entries.data[own]
    return blocks


def rigid_motions(rows: Ints, xyz: Floats, axes: Floats) -> Floats:
    """On some rows of a prior: three shifts, three rotations, scale, and a rise along each plumb line."""
    station, along = rows // 3, axes[rows // 3, rows % 3]
    arm = xyz[station] - xyz[station].mean(0)
    arm /= max(abs(arm).max(), 1.0)
    return np.column_stack([along, np.cross(arm, along), (arm * along).sum(1), rows % 3 == 2])


class StationRates(NamedTuple):
    """How the stations of a network move, at one estimate."""

    epoch: float  # of their coordinates
    drift: Floats
    velocity: Floats
    columns: Ints  # of the velocities


class PriorTerms:
    """A prior linearised at one geometry, on the columns of a network."""

    def __init__(
        self, prior: Prior, space: Space, geometry: Geometry, station_column: Ints, width: int,
        rates: StationRates | None = None,
    ) -> None:  # fmt: skip
        self.prior, own = prior, prior.stations
        self.offset, turn = prior.offsets(space, geometry)
        self.partials = _on_columns(turn, station_column[own], width)
        if rates and (years := prior.years_after(rates.epoch)):  # it says where the stations were at its own epoch
            self.offset += years * np.where(prior.observed, rates.drift[own], 0.0).ravel()
            self.partials += years * _on_columns(turn, rates.columns[own], width)
        if rates and prior.rates:
            by_velocity = _on_columns(np.broadcast_to(np.eye(3), turn.shape), rates.columns[own], width)
            self.offset = np.r_[self.offset, np.nan_to_num(rates.velocity[own] - prior.rates.velocity).ravel()]
            self.partials = scipy.sparse.vstack([self.partials, by_velocity], "csr")
        self._information, self._gradient = prior.with_rates

    def normal(self) -> Any:
        return self.partials.T @ self._information @ self.partials

    def right(self) -> Floats:
        return self.partials.T @ (self._gradient - self._information @ self.offset)

    def vtpv(self, step: Floats) -> float:
        offset = self.offset + self.partials @ step
        return self.prior.vtpv + float((offset * (self._information @ offset - 2 * self._gradient)).sum())


def _on_columns(blocks: Floats, columns: Ints, width: int) -> Any:
    """Three sparse rows for each station, from its 3 × 3 block and its three columns."""
    column = np.broadcast_to(columns[:, None], blocks.shape)
    row = np.broadcast_to(np.arange(columns.size).reshape(-1, 3, 1), blocks.shape)
    used = (column >= 0) & (blocks != 0)
    return scipy.sparse.csr_array((blocks[used], (row[used], column[used])), shape=(columns.size, width))
