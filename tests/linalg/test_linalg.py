"""Products, solvers and quadrature rules, against plain arithmetic and SciPy."""

import numpy as np
import pytest
import torch
from scipy import linalg

from fmvi.linalg import collinear
from fmvi.linalg.lanczos import times_power
from fmvi.linalg.products import row_products, squared_norms, weighted_grams, weighted_sums
from fmvi.linalg.quadrature import sign_balanced


@pytest.mark.parametrize(("n", "p"), [(5, 7), (1024, 7), (2053, 7), (4099, 170)])
def test_panelled_products_equal_the_plain_ones(n, p):
    rng = np.random.default_rng(n)
    x, matrices, weights = (torch.tensor(rng.normal(size=shape)) for shape in [(n, p), (2, p, p), (2, n)])
    torch.testing.assert_close(row_products(x, matrices[:, 0]), matrices[:, 0] @ x.T)
    torch.testing.assert_close(weighted_sums(x, weights), weights @ x)
    torch.testing.assert_close(squared_norms(x, matrices.triu()), (x @ matrices.triu()).square().sum(2))
    torch.testing.assert_close(weighted_grams(x, weights), x.T * weights[:, None] @ x)


def test_lanczos_gives_scipys_powers_and_refuses_an_indefinite_matrix():
    rng = np.random.default_rng(0)
    root, vectors = rng.normal(size=(60, 200)), torch.tensor(rng.normal(size=(2, 60)))
    matrix, powers = torch.tensor(root @ root.T / 200), torch.tensor([-1.0, -0.5])
    expected = [
        linalg.fractional_matrix_power(matrix, float(p)) @ v.numpy() for p, v in zip(powers, vectors, strict=True)
    ]
    np.testing.assert_allclose(times_power(lambda v: v @ matrix, vectors, powers), expected, atol=0.02)
    assert times_power(lambda v: v @ matrix - v, vectors, powers) is None


@pytest.mark.parametrize("n_dimensions", [3, 4, 7, 20])
def test_quasi_random_rule_has_a_normals_first_three_moments(n_dimensions):
    nodes, weights = sign_balanced(n_dimensions, 128)
    np.testing.assert_allclose(nodes @ weights, 0, atol=1e-12)
    np.testing.assert_allclose(nodes * weights @ nodes.T, np.eye(n_dimensions), atol=1e-12)
    np.testing.assert_allclose(np.einsum("q,aq,bq,cq->abc", weights, nodes, nodes, nodes), 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_collinear_columns_are_decomposed_as_their_factors_say(seed):
    rng = np.random.default_rng(seed)
    n, width = rng.integers(6, 60, 2)
    left, right = (np.linalg.qr(rng.normal(size=(size, 5))).Q for size in (n, width))
    sizes, targets = np.array([9, 4, 4, 1, 1e-3]), rng.normal(size=(n, 2))
    columns = left * sizes @ right.T
    np.testing.assert_allclose(collinear.svd(columns)[1][:6], [*sizes, 0], atol=1e-12)
    axes = collinear.orthonormal_basis(columns, 1e-7)
    np.testing.assert_allclose(axes @ axes.T, left @ left.T, atol=1e-10)
    np.testing.assert_allclose(collinear.least_squares(columns, targets), right / sizes @ left.T @ targets, atol=1e-7)
