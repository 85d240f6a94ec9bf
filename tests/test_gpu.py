"""Sweeps on a GPU's paths give the CPU's results, and small calls stay on the CPU.

Without a card the same paths run on the CPU, with the kernel's twin in its place.
"""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid
from jaxid import Data, TransferFunction, TransferMatrix
from jaxid.numerics.one_pass import LANES, kernel_has_failed

KEY, RNG = jax.random.key(3), np.random.default_rng(0)
U = np.repeat(RNG.choice([-1.0, 1.0], (50, 2)), 8, 0)
LAG, SPRING = TransferFunction([1], [1, 1.5]), TransferFunction([1, 2], [1, 1, 2])
LATE = TransferFunction([1], [1, 1.5], delay=0.43)
HOLES = np.where(RNG.random((len(U), 1)) < 0.1, np.nan, 0)
WHITE, COLOURED = ([1], [1]), ([1, 0.4], [1, -0.8])
slow = pytest.mark.slow

# Each has the plant, the noise's colour, what is added to the output, and the estimator.
SWEEPS = {
    "srivc": (
        [[LAG, SPRING]],
        WHITE,
        HOLES + 3,
        lambda d: jaxid.srivc(d, (1, 2), (0, 1), offset=True),
    ),
    "srivc in coloured noise": ([[SPRING]], COLOURED, 0, lambda d: jaxid.srivc(d, 2, 1)),
    "srivc with a delay": ([[LATE]], WHITE, HOLES, lambda d: jaxid.srivc(d, 1, delay="estimate")),
    "srivc with two outputs": (
        [[LAG], [SPRING]],
        WHITE,
        0,
        lambda d: jaxid.srivc(d, [[1], [2]], [[0], [1]]),
    ),
    "srivc with two experiments": (
        [[LAG]],
        WHITE,
        2,
        lambda d: jaxid.srivc([d, d[:250]], 1, offset=True),
    ),
    "rivc": ([[SPRING]], COLOURED, HOLES, lambda d: jaxid.rivc(d, 2, 1, noise=(1, 1))),
    "coe": ([[LAG, SPRING]], COLOURED, HOLES, lambda d: jaxid.coe(d, (1, 2), (0, 1))),
    "coe with a delay and two outputs": (
        [[LATE], [LAG]],
        WHITE,
        1,
        lambda d: jaxid.coe(d, 1, delay="estimate", offset=True),
    ),
}


def trial_of(name, dtype="float64"):
    channels, colour, added, estimate = SWEEPS[name]
    u = U[:, : len(channels[0])]
    x = np.asarray(TransferMatrix(channels).simulate(u, dt=0.1))

    def trial(key):
        y = jaxid.signals.add_noise(key, x, 20, colour=colour) + added
        return estimate(Data(u, y, dt=0.1, dtype=dtype))

    return trial


def on_the_cpu(trial, runs):
    with jax.default_device("cpu"):
        return jaxid.monte_carlo(trial, KEY, runs)


def assert_same_fits(found, expected, room=0.01):
    """An iteration stops within a small share of a standard error."""
    found = jax.tree.map(lambda x: np.asarray(x)[: len(expected.params)], found)
    assert np.asarray(expected.converged).all() and np.asarray(found.converged).all()
    np.testing.assert_array_less(
        np.abs(found.params - np.asarray(expected.params)), room * expected.stderr
    )
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=room)
    np.testing.assert_allclose(found.rt2, expected.rt2, rtol=room / 100)
    np.testing.assert_array_equal(found.robust, expected.robust)


@pytest.mark.parametrize("name", [pytest.param(x, marks=[slow] * (x != "srivc")) for x in SWEEPS])
def test_a_batch_on_a_gpus_paths_gives_the_cpus_fits(name, as_on_a_gpu):
    trial, keys = trial_of(name), jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(LANES))
    traced = jax.jit(jax.vmap(trial)).trace(keys)
    assert "platform_index" in str(traced.jaxpr)  # the choice between the kernel and its twin
    assert_same_fits(traced.lower().compile()(keys), on_the_cpu(trial, LANES))
    assert not kernel_has_failed()


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_run_does_not_depend_on_the_chunk(dtype):
    """The widest chunk has narrow passes, and the narrowest is too small for the kernel."""
    trial, room = trial_of("srivc", dtype), 1e-6 if dtype == "float64" else 0.02
    wide = jaxid.monte_carlo(trial, KEY, 20_000)
    assert_same_fits(wide, jaxid.monte_carlo(trial, KEY, 300, chunk=60), room)
    assert_same_fits(wide, on_the_cpu(trial, 3000), room)


@slow
def test_a_batch_of_fits_has_the_gradient_of_finite_differences():
    """Half of the runs have coloured noise, and so take the other branch of the covariance."""
    rng, x = np.random.default_rng(0), np.asarray(LAG.simulate(U[:, 0], dt=0.1))[:, 0]
    noise, direction = rng.normal(size=(2, LANES, len(x)))
    ys = x + 0.1 * (noise + np.roll(noise, 1, 1) * (np.arange(LANES) % 2)[:, None])

    @jax.jit
    def total(ys):
        fits = jax.vmap(lambda y: jaxid.srivc(Data(U[:, 0], y, dt=0.1), 1, tol=1e-12))(ys)
        return jnp.sum(fits.stderr + fits.rt2)

    expected = float(total(ys + 1e-6 * direction) - total(ys - 1e-6 * direction)) / 2e-6
    assert np.vdot(jax.jit(jax.grad(total))(ys), direction) == pytest.approx(expected, rel=1e-4)


@pytest.mark.gpu
def test_a_small_fit_runs_on_the_cpu_unless_the_caller_chooses():
    u, card = U[:, 0], jax.devices()[0]
    y = np.asarray(LAG.simulate(u, dt=0.1)) + 0.1 * RNG.normal(size=(len(u), 1))
    plain = jaxid.srivc(Data(u, jnp.asarray(y), dt=0.1), 1)
    assert plain.params.device.platform == "cpu" and not plain.params.committed
    with jax.default_device(card):
        chosen = jaxid.srivc(Data(u, y, dt=0.1), 1)
    placed = jaxid.srivc(Data(u, jax.device_put(y, card), dt=0.1)[:], 1)
    for fit in (chosen, placed):
        assert fit.params.device == card
        np.testing.assert_allclose(fit.params, plain.params, rtol=1e-9)
        assert jaxid.compare(fit, Data(u, y, dt=0.1)).bfr > 70


RESTARTED = """
import sys, jax, numpy as np, jaxid
from jaxid.montecarlo import program
if sys.argv[1] == "again":
    program.compile_options = None  # Compiling the study would now fail.
u = np.repeat(np.tile([1.0, -1.0], 10), 10)
x = jaxid.TransferFunction([1], [1, 1]).simulate(u, dt=0.1)
trial = lambda key: jaxid.srivc(jaxid.Data(u, jaxid.signals.add_noise(key, x, 20), dt=0.1), 1)
print(np.asarray(jaxid.monte_carlo(trial, jax.random.key(0), 256).params).mean(0), x.committed)
"""


@pytest.mark.gpu
def test_the_disk_cache_serves_a_card(tmp_path):
    environment = os.environ | {"JAXID_CACHE": str(tmp_path)}
    first, again = (
        subprocess.check_output([sys.executable, "-c", RESTARTED, turn], env=environment, text=True)
        for turn in ("first", "again")
    )
    assert first == again and "False" in again
