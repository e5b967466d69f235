import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components
from threadpoolctl import threadpool_info

from bignet.linalg.backend import choose_backend
from bignet.linalg.block_rows import BlockRows
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import starts
from bignet.linalg.inverse import selected as inversion
from bignet.linalg.inverse.block import inverse_block
from bignet.linalg.normal import NormalEquations


def random_design(seed, width):
    """Blocks of all sizes, one large enough for BLAS, and the same as a dense matrix."""
    rng = np.random.default_rng(seed)
    shapes = [(60, min(width, 25)), *((rng.integers(1, 4), rng.integers(0, min(width, 4) + 1)) for _ in range(width))]
    lists = [np.sort(rng.choice(width, k, replace=False)) for _, k in shapes] + [[j] for j in range(width)]
    heights = np.array([m for m, _ in shapes] + [1] * width)
    design = BlockRows.allocate(starts(heights), starts(np.array(list(map(len, lists)))), np.concatenate(lists), width)
    design.values[:] = rng.uniform(0.5, 1.5, len(design.values)) * rng.choice([-1, 1], len(design.values))
    dense = np.zeros((heights.sum(), width))
    for b in range(design.blocks):
        columns, block = design.block(b)
        dense[design.row_start[b] : design.row_start[b + 1], columns] = block
    return design, dense


def factored(design, vector):
    normals = NormalEquations(design)
    values, right = normals.assemble(vector)
    return normals.pattern.matrix(values), right, choose_backend().analyse(normals.pattern)(values)


@given(seed=st.integers(0, 10**6), width=st.integers(1, 250))
def test_normals_factor_and_inverse_match_dense_algebra(backend, monkeypatch, seed, width):
    monkeypatch.setattr(inversion, "_SMALLEST_TASK", 1.0)  # so that subtrees run in parallel even here
    monkeypatch.setattr("bignet.linalg.factor._SMALLEST_TASK", 1.0)
    monkeypatch.setattr("bignet.linalg.multifrontal._SMALLEST_TASK", 1.0)
    design, dense = random_design(seed, width)
    rng = np.random.default_rng(seed)
    vector, inverse = rng.normal(size=len(dense)), np.linalg.inv(dense.T @ dense)
    lower, right, factor = factored(design, vector)

    assert_allclose(lower.toarray(), np.tril(dense.T @ dense), atol=1e-11)
    assert_allclose(right, dense.T @ vector, atol=1e-11)
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-10)
    assert_allclose(design.times(right), dense @ right, atol=1e-9)
    cliques = inversion.selected_inverse(factor).cliques(design.column_start, design.columns)
    expected = [inverse[np.ix_(own, own)].ravel() for own in np.split(design.columns, design.column_start[1:-1])]
    assert_allclose(cliques.values, np.concatenate(expected), atol=1e-12)
    chosen = rng.integers(width, size=9)
    assert_allclose(inverse_block(factor, chosen), inverse[np.ix_(chosen, chosen)], atol=1e-12)


def test_an_entry_outside_the_pattern_is_refused(backend):
    design = BlockRows.allocate(np.arange(101), np.arange(101), np.arange(100), 100)
    design.values[:] = 1
    inverse = inversion.selected_inverse(factored(design, np.ones(100))[2])
    with pytest.raises(IndexError):
        inverse.cliques(np.array([0, 2]), np.array([0, 99]))


def test_an_indefinite_matrix_has_no_factor(backend):
    design, dense = random_design(1, 30)
    normals = NormalEquations(design)
    assert choose_backend().analyse(normals.pattern)(-normals.assemble(dense[:, 0].copy())[0]) is None


def test_the_programs_thread_settings_are_left_as_they_were(backend):
    choose_backend()
    before = threadpool_info()
    design, dense = random_design(3, 50)
    inversion.selected_inverse(factored(design, np.ones(len(dense)))[2])
    assert threadpool_info() == before


@given(seed=st.integers(0, 10**6), edges=st.integers(0, 60))
def test_connected_parts_match_scipy(seed, edges):
    pairs = np.random.default_rng(seed).integers(40, size=(edges, 2))
    count, part = connected_components(
        scipy.sparse.coo_array((np.ones(edges), pairs.T), shape=(40, 40)), directed=False
    )
    found = connected(40, pairs)
    assert (found[0], found[1].tolist()) == (count, part.tolist())
