import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, signal

from jaxid.numerics import arma, polynomials, whiteness
from jaxid.numerics.recurrence import fold

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("gaps", ["none", "missing", "skipped"])
@pytest.mark.parametrize(("d", "c"), [([-1.7, 0.72], [0.5]), ([-0.99], [-1.5, 0.56]), ([], [0.9])])
def test_whitening_is_exact_from_the_first_sample_and_across_gaps(d, c, gaps):
    impulse = signal.lfilter([1, *c], [1, *d], np.eye(1, 6000)[0])
    sigma = linalg.toeplitz([impulse[k:] @ impulse[: 6000 - k] for k in range(200)])
    strides = RNG.integers(1, 4, 48) if gaps == "skipped" else np.ones(48, int)
    observed = (RNG.random(48) > 0.3 * (gaps == "missing")) & (np.arange(48) < 45)
    ticks = (np.cumsum(strides) - strides)[observed]
    sigma, x = sigma[np.ix_(ticks, ticks)], RNG.standard_normal((3, 48)) * observed
    d, c, strides = jnp.array(d), jnp.array(c), strides if gaps == "skipped" else None

    white, log_determinant = arma.whiten(arma.to_reflections(d), c, fold(x), observed, strides)
    expected = x[:, observed] @ np.linalg.solve(sigma, x[:, observed].T)
    np.testing.assert_allclose(white @ white.T, expected, rtol=1e-8)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(sigma)[1], rtol=1e-8)
    e, variances = arma.innovations(d, c, x[0], observed, strides)
    causal = np.linalg.solve(np.linalg.cholesky(sigma), x[0, observed])
    np.testing.assert_allclose((e / np.sqrt(variances))[observed], causal, atol=1e-3)


@pytest.mark.parametrize(("length", "lags"), [(100, 16), (64, 32), (5, 16), (9, 1)])
def test_the_autocorrelation_is_numpys(length, lags):
    x, observed = RNG.standard_normal(length), np.arange(length) != 3
    sums = np.pad(np.correlate(x[observed], x[observed], "full")[length - 2 :], (0, lags))
    found = whiteness.autocorrelation(x, observed, lags)
    np.testing.assert_allclose(found, sums[: lags + 1] / sums[0], atol=1e-14)


def test_mirroring_and_its_derivative_beside_repeated_roots_and_integrators():
    def mirrored(den):
        roots = np.roots(np.r_[1, den])
        return np.poly(np.where(roots.real > 0, -roots, roots))[1:].real

    den = np.poly([0.3 + 0.4j, 0.3 - 0.4j, 2, -1, -1, 0]).real[1:]
    np.testing.assert_allclose(polynomials.mirror(den), mirrored(den), atol=1e-9)
    step = np.r_[RNG.standard_normal(5), 0]
    expected = (mirrored(den + 1e-6 * step) - mirrored(den - 1e-6 * step)) / 2e-6
    np.testing.assert_allclose(jax.jvp(polynomials.mirror, (den,), (step,))[1], expected, atol=1e-6)


def test_levinsons_recursion_solves_the_yule_walker_equations():
    x = signal.lfilter([1, 0.5], [1, -1.2, 0.5], np.random.default_rng(1).normal(size=2000))
    r = signal.correlate(x, x)[len(x) - 1 :][:13]
    d = np.trim_zeros(np.asarray(arma.autoregression(jnp.asarray(r), len(x))), "b")
    assert 2 < len(d) < 12
    np.testing.assert_allclose(d, -linalg.solve_toeplitz(r[: len(d)], r[1 : len(d) + 1]))
