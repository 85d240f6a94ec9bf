import jax
import numpy as np
import pytest

import jaxid
from experiments.systems import AHMED
from jaxid import Data, TransferFunction
from jaxid.methods.delay import delay_iv, iterative_prediction

U = np.asarray(jaxid.signals.rbs(jax.random.key(1), 2000, 50))


@pytest.mark.parametrize("zero", [-4.0, 4.0], ids=["non-minimum-phase", "minimum-phase"])
def test_the_delay_is_found_from_a_poor_guess(zero):
    plant = TransferFunction([zero, 1], AHMED.den, 0.615)
    fit = jaxid.delay_iv(Data(U, plant.simulate(U, dt=0.03), dt=0.03), 2, 1, delay=0.3)
    np.testing.assert_allclose(fit.params, [zero / 9, 1 / 9, 2.4 / 9, 1 / 9, 0.615], rtol=1e-4)


def test_a_true_delay_of_zero_does_not_make_it_cycle():
    x = np.asarray(TransferFunction([-1, 1], AHMED.den).simulate(U, dt=0.03))[:, 0]
    steps = []
    for seed in range(40, 60):
        y = x + 0.3 * x.std() * np.random.default_rng(seed).normal(size=len(x))
        fit = jaxid.delay_iv(Data(U, y, dt=0.03), 2, 1, delay=0.3)
        assert fit.converged and fit.model.delay < 4 * fit.stderr[-1]
        steps.append(int(fit.steps))
    assert np.median(steps) <= 10  # Halved steps would take about twenty.


@pytest.mark.slow
def test_iterative_prediction_with_two_thirds_missing():
    y = np.where(np.arange(2000)[:, None] % 3, np.nan, AHMED.simulate(U, dt=0.03))
    fit = jaxid.iterative_prediction(Data(U, y, dt=0.03), 2, 1, delay=0.5)
    assert fit.steps > 2 and fit.model.delay == pytest.approx(0.615, abs=1e-3)


def test_laguerre_finds_its_pole():
    plant = TransferFunction([1, -2, 3], np.poly([-0.7] * 3))
    fit = jaxid.laguerre(Data(U, plant.simulate(U, dt=0.03), dt=0.03), 3)
    assert fit.pole == pytest.approx(0.7, rel=2e-3)
    np.testing.assert_allclose(fit.model.num, plant.num, rtol=0.01)


@pytest.mark.parametrize("pole", [0.4, 0.7, 1.9])
def test_laguerres_pole_is_the_nearest_point_of_the_finest_grid(pole):
    """The weights depend strongly on the pole, so another grid would change users' results."""
    plant = TransferFunction([1], [1, pole])
    fit = jaxid.laguerre(Data(U, plant.simulate(U, dt=0.03), dt=0.03), 1)
    low, high = np.log([1 / len(U), 2])
    for _ in range(4):
        grid, step = np.linspace(low, high, 16, retstep=True)
        best = grid[np.argmin(abs(grid - np.log(0.03 * pole)))]
        low, high = best - step, best + step
    assert 0.03 * fit.pole == pytest.approx(np.exp(best), rel=1e-9)


@pytest.mark.parametrize(
    ("u", "delay", "cause"), [(np.c_[U, U], None, "one input"), (U, -1.0, "negative")]
)
def test_bad_arguments(u, delay, cause):
    with pytest.raises(jaxid.DataError, match=cause):
        jaxid.delay_iv(Data(u, U, dt=0.03), 2, delay=delay)


def test_two_methods_with_the_same_settings_are_not_taken_for_one():
    kinds = delay_iv.DelayIV, iterative_prediction._IterativePrediction
    name = jax.jit(lambda method: len(method.name))
    assert [name(kind(None, None, None, None)) for kind in kinds] == [8, 20]
