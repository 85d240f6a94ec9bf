import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxid
from experiments import scipy_srivc, systems
from experiments.systems import DT, S1
from jaxid import Data, DataError, FitWarning, TransferFunction, TransferMatrix, srivc
from jaxid.estimation import starts
from jaxid.signals import add_noise, rbs

key = jax.random.key
U = systems.garnier_inputs()
X = S1.simulate(U, dt=DT)
NOISY = Data(U, add_noise(key(0), X, 20), dt=DT)
PLANT, V = S1[0, 0], np.asarray(rbs(key(1), 4000, 20))
TRUE = np.array([-0.5, 1, 0.6, 1])


def test_it_reaches_scipys_least_squares_optimum_and_covariance():
    def errors(p):
        parts = [
            scipy_srivc.simulate(q[:2], np.r_[1, q[2:]], u, DT)
            for q, u in zip(p.reshape(2, 4), U.T, strict=True)
        ]
        return np.asarray(NOISY.y[:, 0]) - sum(parts)

    best = optimize.least_squares(
        errors, np.r_[TRUE, -3, 2, 4, 3], xtol=1e-12, ftol=1e-14, jac="3-point"
    )
    fit = srivc(NOISY, (2, 2), (1, 1))
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-6)
    cov = np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / (len(U) - 8)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-2, atol=1e-9)
    assert fit.aic == pytest.approx(len(U) * np.log(2 * best.cost / len(U)) + 16)
    assert fit.bic - fit.aic == pytest.approx(8 * (np.log(len(U)) - 2))
    assert fit.rt2[0] == pytest.approx(1 - best.fun.var() / NOISY.y.var())
    assert fit.yic == pytest.approx(
        np.log(1 - fit.rt2[0]) + np.log(np.mean(np.diag(cov) / best.x**2)), abs=0.01
    )
    assert "assuming white noise" in str(fit) and "natural frequency 1.00" in str(fit)
    np.testing.assert_allclose(
        srivc(NOISY, (2, 2), (1, 1), update="backfit").params, best.x, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("u", "name"),
    [
        (0 * U, "unexciting_input"),
        (np.c_[U[:, 0], -2 * U[:, 0]], "dependent_inputs"),
        (np.c_[np.sin(DT * np.arange(len(U))), U[:, 1]], "unexciting_input"),
    ],
)
def test_inputs_that_cannot_determine_the_model(u, name):
    with pytest.warns(FitWarning, match="cannot determine the model"):
        fit = srivc(Data(u, add_noise(key(0), S1.simulate(u, dt=DT), 40), dt=DT), (2, 2), (1, 1))
    assert fit.status == name and not fit.converged and np.isinf(fit.stderr).all()


@pytest.mark.slow
def test_a_cancelling_pair_is_undetermined_but_an_integrator_is_not():
    def fit(plant):
        return srivc(Data(V, add_noise(key(3), plant.simulate(V, dt=DT), snr), dt=DT), 2, 1)

    snr = 400
    with pytest.warns(FitWarning, match="cannot determine"):
        fit(TransferFunction([1], [1, 1]))
    for snr in (400, 60, 50):  # noqa: B007
        found = fit(TransferFunction([1, 2], [1, 1, 0]))
        np.testing.assert_allclose(found.params, [1, 2, 1, 0], atol=0.05)
        assert (found.model.poles().real < 0).all()


@pytest.mark.filterwarnings("ignore::jaxid.FitWarning")  # a fast pole may leave no trace
def test_random_systems_are_solved_without_tuning():
    for seed in range(5, 180, 6):  # the sixth-order ones, which are the hardest
        case = systems.random_case(seed)
        assert case.excess(srivc(case.data, case.poles, case.zeros).model) <= 1.01


@pytest.mark.slow
def test_everything_at_once_is_exact_without_noise():
    """MIMO, an absent channel, feed-through, known delays, two experiments with their own
    clocks and holds, missing outputs, a large operating point, an offset and initial states."""
    plant = TransferMatrix(
        [
            [TransferFunction([-0.5, 1], [1, 0.6, 1], 0.13), TransferFunction([1, 3], [1, 2])],
            [None, TransferFunction([2], [1, 0.5], 0.3)],
        ]
    )
    offset, records, rng = np.array([500.0, -7.0]), [], np.random.default_rng(0)
    for length, hold, jitter in ((500, "zoh", 0), (400, "foh", 0.03)):
        t, u = 0.1 * np.arange(length) + jitter * rng.random(length), U[::4][:length] * [1, 5]
        x0 = rng.standard_normal(4)
        y = (
            plant.simulate(u - u[0], t=t, hold=hold, x0=x0)
            + plant.dc_gain() @ (u[0] + 1000)
            + offset
        )
        records.append(
            Data(u + 1000, np.where(rng.random(y.shape) < 0.3, np.nan, y), t=t, hold=hold)
        )
    fit = srivc(
        records,
        [[2, 1], [None, 1]],
        [[1, 1], [0, 0]],
        delay=[[0.13, 0], [0, 0.3]],
        offset=True,
        initial="estimate",
    )
    np.testing.assert_allclose(fit.params[:11], [*TRUE, 1, 3, 2, 2, 0.5, *offset], rtol=1e-5)
    assert fit.param_names[8:12] == ("a0[1,1]", "offset[0]", "offset[1]", "x0[0,0]")
    assert fit.model[1, 0].dc_gain() == 0 and fit.model[1, 1].delay == 0.3
    np.testing.assert_allclose(jaxid.compare(fit, records[1]).bfr, 100, atol=1e-4)


@pytest.mark.slow
def test_estimated_states_are_those_of_simulate_with_a_common_denominator():
    plant = TransferMatrix([[PLANT, TransferFunction([2], [1, 0.6, 1])]])
    y = plant.simulate(U + 3, dt=DT, x0=[2, -1, 0, 0]) + 4
    fit = srivc(
        Data(U + 3, y, dt=DT), 2, (1, 0), common_denominator=True, offset=True, initial="estimate"
    )
    np.testing.assert_allclose(fit.params, [*TRUE, 2, 0.6, 1, 4, 2, -1], rtol=1e-6)


def test_a_settled_start():
    y = PLANT.simulate(V - V[0], dt=DT) + V[0] + 5
    np.testing.assert_allclose(
        srivc(Data(V + 5, y, dt=DT), 2, 1, initial="settled").params, TRUE, rtol=1e-6
    )


@pytest.mark.slow
def test_covariance_across_outputs_with_shared_coloured_noise():
    x = jnp.tile(TransferFunction([1], [1, 1]).simulate(V[:1500], dt=DT), 2)

    def trial(key):
        own, shared = (
            add_noise(k, x, 20, colour=([1], [1, -0.8])) - x for k in jax.random.split(key)
        )
        return srivc(Data(V[:1500], x + own + 2 * shared[:, :1], dt=DT), 1)

    fits = jaxid.monte_carlo(trial, key(0), 400)
    assert fits.robust.all() and "robust to coloured noise" in str(fits[0])
    np.testing.assert_allclose(fits.cov.mean(0), np.cov(fits.params.T), rtol=0.25)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.slow
def test_robust_losses_withstand_huge_outliers_with_honest_errors(loss):
    x = PLANT.simulate(V[:1000], dt=DT)

    def trial(key):
        return srivc(
            Data(V[:1000], add_noise(key, x, 30).at[5::50].add(1e3), dt=DT), 2, 1, loss=loss
        )

    summary = jaxid.summarize(jaxid.monte_carlo(trial, key(0), 100), PLANT)
    assert summary.failures == 0 and (summary.nmse < 1e-4).all()
    np.testing.assert_allclose(summary.stderr, summary.std, rtol=0.25)


@pytest.mark.slow
def test_the_gradient_by_the_data_matches_finite_differences():
    u, y = V[:400], add_noise(key(0), PLANT.simulate(V[:400], dt=DT), 15)[:, 0]
    nudge = 1e-4 * np.random.default_rng(0).standard_normal((2, 400))

    def measure(both):
        fit = srivc(Data(*both, dt=DT), 2, 1, tol=1e-10, covariance="white")
        return fit.params[2] + fit.stderr[0] + fit.rt2[0]

    both, f = np.stack([u, y]), jax.jit(jax.value_and_grad(measure))
    assert (f(both)[1] * nudge).sum() == pytest.approx(
        float(f(both + nudge)[0] - f(both - nudge)[0]) / 2, rel=1e-5
    )


def test_two_fractional_delays_need_no_first_guess():
    plant = TransferMatrix(
        [[TransferFunction([-0.5, 1], [1, 0.6, 1], 0.615), TransferFunction([2], [1, 3], 7.23)]]
    )
    u = np.c_[V[:2000], V[2000:]]
    data = Data(u, plant.simulate(u, dt=DT), dt=DT)
    fit = srivc(data, (2, 1), (1, 0), delay="estimate", max_delay=20.0)
    np.testing.assert_allclose(fit.params, [*TRUE, 0.615, 2, 3, 7.23], rtol=1e-6)
    with pytest.warns(FitWarning, match="upper bound"):
        assert (
            srivc(data, (2, 1), (1, 0), delay="estimate", max_delay=7.0).status == "delay_at_bound"
        )


@pytest.mark.slow
def test_one_clear_optimum_ends_a_delay_search_and_a_spare_zero_does_not(monkeypatch):
    def counted(*arguments, descend=starts.descend_with_history):
        jax.debug.callback(lambda skipped: descents.append(not skipped), arguments[-1])
        return descend(*arguments)

    def search(plant):
        data = Data(V[:777], add_noise(key(0), plant.simulate(V[:777], dt=DT), 20), dt=DT)
        descents.clear()
        fit = jax.block_until_ready(estimate(data))
        jax.effects_barrier()
        return abs(fit.model.delay - plant.delay) < 4 * fit.stderr[-1], sum(descents)

    descents, estimate = [], jax.jit(lambda data: srivc(data, 2, 1, delay="estimate"))
    monkeypatch.setattr(starts, "descend_with_history", counted)
    assert search(TransferFunction([2, 3], [1, 1, 4], 0.42)) == (True, 1)
    assert search(TransferFunction([3], [1, 1, 4], 0.42))[1] >= 4


@pytest.mark.slow
def test_delays_on_whole_samples_and_at_zero_converge():
    def trial(key, delay):
        x = TransferFunction([2], [1, 3], delay).simulate(V[:800], dt=DT)
        return srivc(Data(V[:800], add_noise(key, x, 15), dt=DT), 1, delay="estimate")

    for (delay,), fits in jaxid.monte_carlo(
        trial, key(0), 20, grid={"delay": np.array([0, 0.5])}
    ).items():
        assert (
            fits.converged.all() and (abs(fits.params[:, 2] - delay) < 4 * fits.stderr[:, 2]).all()
        )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"zeros": 3}, "more zeros"),
        ({"poles": 21}, "limit of 20"),
        ({"poles": 1.5}, "whole number"),
        ({"poles": (1, 2, 3)}, "one for each of the 2 inputs"),
        ({"poles": (None, None)}, "no channel"),
        ({"data": NOISY[:7]}, "Too few samples"),
        ({"data": Data(U, np.nan * X, dt=DT)}, "'y1' has no samples"),
        ({"data": [NOISY, NOISY.select(inputs=0)]}, "Experiment 1"),
        ({"delay": -1}, "negative"),
        ({"delay": "estimate", "max_delay": 1e3}, "max_delay is 1000, beyond the record"),
        ({"poles": (1, 2), "common_denominator": True}, "same number of poles"),
        ({"init": S1, "poles": 3}, "same orders"),
        ({"initial": "zero"}, "initial must be"),
    ],
)
def test_bad_arguments_name_their_cause(changes, cause):
    with pytest.raises(DataError, match=cause):
        srivc(**{"data": NOISY, "poles": 2} | changes)


@pytest.mark.slow
def test_the_winding_plant(measured):
    estimation, validation = systems.winding(measured("contsid_winding.mat"))
    fit = srivc(estimation, systems.WINDING_POLES, systems.WINDING_ZEROS)
    np.testing.assert_allclose(fit.params, systems.WINDING_REFERENCE, rtol=0.01)
    np.testing.assert_allclose(jaxid.compare(fit, validation).bfr, [80.2, 65.0, 89.6], atol=0.2)


def test_white_errors_look_like_noise_however_the_record_is_padded():
    from jaxid.estimation.transfer.programs import outputs_of
    from jaxid.estimation.transfer.request import Form, Request
    from jaxid.methods.refined_iv.leftovers import looks_like_noise

    rng = np.random.default_rng(0)
    request = Request.read([jaxid.Data(*rng.normal(size=(2, 1040)), dt=1)], Form(1))
    errors = np.pad(rng.normal(size=(400, 1040)), ((0, 0), (0, 496)))

    @jax.jit
    def passing(request, errors):
        problem = outputs_of(request, request.layout)[0].scaled().problem(0)
        return jax.vmap(lambda own: looks_like_noise(problem, own))(errors).mean()

    assert passing(request, errors) > 0.95
