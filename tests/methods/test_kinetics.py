"""Many starts, measurement noise, doses, separate parameters and profiles, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxid
from jaxid import Data, DataError, coe


class Decay(jaxid.LinearODE):
    rate: float
    x0: jax.Array

    def matrices(self):
        return [[-self.rate]], jnp.zeros((1, 0)), [1]


class DecayByHand(jaxid.ODE):
    rate: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        return -self.rate * x


class Spring(jaxid.LinearODE):
    speed: float
    x0: jax.Array

    def matrices(self):
        return [[0, self.speed], [-self.speed, 0]], jnp.zeros((2, 0)), [1, 0]


class Line(jaxid.Model):
    slope: float
    level: float

    def simulate(self, u, **_):
        return self.slope * u + self.level


T = np.linspace(1, 6, 21)
GUESS = Decay(0.7, jnp.array([8.0]))


def dosed(rate, rng, noise=0.0):
    y = 8 * np.exp(-rate * T) + 5 * np.exp(-rate * (T - 3)) * (T >= 3)
    return Data(None, y + noise * rng.normal(size=21), t=T, start_time=0, doses=[(3, 0, 5)])


@pytest.mark.parametrize("kind", [Decay, pytest.param(DecayByHand, marks=pytest.mark.slow)])
def test_a_start_time_and_a_dose_before_a_sample_survive_a_split(kind, rng):
    data, model = dosed(0.4, rng), kind(0.4, jnp.array([8.0]))
    first, second = data.split(0.3)
    assert first.doses is None and first.start_time == 0 and second.start_time is None
    for part, initial in (data, "rest"), (second, "estimate"):
        np.testing.assert_allclose(
            jaxid.compare(model, part, initial=initial).residuals, 0, atol=1e-7
        )


@pytest.mark.slow
def test_separate_rates_are_those_of_separate_fits_and_are_saved(rng, tmp_path):
    records = [dosed(rate, rng, 0.05) for rate in (0.3, 0.6, 0.9)]
    fit = coe(records, init=GUESS, separate="rate", sigma=0.05)
    assert fit.param_names == ("rate[0]", "rate[1]", "rate[2]")
    for record, model, error in zip(records, fit.models, fit.stderr, strict=True):
        (rate,), cov = optimize.curve_fit(
            lambda _, rate: dosed(rate, rng).y[:, 0], T, record.y[:, 0], 1, np.full(21, 0.05), True
        )
        np.testing.assert_allclose([model.rate, error], [rate, cov[0, 0] ** 0.5], rtol=1e-4)
    jaxid.save(fit, tmp_path / "fit.json")
    loaded = jaxid.load(tmp_path / "fit.json", GUESS)
    table = jaxid.compare(loaded, records, initial="rest")
    assert min(own.bfr[0] for own in table) > 95 and len(str(table).splitlines()) == 5
    np.testing.assert_allclose(coe(records, init=loaded).cov, fit.cov, rtol=1e-4, atol=1e-12)
    assert jaxid.plot.prediction(fit, records).shape == (3,)
    with pytest.raises(DataError, match="each of 3 experiments"):
        jaxid.compare(fit, records[0])


@pytest.mark.slow
@pytest.mark.parametrize("sigma", ["proportional", "combined"])
def test_noise_that_grows_has_scipys_maximum_of_the_likelihood(sigma, rng):
    t, floor = 0.02 * np.arange(300), 0.05 * (sigma == "combined")
    clean = 10 * np.exp(-t)
    y = clean + np.hypot(floor, 0.1 * clean) * rng.normal(size=300)

    def deviance(p):
        mean = p[1] * np.exp(-p[0] * t)
        return -2 * stats.norm.logpdf(y, mean, np.hypot(p[3] * bool(floor), p[2] * mean)).sum()

    best = optimize.minimize(deviance, [1, 10, 0.1, 0.05], method="Nelder-Mead", tol=1e-9)
    fit = coe(Data(None, y, t=t), init=GUESS, initial="estimate", sigma=sigma)
    np.testing.assert_allclose([*fit.params, *fit.proportional_noise], best.x[:3], rtol=1e-4)
    np.testing.assert_allclose(np.nanmin(fit.history), best.fun, rtol=1e-7)


@pytest.mark.slow
def test_many_starts_find_a_frequency_that_one_start_owns_up_to_missing(rng):
    data = Data(None, np.cos(3 * (T - 1)) + 0.05 * rng.normal(size=21), t=T)
    options = {"init": Spring(8.0, jnp.array([1.0, 0])), "bounds": {"speed": (0.5, 10)}}
    assert "local_minimum" in coe(data, **options).warnings
    fit = coe(data, **options, starts=30)
    assert fit.model.speed == pytest.approx(3, rel=0.01) and not fit.warnings
    assert fit.starts[0] > 10 * fit.starts.min() and jaxid.plot.starts(fit).lines
    traced = jax.jit(lambda y: coe(Data(None, y, t=T), **options, starts=30).starts)(data.y)
    np.testing.assert_allclose(traced, fit.starts, rtol=1e-6)


@pytest.mark.slow
def test_the_profile_of_a_line_is_students_interval(rng):
    y = 2 * T + 1 + rng.normal(size=21)
    data, line = Data(T, y, dt=1), stats.linregress(T, y)
    found = jaxid.profile(coe(data, init=Line(1.0, 0.5)), data, "slope")
    np.testing.assert_allclose(
        found.interval, stats.t.interval(0.95, 19, line.slope, line.stderr), rtol=1e-3
    )
    assert found.bounded == (True, True) and jaxid.plot.profile(found).lines


@pytest.mark.slow
def test_a_rate_that_is_too_fast_to_see_has_no_upper_end(rng):
    data = Data(None, 8 * np.exp(-4.5 * T) + 0.1 * rng.normal(size=21), t=T, start_time=0)
    with jaxid.fit.result.quietly():
        found = jaxid.profile(coe(data, init=GUESS, positive="rate"), data, "rate")
    assert found.bounded == (True, False) and found.interval[1] == np.inf and "above" in str(found)


@pytest.mark.slow
def test_a_prior_holds_for_the_estimated_state(rng):
    data = Data(None, 10 * np.exp(-0.4 * (T - 1)) + 0.5 * rng.normal(size=21), t=T)
    fit = coe(data, init=GUESS, initial="estimate", penalty=lambda m: ((m.x0[0] - 9) / 1e-3) ** 2)
    assert abs(fit.params[1] - 9) < 1e-4 and fit.stderr[1] == pytest.approx(1e-3, rel=0.1)


def test_what_cannot_be_used_is_refused(rng):
    data, driven = dosed(0.4, rng), Data(T, T, t=T, start_time=0)
    for call, cause in [
        (lambda: Data(None, T, t=T, start_time=2), "before the first sample"),
        (lambda: Data(None, T, t=T, doses=[(0, 0, 1)]), "earlier start_time"),
        (lambda: Data(None, T, t=T, doses=[(2, 0.5, 1)]), "counted from 0"),
        (lambda: coe(Data(None, T, t=T, doses=[(2, 1, 1)]), init=GUESS), "it has 1"),
        (lambda: jaxid.srivc(driven, 1), "start_time or doses"),
        (lambda: coe(driven, init=jaxid.TransferFunction([1], [1, 1])), "start_time or doses"),
        (lambda: coe(data, init=GUESS, separate="x0"), 'initial="estimate"'),
        (lambda: coe(data, init=GUESS, sigma=[1, 2]), "sigma has shape"),
        (lambda: coe(data, init=GUESS, sigma=0.0), "positive"),
        (lambda: coe(data, init=GUESS, sigma="common", loss="huber"), "robust loss"),
        (lambda: coe(data, init=GUESS, starts=0), "starts"),
    ]:
        with pytest.raises(DataError, match=cause):
            call()


@pytest.mark.slow
def test_a_positive_rate_that_has_fallen_to_its_bound_returns():
    class Enzyme(jaxid.ODE):
        k: jax.Array
        x0: jax.Array

        def vector_field(self, t, x, u):
            rate = self.k[0] * x[0] / (self.k[1] + x[0])
            return jnp.array([-rate, rate - self.k[2] * x[1]])

    truth, t = Enzyme(jnp.array([2.0, 5, 0.3]), jnp.array([20.0, 0])), np.arange(16.0)
    data = Data(None, truth.simulate(None, t=t), t=t)
    fit = coe(data, init=Enzyme(jnp.array([0.02, 0.05, 30]), truth.x0), positive="k", starts=1)
    np.testing.assert_allclose(fit.params, truth.k, rtol=1e-5)


@pytest.mark.slow
def test_pem_takes_doses_starts_and_separate_rates_and_has_a_profile(rng):
    """Without process noise it is least squares."""
    records = [dosed(rate, rng, 0.05) for rate in (0.3, 0.6)]
    options = {"init": GUESS, "separate": "rate", "positive": "rate"}
    fit, plain = jaxid.pem(records, disturbed=[], starts=3, **options), coe(records, **options)
    np.testing.assert_allclose(fit.separate, plain.separate, rtol=1e-5)
    low, high = jaxid.profile(fit, records, "rate[1]").interval
    assert fit.agreeing_starts == 3 and high - low == pytest.approx(
        4 * float(fit.stderr[1]), rel=0.1
    )
