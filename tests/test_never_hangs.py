"""Batches for LAPACK or the FFT deadlock in jaxlib before 0.12. Stuck threads cannot be joined, so
the calls run in a process of their own, which gives up once it has used no CPU for a while."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import jax.scipy.linalg as linalg
import numpy as np
import pytest

from jaxid._runtime.compilation import compiled
from jaxid._runtime.deadlock import LAPACK_CAN_DEADLOCK

WATCHED = """
import os, threading, time
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np, jaxid

def watch(used=0.0):
    while time.sleep(10) or time.process_time() - used > 0.1:
        used = time.process_time()
    os._exit(99)
threading.Thread(target=watch, daemon=True).start()
"""
OWN_ALGEBRA = """
def trial(key):
    A = jax.random.normal(key, (60, 40, 40))
    solve = lambda x: jnp.linalg.solve(A + x[:, None, :], x[..., None])[..., 0]
    x = jax.lax.scan(lambda x, _: (jnp.tanh(solve(x)), None), A[:, 0], length=10)[0]
    return x.sum() + sum(jnp.linalg.eigvalsh(A @ A.mT + k).sum() for k in range(3))

study = lambda seed: jaxid.monte_carlo(trial, jax.random.key(seed), 32, chunk=4)
assert all(len(runs) == 32 for runs in ThreadPoolExecutor(2).map(study, range(2)))
"""
OWN_TRANSFORMS = """
def trial(key):
    turn = lambda _, xs: [jnp.fft.irfft(jnp.fft.rfft(jnp.sin(x))) for x in xs]
    return sum(jax.lax.fori_loop(0, 30, turn, list(jax.random.normal(key, (12, 64, 2048))))).sum()

assert len(jaxid.monte_carlo(trial, jax.random.key(0), 4)) == 4
"""
UNDER_THE_USERS_JIT = """
rng, w = np.random.default_rng(0), np.geomspace(0.1, 10, 60)
response = jax.jit(lambda A: jaxid.StateSpace(A @ A, A[0], A[1]).frequency_response(w))
job = lambda A: [np.asarray(response(A)) for _ in range(40)]
assert np.isfinite(list(ThreadPoolExecutor(4).map(job, rng.normal(size=(4, 60, 60))))).all()
"""
FIVE_INPUTS = """
rng = np.random.default_rng(0)
u = np.column_stack([np.repeat(rng.choice([-1.0, 1.0], 40), 5 + k)[:200] for k in range(5)])
lags = [jaxid.TransferFunction([1], np.convolve([3 + 2 * k, 1], [2, 1])) for k in range(5)]
drift = jaxid.TransferFunction([0.3], [10, 1]).simulate(rng.normal(size=200), dt=1)
y = jaxid.TransferMatrix([lags]).simulate(u, dt=1) + drift + 0.02 * rng.normal(size=(200, 1))
data = jaxid.Data(u, y, dt=1)
assert jaxid.compare(jaxid.identify(data), data).bfr > 80
"""


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(OWN_ALGEBRA, id="two studies with their own linear algebra"),
        pytest.param(OWN_TRANSFORMS, id="a study with its own transforms"),
        pytest.param(UNDER_THE_USERS_JIT, id="a user's jit in four threads"),
        pytest.param(FIVE_INPUTS, id="identify with five inputs", marks=pytest.mark.slow),
    ],
)
def test_it_returns(script):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    environment["PJRT_NPROC"] = "2"  # The fewer the threads, the sooner it hangs.
    done = subprocess.run([sys.executable, "-c", WATCHED + script], env=environment)
    assert done.returncode == 0, "it hung" if done.returncode == 99 else "it failed"


def every_routine(a):
    square, b = a @ a.mT + jnp.eye(4), a[..., :2]
    return (
        jnp.linalg.solve(square, b),
        jnp.linalg.cholesky(square),
        jnp.linalg.eigvalsh(square),
        jnp.linalg.eigvals(a),
        jnp.linalg.svd(a, compute_uv=False),
        jnp.linalg.qr(a),
        linalg.qr(a, pivoting=True),
        jax.lax.linalg.schur(a),
        jax.lax.linalg.hessenberg(a),
        jax.lax.linalg.tridiagonal(square),
        jax.lax.linalg.tridiagonal_solve(0 * a[..., 0], 9 + a[..., 1], 0 * a[..., 2], b),
    )


def lapack_axes(function, *arguments):
    """The most axes of any argument to LAPACK, by the routine's name."""
    calls = re.findall(
        r"@(lapack_\w+).*: \((.*?)\) ->", jax.jit(function).lower(*arguments).as_text()
    )
    return {(name, max(kind.count("x") for kind in kinds.split(","))) for name, kinds in calls}


@jax.default_device("cpu")
def test_every_routine_gets_one_matrix_at_a_time_and_the_same_numbers():
    a = np.random.default_rng(0).normal(size=(3, 2, 4, 4))
    ours, plain = compiled(every_routine), jax.jit(every_routine)
    for found, expected in zip(*map(jax.tree.leaves, (ours(a), plain(a))), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)

    def gradient(wrap):
        return jax.grad(lambda a: wrap(jnp.linalg.inv)(a).sum())

    np.testing.assert_allclose(gradient(compiled)(a), gradient(jax.jit)(a), rtol=1e-10)
    assert max(axes for _, axes in lapack_axes(plain, a)) > 2  # Other programs stay as they are.
    if LAPACK_CAN_DEADLOCK:
        for function in (ours, gradient(compiled), jax.vmap(ours)):
            assert {axes for name, axes in lapack_axes(function, a) if "z" not in name} == {2}


def test_jaxid_can_be_imported_inside_a_trace():
    script = """import jax, numpy as np
def gain(k):
    import jaxid
    return jaxid.TransferFunction([k], [1, 1]).simulate(np.ones(50), dt=1).max()
jax.config.update("jax_enable_x64", True)
assert abs(jax.jit(gain)(2.0) - 2) < 1e-9 and abs(gain(3.0) - 3) < 1e-9"""
    subprocess.run([sys.executable, "-c", script], check=True)
