"""What eliminating a node's own unknowns leaves, and the tasks that need nothing else: joining and substituting."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet._memory import require_memory
from bignet.blocks.folder import File, Folder
from bignet.equations.unknowns import Columns, spread_step
from bignet.equations.whitened import Estimate
from bignet.geodesy.local_axes import frames_at
from bignet.geodesy.space import Space
from bignet.linalg.partial import Partial, eliminate_dense
from bignet.solving.iteration import advance

_ARRAYS = ("stations", "boundary", "order", "complement", "reduced", "diagonal", "probe", "cost")


@dataclass(frozen=True, eq=False)
class Reduction:
    """With its boundary at offsets d from `at`, a node has the least sum of squares cost − 2 bᵀd + dᵀS d.

    It stays valid while the network moves around it, so a node that nothing changes is not reduced again.
    A random second right-hand side, the probe, goes the same way, and shows whether the whole matrix is singular.
    """

    stations: Ints  # rows of the network's, sorted
    boundary: Ints
    order: Ints  # of a block's stations and sets
    columns: Columns
    at: Estimate
    factor: Partial
    complement: Floats  # S, flat
    reduced: Floats  # for the right-hand side and then the probe: L₁₁⁻¹ b₁ followed by b, flat
    diagonal: Floats  # a block's share of the normal matrix's, and of the probe
    probe: Floats
    cost: Floats

    def write(self, folder: Folder) -> File:
        arrays = {name: getattr(self, name) for name in _ARRAYS} | self.at._asdict() | self.factor._asdict()
        return folder.write(
            "factor", arrays | {"station_column": self.columns.station, "extra_column": self.columns.extra}
        )

    @classmethod
    def read(cls, folder: Folder, file: File) -> "Reduction":
        arrays = folder.read(file)
        return cls(
            columns=Columns(arrays["station_column"], arrays["extra_column"], len(arrays["reduced"]) // 2),
            at=Estimate(arrays["xyz"], arrays["extra"]),
            factor=Partial(*(arrays[name] for name in Partial._fields)),
            **{name: arrays[name] for name in _ARRAYS},
        )

    @property
    def outer(self) -> int:
        return self.columns.count - self.factor.inner

    @property
    def matrix(self) -> Floats:
        return self.complement.reshape(self.outer, self.outer)

    @property
    def right(self) -> Floats:
        return self.reduced.reshape(2, self.columns.count)[:, self.factor.inner :]

    @cached_property
    def _places(self) -> Ints:
        return np.searchsorted(self.stations, self.boundary)

    @cached_property
    def free(self) -> Flags:
        """The components of the boundary that are unknowns."""
        return self.columns.station[self._places] >= 0

    def offsets(self, space: Space, xyz: Floats, motion: Floats | float = 0.0) -> Floats:
        """d, for a boundary at `xyz` + `motion`. That sum would round to 1 nm, which is all of some residuals."""
        start = self.at.xyz[self._places]
        return np.einsum("nij,nj->ni", frames_at(space, start), (xyz - start) + motion)[self.free]

    def columns_of(self, child: "Reduction") -> Ints:
        """Where a child's boundary lies among this node's unknowns."""
        return self.columns.station[np.searchsorted(self.stations, child.boundary)][child.free]

    def substitute(self, boundary: Floats) -> Floats:
        """The step, and the solution for the probe if there is a second row, from theirs on the boundary."""
        inner = self.reduced.reshape(2, self.columns.count)[: len(boundary), : self.factor.inner]
        return self.factor.solve(np.hstack([inner, boundary]), forward=False)


def join(
    folder: Folder, space: Space, files: list[File], order: Ints, outer: int, free: Flags, xyz: Floats
) -> File | None:
    """A task: add the children's reductions, and eliminate the stations of `order` but the last `outer`.

    `free` and `xyz` are in that order too. None if the stations are not determined.
    """
    count, by_row = int(free.sum()), np.argsort(order)
    require_memory(32 * count**2, f"a junction of {len(order):,} stations")
    column = np.full(free.shape, -1, np.int32)
    column[free] = np.arange(count)
    matrix, right = np.zeros((count, count)), np.zeros((2, count))
    for file in files:
        child = Reduction.read(folder, file)
        places = by_row[np.searchsorted(order[by_row], child.boundary)]
        at = column[places][child.free]
        for row, values in zip(at, child.matrix, strict=True):
            matrix[row, at] += values
        right[:, at] += child.right
        right[0, at] -= child.matrix @ child.offsets(space, xyz[places])
    own = len(order) - outer
    if (found := eliminate_dense(matrix, int(free[:own].sum()))) is None:
        return None
    del matrix
    (factor, complement), nothing, no_rows = found, np.zeros(0), np.zeros(0, np.int32)
    return Reduction(
        order[by_row], order[own:], no_rows, Columns(column[by_row], no_rows, count), Estimate(xyz[by_row], nothing),
        factor, complement.ravel(), factor.solve(right, forward=True).ravel(), nothing, nothing, nothing,
    ).write(folder)  # fmt: skip


class Descent(NamedTuple):
    """A node's solution, on all its stations."""

    estimate: Estimate
    places: Floats  # the coordinates at which it was linearised, and the Cartesian step from those: n × 2 × 3
    mode: Floats  # the solution for the probe, in east, north and up
    longest_m: float  # of the step from where it was linearised
    # Of a block only:
    vtpv: float = 0.0
    diagonal: Floats | None = None
    rayleigh: tuple[float, float] = (0.0, 0.0)  # its share of the two sums whose quotient is the smallest eigenvalue
    rounding: float = 0.0  # of vtpv
    strained: bool = False


def descend(own: Reduction, space: Space, places: Floats, mode: Floats) -> Descent:
    """From the solution on its boundary."""
    offsets, axes = own.offsets(space, places[:, 0], places[:, 1]), frames_at(space, own.at.xyz)
    step, solved = own.substitute(np.array([offsets, mode[own.free]]))
    with np.errstate(all="ignore"):  # a singular matrix may overflow, and is then reported
        estimate, local = advance(space, own.at, axes, own.columns, step), spread_step(step, own.columns.station)
        found = Descent(estimate, places[:0], spread_step(solved, own.columns.station), abs(local).max(initial=0))
        if not len(own.cost):
            return found._replace(places=np.stack([own.at.xyz, np.einsum("ni,nij->nj", local, axes)], 1))
        return found._replace(
            vtpv=float(own.cost[0] + offsets @ (own.matrix @ offsets - 2 * own.right[0])),
            diagonal=spread_step(own.diagonal, own.columns.station),
            rayleigh=(float(own.probe @ solved), float(own.diagonal @ solved**2)),
            rounding=float(np.finfo(float).eps * own.diagonal @ step**2),
        )


def descend_junction(folder: Folder, space: Space, file: File, places: Floats, mode: Floats) -> Descent:
    """A task."""
    return descend(Reduction.read(folder, file), space, places, mode)


def boundary_covariance(folder: Folder, own: Reduction, file: File | None) -> Floats:
    return (folder.read(file)["covariance"] if file else np.zeros(0)).reshape(own.outer, own.outer)


def pass_covariance(folder: Folder, file: File, known: File | None, children: list[File]) -> list[File]:
    """A task: the covariance of each child's boundary, from that of this node's."""
    own = Reduction.read(folder, file)
    inverse, written = own.factor.selected_inverse(boundary_covariance(folder, own, known)), []
    for child in children:
        at = own.columns_of(Reduction.read(folder, child))
        written.append(folder.write("covariance", {"covariance": inverse.cliques(np.array([0, len(at)]), at).values}))
    return written
