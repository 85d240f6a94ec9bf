import jax.numpy as jnp
import numpy as np
import pytest

from jaxid.numerics.banded import back_substitute, triangularise


@pytest.mark.parametrize("count", [3, 6, 8, 21])
def test_equals_dense_least_squares(count):
    blocks = np.random.default_rng(0).standard_normal((25, 2, 5))
    blocks[count:], dense = 0, np.zeros((2 * count, count + 2))
    for i in range(count):
        dense[2 * i : 2 * i + 2, i : i + 3] = blocks[i, :, :3]
    right, unknowns = blocks[:count, :, 3:].reshape(-1, 2), jnp.array(count + 2)
    rows, rest = triangularise(lambda i: jnp.asarray(blocks)[i], 3, unknowns, 25)
    expected = np.linalg.lstsq(dense, right)[0]
    solved = back_substitute(rows[:, :3], rows[:, 3:], unknowns)
    np.testing.assert_allclose(solved, np.pad(expected, ((0, 23 - count), (0, 0))), atol=1e-10)
    residual = right - dense @ expected
    np.testing.assert_allclose(rest.T @ rest, residual.T @ residual, atol=1e-10)
