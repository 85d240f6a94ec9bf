import jax
import numpy as np
import pytest

import jaxid
from jaxid import Data, DataError, TransferFunction, identify
from jaxid.signals import add_noise, rbs

key = jax.random.key
U = np.asarray(rbs(key(0), 1000, 10))
LAG = TransferFunction([2], [1.5, 1], 0.83)


def record(u, y):
    return Data(u, y, dt=0.1, input_names=["valve"], output_names=["level"])


def test_it_finds_delay_operating_point_and_outliers():
    y = (
        add_noise(key(1), LAG.simulate(U - U[0], dt=0.1), 25).at[np.array([100, 555, 900])].add(30)
        + 70
    )
    fit = identify(record(U + 40, y))
    assert fit.param_names == ("b0", "a0", "delay", "offset[0]")
    assert (abs(fit.params[:3] - np.array([2 / 1.5, 1 / 1.5, 0.83])) < 4 * fit.stderr[:3]).all()
    assert all(
        text in str(fit)
        for text in (
            "1 pole, no zeros and a delay from valve",
            "rows 100, 555, 900",
            "settled",
            "BFR",
        )
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_coloured_noise_is_not_taken_for_dynamics(seed):
    y = add_noise(key(seed), LAG.simulate(U - U[0], dt=0.1), 12, colour=([1], [1, -0.95])) + 70
    fit = identify(record(U + 40, y))
    assert fit.param_names == ("b0", "a0", "delay", "offset[0]")
    np.testing.assert_allclose(fit.noise.den, [1, -0.95], atol=0.03)


def test_a_constant_input_is_a_step_from_zero():
    fit = identify(
        record(
            np.full(1000, 5.0), add_noise(key(2), LAG.simulate(np.full(1000, 5.0), dt=0.1), 30) + 20
        )
    )
    assert fit.model.dc_gain() == pytest.approx(2, rel=0.02)
    assert "step from zero to 5" in str(fit) and "fitted whole" in str(fit)


@pytest.mark.slow
def test_it_names_an_idle_input_and_finds_the_hold():
    u = np.asarray(jax.random.normal(key(3), (400,)))
    y = add_noise(key(4), TransferFunction([3], [1, 3]).simulate(u, dt=0.1, hold="foh"), 30)
    data = Data(np.c_[u, np.full(400, 7.0)], y, dt=0.1, input_names=["valve", "fan"])
    fit = identify(data, max_poles=2)
    np.testing.assert_allclose(fit.params, [3, 3], rtol=0.02)
    assert (
        fit.hold == "foh"
        and "Input fan never changes" in str(fit)
        and jaxid.compare(fit, data).bfr[0] > 96
    )


@pytest.mark.parametrize(
    ("u", "y", "cause"),
    [(0 * U, U, "ever changes"), (U, 0 * U, "'level' never changes"), (U[:6], U[:6], "Too few")],
)
def test_records_with_nothing_to_identify(u, y, cause):
    with pytest.raises(DataError, match=cause):
        identify(record(u, y))
