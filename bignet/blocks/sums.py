"""What those who judge a fit ask of it, gathered from the blocks: tests, sums over groups, and cofactors.

With N = L Lᵀ and the pulls bᵢ = Aᵀvᵢ, the term vᵢᵀH vⱼ is (L⁻¹bᵢ)ᵀ(L⁻¹bⱼ). So it needs only a pass up the tree, in
which each node adds the product on its own unknowns, and hands the rest of the pulls to its parent. The same pass
gives the cofactors of any rows.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bignet._jit import Floats, Ints
from bignet.blocks.block import Block
from bignet.blocks.coordinator import Coordinator
from bignet.blocks.figures import block_figures, boundary_covariances, solved_equations
from bignet.blocks.folder import File, Folder
from bignet.blocks.reduction import Reduction
from bignet.blocks.system import Settled
from bignet.equations.unknowns import Columns
from bignet.solving.fit import RowTests
from bignet.solving.groups import shares, squares_and_pulls

_ROWS_AT_ONCE = 64


def tests_of_blocks(job: Coordinator, solved: Settled) -> RowTests:
    known = boundary_covariances(job, solved.files, set(solved.files))
    calls = [(block, solved.files[node], known.get(node), solved.places[node]) for node, block in job.blocks.items()]
    tests = RowTests(np.zeros(len(job.outline)), np.zeros(len(job.outline), np.int8))
    for rows, own in job.cluster.run(_block_tests, calls):
        tests.q[rows], tests.dof[rows] = own
    job.folder.remove(*known.values())
    return tests


def _block_tests(block: Block, file: File, known: File | None, places: Floats) -> tuple[Ints, RowTests]:
    opened = block.open()
    figures = block_figures(block, opened, file, known, places)[0]
    return np.array(opened.rows), RowTests.of(figures, opened.problem.tables.observations)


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
    return _summed(job, solved, passed)


def cofactors_of_blocks(job: Coordinator, solved: Settled, columns: Columns, rows: Any) -> Floats:
    """Each term of a row enters at one block that has its unknown: for a junction, at the first."""
    layout, by_column, calls = job.layout, scipy.sparse.csc_array(rows), []
    for number, node in enumerate(layout.leaves):
        stations = layout.stations[node]
        own = np.where(layout.low[stations, None] == number, columns.station[stations], -1)
        own = np.r_[own.ravel(), columns.extra[job.sets[node]]]
        calls.append((job.folder, solved.files[node], np.flatnonzero(own >= 0), by_column[:, own[own >= 0]].tocsr()))
    return -_summed(job, solved, dict(zip(layout.leaves, job.cluster.run(_block_cofactors, calls), strict=True)))


def _block_cofactors(folder: Folder, file: File, places: Ints, rows: Any) -> _Passed:
    """`places` says which of the block's station components and then sets each column of `rows` belongs to."""
    own = Reduction.read(folder, file)
    column = np.r_[own.columns.station.ravel(), own.columns.extra][places]
    rows = scipy.sparse.csr_array((rows.data, column[rows.indices], rows.indptr), (rows.shape[0], own.columns.count))
    used = np.flatnonzero(np.diff(rows.indptr))
    found = _Passed(np.zeros((rows.shape[0],) * 2), np.zeros((rows.shape[0], own.outer)))
    if len(used):
        # A row stays zero except on its way to the root of the factor, so the solutions are kept sparse.
        chunks = np.array_split(used, -(-len(used) // _ROWS_AT_ONCE))
        solutions = [scipy.sparse.csr_array(own.factor.solve(rows[chunk].toarray(), forward=True)) for chunk in chunks]
        reduced = scipy.sparse.vstack(solutions, format="csc")
        inner = reduced[:, np.flatnonzero(np.diff(reduced.indptr[: own.factor.inner + 1]))].toarray()
        found.information[np.ix_(used, used)] = -inner @ inner.T
        found.pulls[used] = reduced[:, own.factor.inner :].toarray()
    return found


def _summed(job: Coordinator, solved: Settled, passed: dict[int, _Passed]) -> Floats:
    """The terms of all nodes, from what the blocks have `passed` up."""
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
