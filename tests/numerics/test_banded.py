import jax.numpy as jnp
import numpy as np

from jaxid.numerics.banded import back_substitute, triangularise


def test_equals_dense_least_squares():
    blocks, dense = np.random.default_rng(0).standard_normal((12, 2, 5)), np.zeros((16, 10))
    blocks[8:] = 0
    for i in range(8):
        dense[2 * i : 2 * i + 2, i : i + 3] = blocks[i, :, :3]
    right = blocks[:8, :, 3:].reshape(16, 2)
    rows, rest = triangularise(lambda i: jnp.asarray(blocks)[i], 3, jnp.array(10), 12)
    expected = np.linalg.lstsq(dense, right)[0]
    solved = back_substitute(rows[:, :3], rows[:, 3:], jnp.array(10))
    np.testing.assert_allclose(solved, np.pad(expected, ((0, 2), (0, 0))), atol=1e-10)
    residual = right - dense @ expected
    np.testing.assert_allclose(rest.T @ rest, residual.T @ residual, atol=1e-10)
