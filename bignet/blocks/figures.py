"""The precision and the tests within one block, from the covariance of its boundary."""

from typing import Any

import numpy as np
import scipy.linalg

from bignet._jit import Floats
from bignet.blocks.block import Block, Opened
from bignet.blocks.coordinator import Coordinator, Files
from bignet.blocks.folder import File
from bignet.blocks.reduction import Reduction, boundary_covariance, pass_covariance
from bignet.equations.whitened import Equations
from bignet.linalg.inverse.block import inverse_form
from bignet.models.geometry import Geometry
from bignet.quality.precision import station_covariances
from bignet.quality.row_figures import RowStatistics
from bignet.solving.judging import observation_figures

_ROUNDING = 1e-14


def boundary_covariances(job: Coordinator, files: Files, wanted: set[int]) -> Files:
    """Passed down the tree to the `wanted` nodes. The caller removes the files."""
    layout, known = job.layout, Files()
    for level in reversed(layout.levels()):
        nodes = {node: [k for k in layout.nodes[node].children if k in wanted] for node in level if node in wanted}
        calls = [(job.folder, files[node], known.get(node), [files[k] for k in own]) for node, own in nodes.items()]
        for own, written in zip(nodes.values(), job.cluster.run(pass_covariance, calls), strict=True):
            known |= zip(own, written, strict=True)
    job.traffic_bytes += sum(file.seal.bytes for file in known.values())
    return known


def solved_equations(
    block: Block, opened: Opened, own: Reduction, places: Floats
) -> tuple[Equations, Geometry, Floats]:
    """A block's equations as they were reduced, and their whitened residuals with its boundary at `places`."""
    equations = Equations(opened.problem, opened.unknowns, own.order)
    geometry = Geometry.at(block.space, own.at.xyz, opened.problem.stated.stations.geoid)
    equations.linearise(geometry, own.at.extra)
    equations.settle()
    step = own.substitute(own.offsets(block.space, places[:, 0], places[:, 1])[None])[0]
    return equations, geometry, equations.residuals(step)[0]


def block_figures(
    block: Block, opened: Opened, file: File, known: File | None, places: Floats
) -> tuple[RowStatistics, Floats, Floats]:
    """Of the observations; and the stations' covariances, with the axes that those are on."""
    own = Reduction.read(block.folder, file)
    equations, geometry, residual = solved_equations(block, opened, own, places)
    outer = boundary_covariance(block.folder, own, known)
    inverse = own.factor.selected_inverse(outer)

    def cofactors(rows: Any) -> Floats:
        # The boundary's normal matrix, as the rest of the network leaves it, completes the block's factor.
        root = np.linalg.cholesky(outer[::-1, ::-1])[::-1, ::-1]
        tail: Any = scipy.linalg.solve_triangular(root, np.eye(len(root))).T if len(root) else root
        hat, identity = inverse_form(own.factor.completed(tail), rows), np.eye(rows.shape[0])
        # A redundancy below the rounding of the boundary's covariance is no control.
        lost = _ROUNDING * (outer.diagonal() * (tail**2).sum(1)).max(initial=0)
        return np.where(abs(hat - identity) < lost, identity, hat)

    rows = observation_figures(equations, geometry, residual, inverse, cofactors)
    return rows, station_covariances(inverse, equations.columns.station), geometry.axes
