"""What the caller leaves unsaid is settled from the data, and the intervals hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxid
from jaxid import Data
from jaxid.estimation.long_run import shocks_of
from jaxid.numerics.whiteness import is_plain_noise

U = np.repeat(np.random.default_rng(9).choice([-1.0, 1.0], 50), 20)
POLE = np.exp(-0.1)


def lag(u):
    """2 / (s + 1), sampled every 0.1."""
    return signal.lfilter([0, 2 * (1 - POLE)], [1, -POLE], u)


def coloured(rng, shape, pole):
    shocks = rng.normal(size=(*shape[:-1], shape[-1] + 300))
    return np.sqrt(1 - pole**2) * signal.lfilter([1], [1, -pole], shocks)[..., 300:]


def noise(seed, size):
    return size * np.random.default_rng(seed).normal(size=len(U))


class Lag(jaxid.LinearODE):
    b: float
    a: float
    sensors: int = 1

    def matrices(self):
        return [[-self.a]], [[self.b]], np.ones((self.sensors, 1))


@pytest.mark.parametrize(("length", "pole", "growth"), [(60, 0.6, 0), (400, 0.9, 0), (60, 0, 5)])
def test_a_straight_lines_intervals_cover_under_colour_and_a_changing_level(length, pole, growth):
    rows = np.vander(np.linspace(-1, 1, length), 2).T
    level, influence = np.exp(growth * rows[0] / 2), np.linalg.pinv(rows.T)
    noises = level * coloured(np.random.default_rng(0), (1000, length), pole)

    def stderr(v):
        errors = v - influence @ v @ rows
        variance = errors @ errors / (length - 2)
        found = shocks_of(errors, variance, influence, rows, np.ones(length, bool))
        return (found.influence**2).sum(1) ** 0.5

    covered = abs(noises @ influence.T) < 1.96 * jax.jit(jax.vmap(stderr))(noises)
    assert (covered.mean(0) > 0.91).all() and (covered.mean(0) < 0.98).all()


def test_plain_noise_is_told_from_noise_with_a_slow_part_or_a_changing_level():
    rng, x = np.random.default_rng(0), lag(U)
    white = rng.normal(size=(2000, len(U)))
    is_plain = jax.jit(jax.vmap(lambda v: is_plain_noise(v, jnp.array(x), jnp.ones(len(U), bool))))
    assert is_plain(white).mean() > 0.99
    slow, growing = 0.35 * coloured(rng, white.shape, 0.97), np.linspace(0.5, 1.5, len(U))
    for other in (white + slow, white * growing, white * (2 + x / 2)):
        assert is_plain(other).mean() < 0.03


@pytest.mark.parametrize(
    "name", ["srivc", *(pytest.param(name, marks=pytest.mark.slow) for name in ("rivc", "coe"))]
)
def test_a_running_plant_gets_an_offset_and_an_initial_state(name):
    data = Data(40 + U[310:], (60 + lag(U) + noise(0, 0.05))[310:], dt=0.1)
    fit = getattr(jaxid, name)(data, 1)
    assert fit.converged and "an offset and the initial state" in fit.notes[0]
    np.testing.assert_allclose([*fit.params[:2], fit.offset[0]], [2, 1, 60 - 80], rtol=0.03)


@pytest.mark.slow
def test_what_the_caller_states_is_done_and_what_the_record_cannot_tell_is_left_out():
    data = Data(np.ones(1000), 21 + lag(np.ones(1000)) + noise(0, 0.02), dt=0.1)
    assert jaxid.srivc(data, 1, initial="rest").param_names == ("b0", "a0", "offset[0]")
    np.testing.assert_allclose(jaxid.srivc(data, 1).params[:3], [2, 1, 21], rtol=0.03)


@pytest.mark.slow
def test_under_a_trace_the_status_names_what_could_not_be_settled():
    x = lag(U) + noise(0, 0.03)
    records = {
        "converged": lag(U) + 0.3 * coloured(np.random.default_rng(0), U.shape, 0.9),
        "not_at_rest": x + 0.1,
        "clipped": np.minimum(x, 1.2),
    }
    fits = jax.vmap(lambda y: jaxid.srivc(Data(U, y, dt=0.1), 1))(np.stack(list(records.values())))
    assert fits.status.name.tolist() == list(records)


def test_a_clipped_sensors_samples_are_left_out():
    fit = jaxid.srivc(Data(U, np.minimum(lag(U) + noise(0, 0.03), 1.2), dt=0.1), 1)
    assert "left out" in fit.warnings["clipped"]
    np.testing.assert_allclose(fit.params, [2, 1], rtol=0.02)


def test_too_low_an_order_is_not_taken_for_a_plant_in_motion():
    y = jaxid.TransferFunction([1], [1, 1.4, 1]).simulate(np.ones(1000), dt=0.1)[:, 0]
    assert len(jaxid.srivc(Data(np.ones(1000), y + noise(0, 0.001), dt=0.1), 1).params) == 2


def test_a_loop_that_was_not_declared_fails_only_if_its_noise_is_coloured():
    def fit(v):
        u = signal.lfilter([2, -2 * POLE], [1, 4 * (1 - POLE) - POLE], U - v)
        return jaxid.srivc(Data(u, lag(u) + v, dt=0.1), 1)

    assert fit(noise(0, 0.5)).converged
    with pytest.warns(jaxid.FitWarning, match="reference"):
        assert fit(0.5 * coloured(np.random.default_rng(0), U.shape, 0.9)).status == "feedback"


@pytest.mark.slow
def test_a_sigma_that_the_errors_contradict_is_warned_of():
    data = Data(U, lag(U) + noise(0, 0.1), dt=0.1)
    fits = [jaxid.coe(data, init=Lag(1.5, 0.8), sigma=sigma) for sigma in (0.02, 0.1, 0.5)]
    assert [fit.warnings.get("wrong_sigma", "")[21:28] for fit in fits] == [
        "larger ",
        "",
        "smaller",
    ]


@pytest.mark.slow
def test_a_profile_allows_for_colour_and_remembers_the_prior():
    data = Data(U, lag(U) + 0.2 * coloured(np.random.default_rng(0), U.shape, 0.9), dt=0.1)
    short = Data(U[:100], (lag(U) + noise(0, 0.3))[:100], dt=0.1)
    known = jaxid.coe(short, init=Lag(1.5, 0.8), penalty=lambda m: ((m.b - 2.1) / 0.02) ** 2)
    for fit, record in ((jaxid.srivc(data, 1), data), (known, short)):
        interval = np.array(jaxid.profile(fit, record, fit.param_names[0]).interval)
        np.testing.assert_allclose((interval - fit.params[0]) / fit.stderr[0], [-2, 2], atol=0.3)


@pytest.mark.slow
def test_hum_at_half_the_sampling_rate_has_its_amplitude():
    y = lag(U) + 0.5 * (-1) ** np.arange(1000) + noise(0, 0.1)
    fit = jaxid.srivc(Data(U, y, dt=0.1), 1, periods=[0.2])
    assert fit.converged and fit.amplitudes == pytest.approx(0.5, rel=0.03)


@pytest.mark.slow
def test_a_tracker_passes_over_a_bad_reading():
    y = lag(U) + noise(0, 0.1) - 999 * (np.arange(1000) == 800)
    track = jaxid.track(Data(U, y, dt=0.1), 1, method="srivc", forgetting=0.999)
    np.testing.assert_allclose(track.params[-1], [2, 1], rtol=0.05)


@pytest.mark.slow
def test_the_states_of_a_plant_without_process_noise_are_as_uncertain_as_its_parameters():
    data = Data(U, lag(U) + noise(0, 0.1), dt=0.1)
    fit = jaxid.pem(data, init=Lag(1.5, 0.8), fixed={"process_noise": 0.0})
    slopes = jax.jacfwd(lambda p: Lag(*p).simulate(U, dt=0.1)[:, 0])(fit.params[:2])
    expected = np.sqrt((slopes @ fit.cov[:2, :2] * slopes).sum(1))
    np.testing.assert_allclose(jaxid.estimate_states(fit, data).std[:, 0], expected, atol=1e-5)


@pytest.mark.slow
def test_sensors_that_share_their_noise_get_its_correlation():
    y = np.column_stack([lag(U) + noise(0, 0.2) + noise(k, 0.1) for k in (1, 2, 3)])
    fit = jaxid.pem(Data(U, y, dt=0.1), init=Lag(1.5, 0.8, 3))
    assert fit.converged and (abs(fit.params[:2] - np.array([2, 1])) < 3 * fit.stderr[:2]).all()
    np.testing.assert_allclose(fit.noise_correlation, 0.8 + 0.2 * np.eye(3), atol=0.03)


class NonlinearLag(jaxid.ODE):
    b: float
    a: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        return self.b * u - self.a * x


@pytest.mark.slow
def test_a_grey_box_gets_a_drift_or_under_a_trace_says_that_it_needs_one():
    drift = 0.4 * coloured(np.random.default_rng(1), U.shape, 0.99)
    data = Data(U, lag(U) + drift + noise(0, 0.1), dt=0.1)
    fit = jaxid.pem(data, init=Lag(1.5, 0.8))
    assert fit.converged and not fit.warnings and fit.param_names[-1] == "noise_decay[0]"
    right = np.array([2, 1, 0.4 * (2 * 0.1) ** 0.5, 0.1])
    assert (abs(fit.params - np.insert(right, 2, [0, 0.1])) < 3 * fit.stderr)[
        np.r_[0, 1, 3:6]
    ].all()
    states = jaxid.estimate_states(fit, data)
    assert np.mean(abs(states.mean[:, 0] - lag(U)) < 3 * states.std[:, 0]) > 0.9
    assert jaxid.compare(fit, data, horizon=2).residuals.std() < 0.16
    deviance = -2 * jaxid.log_likelihood(fit, data)(fit.params)
    assert deviance == pytest.approx(float(np.nanmin(fit.history)), abs=0.1)

    as_ode = jaxid.pem(data, init=NonlinearLag(1.5, 0.8, jnp.zeros(1)), solver=jaxid.FixedStep())
    np.testing.assert_allclose(as_ode.params[:2], fit.params[:2], rtol=1e-3)
    assert "coloured_innovations" in jaxid.pem(data, init=Lag(1.5, 0.8), disturbed=[0]).warnings
    traced = jax.jit(lambda data: jaxid.pem(data, init=Lag(1.5, 0.8)).status)(data)
    assert traced == "coloured_innovations"


@pytest.mark.slow
def test_a_tracker_tells_coloured_noise_from_a_plant_that_changes():
    def gains(y):
        track = jaxid.track(Data(U, y, dt=0.1), 1, method="srivc", forgetting="auto")
        return track.params[300:, 0], track.stderr[-1, 0]

    noises = 0.2 * coloured(np.random.default_rng(0), (20, len(U)), 0.9)
    paths, errors = map(np.array, zip(*(gains(lag(U) + v) for v in noises), strict=True))
    assert np.ptp(paths, axis=1).max() < 0.4
    assert errors.mean() == pytest.approx(paths[:, -1].std(), rel=0.5)
    assert gains(lag(U * np.linspace(1, 2, len(U))) + noises[0])[0][-1] == pytest.approx(
        4, rel=0.15
    )
