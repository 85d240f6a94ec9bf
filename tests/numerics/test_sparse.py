import jax
import numpy as np

from jaxid.numerics.sparse import basis_pursuit, greedy_sparse


def test_greedy_sparse_swaps_its_way_to_the_true_support():
    a, truth = np.random.default_rng(0).standard_normal((40, 6)), np.array([0, 2, 0, 0, -1, 0])
    start = np.array([1.0, 0, 1, 0, 0, 0])
    found = jax.jit(greedy_sparse)(np.c_[a, a @ truth], start, 2, np.ones(6, bool))
    np.testing.assert_allclose(found, truth, atol=1e-10)


def test_basis_pursuit_meets_the_optimality_conditions():
    solve = jax.jit(basis_pursuit)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        a = rng.standard_normal((12, 6)) + 2 * rng.standard_normal((12, 1))
        b = a @ rng.standard_normal(6) + 0.1 * rng.standard_normal(12)
        theta = np.asarray(solve(np.c_[a, b], 0.5))
        residual = b - a @ theta
        np.testing.assert_allclose(np.linalg.norm(residual), np.linalg.lstsq(a, b)[1] ** 0.5 + 0.5)
        pull = residual @ a / np.abs(residual @ a).max()
        np.testing.assert_allclose(pull[theta != 0], np.sign(theta[theta != 0]), atol=1e-8)
