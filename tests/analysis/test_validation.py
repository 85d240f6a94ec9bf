import jax
import numpy as np
import pytest

import jaxid
from experiments.systems import DT, S1
from jaxid import Data, TransferFunction, compare
from jaxid.signals import add_noise, rbs

key = jax.random.key
PLANT, U = TransferFunction([-0.5, 1], [1, 0.6, 1], 0.33), np.asarray(rbs(key(1), 1000, 10))
X = np.asarray(PLANT.simulate(U, dt=DT))


def test_scores_follow_their_definitions_across_gaps():
    y = X + 0.1 * np.sin(np.arange(1000))[:, None] + 0.05
    y[::3] = np.nan
    result = compare(PLANT, Data(U, y, dt=DT), initial="rest")
    assert result.bfr[0] == pytest.approx(
        100 * (1 - np.sqrt(np.nanmean((y - X) ** 2) / np.nanvar(y)))
    )
    assert result.rt2[0] == pytest.approx(1 - np.nanvar(y - X) / np.nanvar(y))
    np.testing.assert_allclose(result.residuals, y - X, atol=1e-12)


def test_a_record_cut_from_the_middle_needs_its_state_estimated():
    cut = next(k for k in range(400, 900) if np.ptp(U[k - 8 : k + 1]) == 0)
    tail = Data(U, X, dt=DT)[cut:]
    assert (
        compare(PLANT, tail).bfr[0] == pytest.approx(100)
        and compare(PLANT, tail, initial="rest").bfr[0] < 99
    )


@pytest.mark.slow
def test_residual_tests_keep_their_level_and_find_faults():
    def trial(key):
        white, coloured = (
            Data(U, add_noise(key, X, 15, colour=c), dt=DT) for c in (None, ([1], [1, -0.9]))
        )
        cases = (PLANT, white), (PLANT, coloured), (TransferFunction([1], [1, 0.6, 1], 0.33), white)
        results = [compare(*case, initial="rest") for case in cases]
        return [(r.whiteness().passed[0], r.input_correlation().passed[0, 0]) for r in results]

    right, coloured, wrong = np.mean(jaxid.monte_carlo(trial, key(0), 300), axis=-1)
    assert right.min() > 0.96 and coloured[0] == 0 and coloured[1] > 0.95 and wrong.max() < 0.1


def test_a_model_of_other_channels_is_refused():
    with pytest.raises(jaxid.DataError, match="2 inputs, but the data has 1 and 1"):
        compare(S1, Data(U, X, dt=DT))


def test_the_cramer_rao_bound_of_a_first_order_step():
    t = 0.1 * np.arange(100)
    by_b = (1 - np.exp(-2 * t)) / 2
    jacobian = np.c_[by_b, 3 * (t * np.exp(-2 * t) - by_b) / 2]
    bound = jaxid.cramer_rao(TransferFunction([3], [1, 2]), np.ones(100), dt=0.1, noise_std=0.5)
    np.testing.assert_allclose(bound, 0.25 * np.linalg.inv(jacobian.T @ jacobian), rtol=1e-9)
    assert np.isinf(
        np.diag(jaxid.cramer_rao(TransferFunction([3], [1, 2]), np.zeros(100), dt=0.1))
    ).all()


@pytest.mark.slow
def test_a_designed_input_beats_every_prbs():
    def badness(u):
        return np.linalg.slogdet(jaxid.cramer_rao(S1[0, 0], u, dt=0.2))[1]

    designed = jaxid.design_input(S1[0, 0], 250, dt=0.2, amplitude=2.0, steps=80)
    assert designed.shape == (250, 1) and abs(designed).max() <= 2
    assert badness(designed) < min(
        badness(2 * jaxid.signals.prbs(5, c, 250)[:, None]) for c in (2, 4, 8, 16)
    )


def test_a_delayed_step_at_the_first_sample():
    step = Data(np.ones(1000), PLANT.simulate(np.ones(1000), dt=DT), dt=DT)
    assert compare(PLANT, step).bfr[0] == pytest.approx(100)


class Vessel(jaxid.ODE):
    """A state of the size of a pressure in pascals."""

    x0: tuple = (1e5,)

    def vector_field(self, t, x, u):
        return 1e5 * u[0] - x**2 / 1e5


@pytest.mark.slow
def test_an_odes_state_is_found_in_any_units():
    u = 4 + U[:60]
    y = Vessel().simulate(u, dt=DT, x0=[1e5 * np.sqrt(u[0])])
    for initial in ("estimate", "settled"):
        assert compare(Vessel(), Data(u, y, dt=DT), initial=initial).bfr[0] > 99.99
    assert np.isnan(compare(Vessel((0.0,)), Data(u, y, dt=DT), initial="settled").bfr[0])


def test_an_ode_that_reads_a_missing_input_is_refused():
    class Mixer(Vessel):
        def vector_field(self, t, x, u):
            return u[1] - x

    with pytest.raises(jaxid.DataError, match="more than the 1 inputs"):
        compare(Mixer(), Data(U, X, dt=DT))
