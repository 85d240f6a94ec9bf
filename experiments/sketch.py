"""The least that a GPU must do for SRIVC on S1, as the mark for jaxid's sweeps to approach.

It knows two inputs with two poles each, a uniform clock and white noise. It has one start, and
gives no standard errors and no status. `sample` is the whole hot path, with one lane a run.
"""

# ruff: noqa: B905, E731
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu

POLES, INPUTS, LANES = 2, 2, 128
P = 2 * POLES * INPUTS
DEN = [(2 * j + 1) * POLES + i for j in range(INPUTS) for i in range(POLES)]
PAIRS = [(a, b) for a in range(P) for b in range(a + 1)]
SUMS, COEFFICIENTS = len(PAIRS) + P * len(DEN) + P + 1, INPUTS * (2 * POLES**2 + 3 * POLES)


def dot(a, b):
    return functools.reduce(jnp.add, map(jnp.multiply, a, b))


def channels(coefficients):
    """Each channel has x⁺ = A x + b u, w⁺ = A w + A₂ x + b₂ u, and a numerator."""
    rest = iter(coefficients)
    vector = lambda: [next(rest) for _ in range(POLES)]
    matrix = lambda: [vector() for _ in range(POLES)]
    return [(matrix(), matrix(), vector(), vector(), vector()) for _ in range(INPUTS)]


def sample(plants, carry, u, y):
    """x holds sᵏ/F u, w holds sᵏ/F ŷ, and r holds sᵏ/F e. The sums are ZᵀZ, Zᵀr, Zᵀe and eᵀe."""
    states, sums = carry
    e = y - sum(dot(num, x) for (*_, num), (x, _, _) in zip(plants, states))
    z = [each for x, w, _ in states for each in (*x, *(-k for k in w))]
    filtered = [each for *_, r in states for each in r]
    terms = (
        [z[a] * z[b] for a, b in PAIRS]
        + [a * b for a in z for b in filtered]
        + [a * e for a in z]
        + [e * e]
    )
    states = [
        (
            [dot(row, x) + gain * v for row, gain in zip(A, b)],
            [dot(row, w) + dot(row2, x) + gain * v for row, row2, gain in zip(A, A2, b2)],
            [dot(row, r) + gain * e for row, gain in zip(A, b)],
        )
        for (A, A2, b, b2, _), (x, w, r), v in zip(plants, states, u)
    ]
    return states, [total + term for total, term in zip(sums, terms)]


def at_rest(zero):
    return [tuple([zero] * POLES for _ in range(3)) for _ in range(INPUTS)], [zero] * SUMS


def by_kernel(coefficients, u, y):
    def kernel(coefficients, u, y, sums):
        runs = pl.ds(lax.axis_index("block") * LANES, LANES)
        plants = channels([coefficients[i, runs] for i in range(COEFFICIENTS)])
        step = lambda k, carry: sample(plants, carry, [u[k, j] for j in range(INPUTS)], y[k, runs])
        for i, total in enumerate(
            lax.fori_loop(0, y.shape[0], step, at_rest(0 * coefficients[0, runs]))[1]
        ):
            sums[i, runs] = total

    result, grid = jax.ShapeDtypeStruct((SUMS, y.shape[1]), y.dtype), (y.shape[1] // LANES,)
    return plgpu.kernel(kernel, out_type=result, grid=grid, grid_names=("block",))(
        coefficients, u, y
    )


def sampled(theta, dt):
    n, parts, times = POLES, [], lambda a, b: (a[:, :, None] * b[None]).sum(1)
    for num, den in theta.reshape(INPUTS, 2, n):
        a, eye = jnp.eye(n, k=-1).at[0].set(-den), jnp.eye(2 * n + 1)
        m = (
            (0 * eye).at[:n, :n].set(a).at[n:-1, n:-1].set(a).at[n, :n].set(num).at[0, -1].set(1)
            * dt
            / 16
        )
        e = functools.reduce(lambda e, k: eye + times(m, e) / k, range(8, 0, -1), eye)
        e = functools.reduce(lambda e, _: times(e, e), range(4), e)
        parts += [e[:n, :n].ravel(), e[n:-1, :n].ravel(), e[:n, -1], e[n:-1, -1], num]
    return jnp.concatenate(parts)


def iv_step(theta, sums):
    gram = sums[
        np.array([[PAIRS.index((max(a, b), min(a, b))) for b in range(P)] for a in range(P)])
    ]
    # At the start the poles have no effect.
    cross, idle = sums[len(PAIRS) : -P - 1].reshape(P, -1), jnp.diagonal(gram) == 0
    system = jnp.c_[
        jnp.where(idle[:, None] | idle, jnp.eye(P), gram - cross @ np.eye(P)[DEN]),
        sums[-P - 1 : -1],
    ]
    for k in range(P):
        row = system[k] / system[k, k]
        system = jnp.where((np.arange(P) == k)[:, None], row, system - system[:, k, None] * row)
    theta += system[:, -1]
    return jnp.where(np.isin(np.arange(P), DEN), abs(theta), theta), abs(system[:, -1]).max() / abs(
        theta
    ).max()


def srivc(u, y, dt):
    """y and the result hold a run in each column. It starts where the SciPy baseline does."""

    def turn(state):
        sums = by_kernel(jax.vmap(sampled, (1, None), 1)(state[0], dt), u, y)
        theta, change = jax.vmap(iv_step, 1, (1, 0))(state[0], sums)
        return theta, change.max(), state[2] + 1

    start = jnp.array([0, 0, 4, 4.0] * INPUTS)[:, None] * jnp.ones(y.shape[1])
    return lax.while_loop(lambda state: (state[1] > 1e-4) & (state[2] < 20), turn, (start, 1.0, 0))[
        0
    ]
