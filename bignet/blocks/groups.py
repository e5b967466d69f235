"""Sums over groups of observations, gathered from the blocks.

With N = L Lᵀ and the pulls bᵢ = Aᵀvᵢ, the term vᵢᵀH vⱼ is (L⁻¹bᵢ)ᵀ(L⁻¹bⱼ). So it needs only a pass up the tree, in
which each node adds the product on its own unknowns, and hands the rest of the pulls to its parent.
"""

from typing import NamedTuple

import numpy as np

from bignet._jit import Floats
from bignet.blocks.block import Block
from bignet.blocks.coordinator import Coordinator
from bignet.blocks.figures import block_figures, boundary_covariances, solved_equations
from bignet.blocks.folder import File, Folder
from bignet.blocks.reduction import Reduction
from bignet.blocks.system import Settled
from bignet.solving.groups import shares, squares_and_pulls


def shares_of_blocks(job: Coordinator, solved: Settled, groups: list[str]) -> tuple[Floats, Floats]:
    known = boundary_covariances(job, solved.files, set(solved.files))
    calls = [
        (block, solved.files[node], known.get(node), solved.places[node], groups) for node, block in job.blocks.items()
    ]
    vtpv, redundancy = np.sum(job.cluster.run(_block_shares, calls), axis=0)
    job.folder.remove(*known.values())
    return vtpv, redundancy


def _block_shares(
    block: Block, file: File, known: File | None, places: Floats, groups: list[str]
) -> tuple[Floats, Floats]:
    opened = block.open()
    return shares(opened.problem, block_figures(block, opened, file, known, places)[0], groups)


class _Passed(NamedTuple):
    information: Floats  # the node's own term
    pulls: Floats  # on its boundary, a row for each group


def information_of_blocks(job: Coordinator, solved: Settled, groups: list[str]) -> Floats:
    if not groups:
        return np.zeros((0, 0))
    calls = [(block, solved.files[node], solved.places[node], groups) for node, block in job.blocks.items()]
    passed = dict(zip(job.blocks, job.cluster.run(_block_information, calls), strict=True))
    for level in job.layout.levels():
        joins = [
            (
                job.folder,
                solved.files[node],
                [(solved.files[k], passed[k].pulls) for k in job.layout.nodes[node].children],
            )
            for node in level
        ]
        passed |= zip(level, job.cluster.run(_junction_information, joins), strict=True)
    return np.sum([each.information for each in passed.values()], axis=0)


def _block_information(block: Block, file: File, places: Floats, groups: list[str]) -> _Passed:
    own = Reduction.read(block.folder, file)
    equations, _, residual = solved_equations(block, block.open(), own, places)
    squares, pulls = squares_and_pulls(equations, residual, groups)
    found = _eliminated(own, pulls.toarray())
    return found._replace(information=found.information + np.diag(squares))


def _junction_information(folder: Folder, file: File, children: list[tuple[File, Floats]]) -> _Passed:
    own = Reduction.read(folder, file)
    pulls = np.zeros((len(children[0][1]), own.columns.count))
    for child, on_boundary in children:
        pulls[:, own.columns_of(Reduction.read(folder, child))] += on_boundary
    return _eliminated(own, pulls)


def _eliminated(own: Reduction, pulls: Floats) -> _Passed:
    inner, outer = np.hsplit(own.factor.solve(pulls, forward=True), [own.factor.inner])
    return _Passed(-inner @ inner.T, outer)
