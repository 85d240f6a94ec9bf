import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, signal

from jaxid.numerics import polynomials, realisation
from jaxid.numerics.batches import thinning_loop
from jaxid.numerics.exponential import exponentials
from jaxid.numerics.least_squares import inner_products
from jaxid.numerics.recurrence import linear_recurrence, running_sum, states
from jaxid.numerics.spectra import correlate, fast_length

rng = np.random.default_rng


@pytest.mark.parametrize("size", [1e-8, 1.0, 30.0])
def test_exponentials_match_scipy(size):
    a, steps = size * (rng(0).standard_normal((4, 4)) - 3 * np.eye(4)), np.array([0, 0.01, 1, 2.5])
    expected = [linalg.expm(a * h) for h in steps]
    np.testing.assert_allclose(jax.jit(exponentials)(a, steps), expected, rtol=1e-9, atol=1e-14)


def test_a_stiff_exponential_keeps_its_slow_mode():
    result = exponentials(jnp.array([[-1e9, 1e9], [0, -1.0]]), jnp.ones(1))[0]
    np.testing.assert_allclose(result[:, 1], np.exp(-1) * np.array([1 / (1 - 1e-9), 1]), rtol=1e-12)


@pytest.mark.parametrize("length", [1, 16, 53])
def test_recurrence_matches_dlsim(length):
    a, b, c, d, u, x0 = map(
        rng(1).standard_normal, [(3, 3), (3, 2), (4, 3), (4, 2), (length, 2), 3]
    )
    expected = signal.dlsim((0.3 * a, b, c, d, 1), u, x0=x0)[1].T
    transition, readout = np.hstack([0.3 * a, b]), np.hstack([c, d])
    for form in (transition, np.tile(transition, (length, 1, 1))):
        np.testing.assert_allclose(
            jax.jit(linear_recurrence)(form, readout, u, x0), expected, atol=1e-12
        )


@pytest.mark.parametrize("shape", [(3, 3), (37, 3, 3)])
def test_an_accelerator_joins_steps_in_pairs(shape, monkeypatch):
    a, forcing, x = map(rng(4).standard_normal, [shape, (37, 2, 3), (2, 3)])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    traced = jax.jit(lambda *own: states(*own)).trace(0.5 * a, forcing, x)
    assert "scan" not in str(traced.jaxpr)
    found = traced.lower().compile()(0.5 * a, forcing, x)
    for k, own in enumerate(np.broadcast_to(0.5 * a, (37, 3, 3))):
        np.testing.assert_allclose(found[k], x, atol=1e-11)
        x = x @ own.T + forcing[k]


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_running_sum_is_serial_only_on_a_cpu(backend, monkeypatch):
    x = rng(5).standard_normal(37)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    traced = jax.jit(lambda x: running_sum(x)).trace(x)
    assert ("scan" in str(traced.jaxpr)) == (backend == "cpu")
    np.testing.assert_allclose(traced.lower().compile()(x), np.cumsum(x), atol=1e-12)


@pytest.mark.parametrize("runs", [5, 160])
@jax.default_device("cpu")
def test_a_thinned_loop_ends_as_each_run_would(runs):
    limits, widths = np.where(np.arange(runs) % 50 == 1, 40, np.arange(runs) % 3), []

    def seen(x):
        return widths.append(x.size) or x

    def triangle(limit):
        def step(state):
            k = jax.pure_callback(seen, state[0], state[0], vmap_method="expand_dims")
            return k + 1, state[1] + k * limit

        return thinning_loop(lambda state: state[0] < limit, step, (jnp.int32(0), 0 * limit))[1]

    np.testing.assert_array_equal(jax.vmap(triangle)(limits), limits**2 * (limits - 1) // 2)
    assert sum(widths) == (200 if runs == 5 else 2 * 160 + 38 * 10)


def test_long_rows_are_multiplied_in_parts():
    a, b = rng(5).standard_normal((2, 3, 20_001))
    np.testing.assert_allclose(inner_products(a, b), a @ b.T, atol=1e-9)
    np.testing.assert_allclose(jax.grad(lambda a: inner_products(a, b).sum())(a)[0], b.sum(0))


def test_stabilise_mirrors_exactly_the_unstable_roots():
    check = jax.jit(lambda den, n: (polynomials.is_hurwitz(den, n), polynomials.stabilise(den, n)))
    for seed in range(200):
        order = 1 + seed % 7
        roots = np.linalg.eigvals(rng(seed).standard_normal((order, order)) - 0.7 * np.eye(order))
        roots = roots * 10.0 ** rng(seed).integers(-3, 2)
        stable, den = check(np.pad(np.poly(roots)[1:], (0, 7 - order)), order)
        assert stable == (roots.real < 0).all()
        np.testing.assert_allclose(
            den[:order], np.poly(-abs(roots.real) + 1j * roots.imag)[1:], rtol=1e-7
        )


def test_invariant_zeros_match_python_control():
    import control

    a, b, c = map(rng(2).standard_normal, [(5, 5), (5, 2), (2, 5)])
    found = realisation.invariant_zeros(a, b, c, np.zeros((2, 2)))
    np.testing.assert_allclose(np.poly(found), np.poly(control.ss(a, b, c, 0).zeros()), rtol=1e-8)


def test_correlate_is_not_circular():
    a, b = rng(3).standard_normal((2, 37))
    np.testing.assert_allclose(correlate(a, b, 37), np.correlate(a, b, "full")[36:], atol=1e-12)
    assert all(n <= fast_length(n) <= 2 * n for n in range(1, 500))
