"""The ordering and the multifrontal factorisation."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay

from bignet.linalg import symbolic
from bignet.linalg.backend import choose_backend
from bignet.linalg.inverse.selected import selected_inverse
from bignet.linalg.multifrontal import Fronts
from bignet.linalg.normal import lower_triangle
from bignet.linalg.ordering import dissection
from bignet.linalg.ordering.graph import Graph
from bignet.linalg.ordering.separators import SEPARATOR, bisect
from bignet.linalg.partial import trailing_block
from tests.linalg.test_linalg import random_design


def grid(side):
    line = scipy.sparse.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


def triangulation(count):
    corners = Delaunay(np.random.default_rng(0).random((count, 2))).simplices
    sides = scipy.sparse.csr_array((np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, 1).ravel())))
    return scipy.sparse.diags_array((sides + sides.T).sum(0) + 0.1) - sides - sides.T


def odd_graph(seed, count):
    """Random edges, a clique, a star and a path, among nodes of which many may be alone."""
    rng = np.random.default_rng(seed)
    clique, star, path = (rng.choice(count, rng.integers(count) // k + 1, replace=False) for k in (8, 1, 1))
    pairs = np.concatenate([
        rng.integers(count, size=(rng.integers(2 * count), 2)),
        np.stack(np.meshgrid(clique, clique), -1).reshape(-1, 2),
        np.c_[star, np.full(len(star), star[0])],
        np.c_[path[1:], path[:-1]],
    ])  # fmt: skip
    matrix = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    return lower_triangle(matrix + matrix.T)[0], rng.integers(1, 7, count)


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(dissection, "_WORTH_CUTTING", 20)
    monkeypatch.setattr(dissection, "_LARGEST_PART", (100, 10_000))
    for module in ("factor", "multifrontal", "inverse.selected"):
        monkeypatch.setattr(f"bignet.linalg.{module}._SMALLEST_TASK", 1.0)


@given(seed=st.integers(0, 10**6), count=st.integers(1, 900))
def test_any_graph_is_cut_cleanly_and_ordered_whole(small_parts, seed, count):
    pattern, sizes = odd_graph(seed, count)
    side = bisect(Graph.of_lower(*pattern, sizes))
    ends = side[pattern.rows], side[np.repeat(np.arange(count), np.diff(pattern.start))]
    assert ((ends[0] == ends[1]) | (ends[0] == SEPARATOR) | (ends[1] == SEPARATOR)).all()
    assert_array_equal(np.sort(dissection.order(pattern, sizes)), np.arange(count))


@pytest.mark.parametrize(("worth_cutting", "share"), [(0, 1.05), (10**9, 1.0)])
def test_the_order_of_a_triangulation_rivals_cholmods_and_the_solutions_agree(monkeypatch, worth_cutting, share):
    cholmod = pytest.importorskip("sksparse.cholmod")
    monkeypatch.setattr(dissection, "_WORTH_CUTTING", worth_cutting)
    monkeypatch.setattr(dissection, "_LARGEST_PART", (2000, 10_000))
    matrix, right = triangulation(120**2), np.random.default_rng(0).normal(size=120**2)
    order = dissection.order(lower_triangle(matrix)[0])
    ordered = scipy.sparse.csc_matrix(matrix[order][:, order])
    theirs = cholmod.cholesky(scipy.sparse.csc_matrix(matrix), mode="simplicial")
    assert cholmod.cholesky(ordered, mode="simplicial", ordering_method="natural").L().nnz < share * theirs.L().nnz
    pattern, values = lower_triangle(ordered)
    assert_allclose(choose_backend().analyse(pattern)(values).solve(right[order]), theirs(right)[order], atol=1e-11)


@given(seed=st.integers(0, 10**6), width=st.integers(1, 250))
def test_blocks_and_entries_are_factored_together_on_nodes_of_any_size(small_parts, seed, width):
    (design, dense), rng = random_design(seed, width), np.random.default_rng(seed)
    sizes = np.diff(np.unique(np.r_[0, rng.integers(width, size=width // 2), width]))
    columns, block = design.block(0)
    added = np.zeros((width, width))
    added[np.ix_(columns, columns)] = block[:2].T @ block[:2]
    fronts = Fronts(symbolic.analyse_lists(design.column_start, design.columns, sizes), design)
    pattern, values = lower_triangle(scipy.sparse.csr_array(added))
    assert fronts.factor(pattern, -1e4 * values) is None
    lower = trailing_block(fronts.factor(pattern, values), width)
    assert_allclose(lower, np.linalg.cholesky(dense.T @ dense + added), atol=1e-10)


def test_an_entry_that_the_analysis_did_not_see_is_refused():
    fronts = Fronts(symbolic.analyse(lower_triangle(scipy.sparse.eye_array(9))[0]))
    with pytest.raises(IndexError):
        fronts.factor(*lower_triangle(grid(3)))


def test_no_bit_depends_on_the_number_of_threads(small_parts, monkeypatch):
    def figures(threads):
        monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", threads)
        order = dissection.order(lower_triangle(matrix := grid(70))[0])
        pattern, values = lower_triangle(matrix[order][:, order])
        factor, each = choose_backend().analyse(pattern)(values), np.arange(len(order) + 1)
        variances = selected_inverse(factor).cliques(each, each[:-1]).values
        return np.r_[order, factor.values, factor.solve(np.cos(order)), variances]

    assert_array_equal(figures(1), figures(5))
