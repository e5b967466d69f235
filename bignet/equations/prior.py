"""Earlier work in an adjustment. At offsets d from its estimates it adds vtpv − 2 bᵀd + dᵀP d to the sum of squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from bignet._bundles import Bundle
from bignet._jit import Flags, Floats, Ints
from bignet.geodesy.local_axes import frames_at, local_offsets
from bignet.geodesy.space import Space
from bignet.models.geometry import Geometry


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

    @cached_property
    def observed(self) -> Flags:
        return (self.information.diagonal() > 0).reshape(-1, 3)

    @property
    def observation_count(self) -> int:
        """How many observations it stands for."""
        return self.dof + int(self.observed.sum()) - self.defect

    @cached_property
    def pairs(self) -> Ints:
        """The pairs of network stations that it couples."""
        entries = scipy.sparse.tril(self.information, format="coo")
        coupled = scipy.sparse.csr_array(
            (np.ones(entries.nnz, np.bool_), (entries.row // 3, entries.col // 3)), shape=(len(self.stations),) * 2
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
        arrays |= {name: getattr(self.information, name) for name in ("data", "indices", "indptr")}
        return Bundle(lambda: arrays | {name: pa.array([getattr(self, name)]) for name in _SCALARS})

    @classmethod
    def from_bundle(cls, bundle: Bundle) -> "Prior":
        arrays = bundle.arrays()
        size = len(arrays["gradient"])
        matrix = scipy.sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape=(size, size))
        scalars = {name: pa.array(arrays[name])[0].as_py() for name in _SCALARS}
        prior = cls(information=matrix, **{name: arrays[name] for name in _ARRAYS}, **scalars)
        prior.__dict__["bundle"] = bundle
        return prior


_ARRAYS = ("stations", "held", "xyz", "gradient")
_SCALARS = ("name", "vtpv", "dof", "defect", "marks")


def rigid_motions(rows: Ints, xyz: Floats, axes: Floats) -> Floats:
    """On some rows of a prior: three shifts, three rotations, scale, and a rise along each plumb line."""
    station, along = rows // 3, axes[rows // 3, rows % 3]
    arm = xyz[station] - xyz[station].mean(0)
    arm /= max(abs(arm).max(), 1.0)
    return np.column_stack([along, np.cross(arm, along), (arm * along).sum(1), rows % 3 == 2])


class PriorTerms:
    """A prior linearised at one geometry, on the columns of a network."""

    def __init__(self, prior: Prior, space: Space, geometry: Geometry, station_column: Ints, width: int) -> None:
        self.prior = prior
        self.offset, turn = prior.offsets(space, geometry)
        column = np.broadcast_to(station_column[prior.stations][:, None], turn.shape)
        row = np.broadcast_to(np.arange(len(self.offset)).reshape(-1, 3, 1), turn.shape)
        used = (column >= 0) & (turn != 0)
        self.partials = scipy.sparse.csr_array((turn[used], (row[used], column[used])), shape=(len(self.offset), width))

    def normal(self) -> Any:
        return self.partials.T @ self.prior.information @ self.partials

    def right(self) -> Floats:
        return self.partials.T @ (self.prior.gradient - self.prior.information @ self.offset)

    def vtpv(self, step: Floats) -> float:
        offset = self.offset + self.partials @ step
        return self.prior.vtpv + float((offset * (self.prior.information @ offset - 2 * self.prior.gradient)).sum())
