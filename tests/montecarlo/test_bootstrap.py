import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxid
from jaxid import Data, DataError, bootstrap
from jaxid.montecarlo.resampling import disturbances

KEY, PLANT = jax.random.key(0), jaxid.TransferFunction([2], [1, 1])
U = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 200), 10)
X = np.asarray(PLANT.simulate(U, dt=0.1))[:, 0]


def draws(residuals, count=400):
    """Returns new noise for the first record, (count, N, ny), which is NaN where the old is."""
    noise = np.full((count, *residuals[0].shape), np.nan)
    signs = np.random.default_rng(1).choice([-1.0, 1.0], (count, len(residuals[0])))
    for part in disturbances(residuals, 0)[0]:
        noise[:, part.rows[:, None], part.outputs] = jax.jit(jax.vmap(part.drawn))(signs)
    return noise


def test_new_noise_keeps_the_colour_the_level_and_the_lag_between_outputs(rng):
    level = np.where(np.arange(4000) < 1000, 3.0, 1.0)
    first = lfilter([1], [1, -0.9], level * rng.normal(size=4000))
    second = 1e6 * (np.roll(first, 2) + level * rng.normal(size=4000))
    new = draws([np.column_stack([first, second])])
    loud, quiet = new[:, 100:1000, 0], new[:, 1100:, 0]
    assert [loud.var(), quiet.var()] == pytest.approx(np.array([9, 1]) / (1 - 0.81), rel=0.2)
    assert np.mean(quiet[:, 1:] * quiet[:, :-1]) / quiet.var() == pytest.approx(0.9, abs=0.02)
    assert np.var(new[:, 1102:, 1] / 1e6 - new[:, 1100:-2, 0]) == pytest.approx(1, rel=0.1)


def test_outputs_may_have_their_own_gaps_and_a_record_may_be_short_or_exact(rng):
    residuals = lfilter([1], [1, -0.7], rng.normal(size=(3000, 3)), axis=0) * [1, 1, 0]
    residuals[rng.random(3000) < 0.3, 0], residuals[1::2, 1] = np.nan, np.nan
    new = draws([residuals, residuals[:3]])
    np.testing.assert_array_equal(np.isnan(new[0]), np.isnan(residuals))
    np.testing.assert_allclose(np.nanvar(new, (0, 1)), [1 / 0.51, 1 / 0.51, 0], rtol=0.15)
    np.testing.assert_allclose(np.abs(draws([residuals[:5, :1]])[0]), np.abs(residuals[:5, :1]))


def test_residuals_that_drift_do_not_explode():
    drift = np.exp(np.arange(500) / 100)[:, None] + np.random.default_rng(0).normal(size=(500, 1))
    assert np.abs(draws([drift])).max() < 3 * drift.max()


def test_its_scatter_is_that_of_new_experiments():
    """The noise is coloured, and loud in only one of two experiments."""

    def experiments(key):
        noise = jax.random.normal(key, (2, len(X)))
        v = jax.vmap(lambda e: jax.numpy.convolve(e, 0.8 ** np.arange(40))[: len(X)])(noise)
        return [Data(U, X + 0.3 * v[0], dt=0.1), Data(U[:700], (X + 0.05 * v[1])[:700], dt=0.1)]

    def estimate(data):
        return jaxid.srivc(data, 1)

    real = jaxid.monte_carlo(lambda key: estimate(experiments(key)), KEY, 400)
    fit, refits = estimate(experiments(KEY)), bootstrap(estimate, experiments(KEY), KEY, 400)
    assert np.asarray(refits.converged).all()
    scatter = np.std(refits.params, 0)
    np.testing.assert_allclose(scatter, np.std(real.params, 0), rtol=0.2)
    np.testing.assert_array_less(np.abs(np.mean(refits.params, 0) - fit.params), 0.2 * scatter)


@pytest.mark.slow
def test_a_sinusoid_that_the_fit_knows_is_kept(rng):
    y = X + 2 * np.cos(2 * np.pi * np.arange(len(X)) / 73 + 1) + 0.1 * rng.normal(size=len(X))
    refits = bootstrap(lambda d: jaxid.srivc(d, 1, periods=[7.3]), Data(U, y, dt=0.1), KEY, 100)
    np.testing.assert_allclose(refits.amplitudes, 2, rtol=0.02)
    np.testing.assert_allclose(refits.phases, 1, atol=0.02)


@pytest.mark.slow
def test_it_takes_an_equation_with_a_few_irregular_samples(rng):
    t = np.sort(rng.uniform(0, 5, 14))
    data = Data(None, 3 * np.exp(-0.7 * t) + 0.05 * rng.normal(size=14), t=t)

    class Decay(jaxid.ODE):
        rate: float
        x0: jax.Array

        def vector_field(self, t, x, u):
            return -self.rate * x

    fit = jaxid.coe(data, init=Decay(rate=0.5, x0=jax.numpy.array([3.0])), initial="estimate")
    refits = bootstrap(lambda data: jaxid.coe(data, init=fit), data, KEY, 200)
    np.testing.assert_allclose(np.std(refits.params, 0), fit.stderr, rtol=0.6)


def test_it_says_what_it_cannot_resample(rng):
    y = X + 0.1 * rng.normal(size=len(X))
    data = Data(U, y, dt=0.1)
    fit = jaxid.srivc(data, 1)
    for estimate, given, words in [
        (fit, data, "must be a function"),
        (lambda _: fit.params, data, "must return a Fit"),
        (lambda _: fit, Data(U, y, dt=0.1, reference=U), "closed loop"),
        (lambda _: fit, jaxid.frequency_response(data), "record in time"),
    ]:
        with pytest.raises(DataError, match=words):
            bootstrap(estimate, given, KEY, 10)
    with pytest.raises(DataError, match="failed"), pytest.warns(jaxid.FitWarning):
        bootstrap(lambda d: jaxid.srivc(d, 1), Data(0 * U, y, dt=0.1), KEY, 10)


def test_a_loud_stretch_of_another_colour_does_not_change_the_variance(rng):
    slow, fast = (lfilter([1], [1, -pole], rng.normal(size=3000)) for pole in (0.99, -0.5))
    residuals = np.where(np.arange(3000) // 300 == 4, 15 * fast, slow)[:, None]
    assert draws([residuals]).var() == pytest.approx(residuals.var(), rel=0.3)
