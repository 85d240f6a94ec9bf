"""The kernel against its twin, and both against NumPy. Without a card the kernel is interpreted."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxid.numerics import batches, one_pass
from jaxid.numerics.one_pass import LANES, dot


class Linear(NamedTuple):
    """x⁺ = A [x; u], with the entries of A that are `used`. The outputs are x and u."""

    used: tuple

    def __call__(self, a, x, u, present):
        z = x + u[0] + u[1]
        following = [
            dot([row[j] for j in columns], [z[j] for j in columns])
            for row, columns in zip(a, self.used, strict=True)
        ]
        return following, z


def problem(seed, runs, dtype="float64", longest=12):
    """Has a random pattern of zeros, length, mask and choice of sums. One input is shared."""
    rng = np.random.default_rng(seed)
    n, length = rng.integers(1, 4), rng.integers(1, longest)
    pattern = (rng.random((n, n + 2)) < 0.6) | np.eye(n, n + 2, dtype=bool)
    every = list(itertools.combinations_with_replacement(range(n + 2), 2))
    pairs = tuple(pair for pair in every if pair == (0, 0) or rng.random() < 0.7)
    step = Linear(tuple(tuple(np.flatnonzero(row).tolist()) for row in pattern))
    a, x0 = pattern * rng.uniform(-0.3, 0.3, (runs, n, n + 2)), rng.normal(size=(runs, n))
    shared, own = rng.normal(size=(1, length)), rng.normal(size=(runs, 1, length))
    numbers = [x.astype(dtype) for x in (a, x0, shared, own)]
    return step, pairs, (n + 1, 0)[: seed % 3], *numbers, rng.random((runs, length)) < 0.8


def by_numpy(step, pairs, kept, a, x, shared, own, mask):
    rows = []
    for k in range(mask.shape[1]):
        z = np.column_stack([x, np.full(len(x), shared[0, k]), own[:, 0, k]])
        x = np.einsum("rij,rj->ri", a, z)
        rows.append(z * mask[:, k, None])
    rows = np.stack(rows, 2)
    return np.stack([(rows[:, i] * rows[:, j]).sum(1) for i, j in pairs], 1), rows[:, list(kept)]


def in_batch(step, pairs, kept, a, x, shared, own, mask):
    def run(a, x, own, mask):
        return one_pass.one_pass(step, a, x, (shared, own), mask.astype("int8"), pairs, kept)

    return jax.jit(jax.vmap(run))(a, x, own, mask)


def assert_agree(found, expected, dtype="float64"):
    for ours, theirs in zip(found, expected, strict=True):
        room = 100 * np.finfo(dtype).eps * np.abs(theirs).max(initial=1)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=room)


@pytest.mark.parametrize("seed", range(3))
@jax.default_device("cpu")
def test_the_twin_is_the_recurrence(seed):
    given = problem(seed, LANES, longest=200)
    assert_agree(in_batch(*given), by_numpy(*given))


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 8))]
)
@jax.default_device("cpu")
def test_the_interpreted_kernel_agrees_with_its_twin(seed, interpreted, monkeypatch):
    if seed % 2:  # The sums are shared out among several threads.
        monkeypatch.setattr(one_pass, "_REGISTERS", 0)
        monkeypatch.setattr(one_pass, "_FEWEST_SUMS", 4)
    dtype = "float32" if seed % 4 > 1 else "float64"
    given = problem(seed, LANES + seed % 2 * 5, dtype)
    twin = in_batch(*given)
    with interpreted() as calls:
        assert_agree(in_batch(*given), twin, dtype)
    assert calls


@pytest.mark.gpu
@pytest.mark.parametrize("seed", range(8))
def test_the_kernel_on_a_card_is_the_recurrence(seed):
    dtype = "float32" if seed % 2 else "float64"
    given = problem(seed, 3 * LANES + seed, dtype, longest=3000)
    assert_agree(in_batch(*given), by_numpy(*given[:3], *map(np.float64, given[3:])), dtype)
    assert not one_pass.kernel_has_failed()


def wrong(recurrence, numbers, signals):
    sums, rows = one_pass._twins(recurrence, numbers, signals)
    return sums * (1 + 1e-6), rows


def not_compiling(*_):
    raise NotImplementedError("no such instruction")


@pytest.mark.parametrize(("kernel", "reason"), [(wrong, "differ"), (not_compiling, "instruction")])
def test_a_kernel_that_fails_its_check_is_replaced_with_one_warning(
    kernel, reason, as_on_a_gpu, monkeypatch
):
    def sum_of_squares(x, step):
        def by_kernel():
            mask = np.ones(len(x), "int8")
            return one_pass.one_pass(step, None, x[0], x, mask, ((0, 0),))[0][0]

        return batches.by_kernel_or(by_kernel, lambda: x @ x)

    def steps():
        return (lambda _, state, x, present: (state, [x]) for _ in range(2))

    monkeypatch.setattr(one_pass, "by_kernel", kernel)
    monkeypatch.setattr(one_pass, "_cards", lambda: {"test card": jax.devices()[0]})
    monkeypatch.setattr(one_pass, "_failures", [])
    x = np.random.default_rng(0).normal(size=(LANES, 20))
    with pytest.warns(RuntimeWarning, match=f"test card.*{reason}") as caught:
        for step in steps():
            found = jax.vmap(functools.partial(sum_of_squares, step=step))(x)
            np.testing.assert_allclose(found, (x**2).sum(1), rtol=1e-13)
    assert len(caught) == 1


@pytest.mark.parametrize("every", [10**9, 100, 1])
def test_a_rare_branch_serves_only_the_runs_that_need_it(every, as_on_a_gpu):
    x, served = np.arange(1.0, 5001), []

    def seen(x):
        served.append(x.size)
        return x

    def run(x, watch=lambda x: x):
        return batches.seldom(x % every == 0, lambda: watch(x) ** 2, -x)

    def watch(x):
        return jax.pure_callback(seen, x, x, vmap_method="expand_dims")

    needed = x % every == 0
    found = jax.vmap(functools.partial(run, watch=watch))(x)
    np.testing.assert_array_equal(found, np.where(needed, x**2, -x))
    assert sum(served) == 1024 * -(-needed.sum() // 1024)
    slopes = jax.grad(lambda x: jnp.sum(jax.vmap(run)(x)))(x)
    np.testing.assert_array_equal(slopes, np.where(needed, 2 * x, -1))
