"""Derivatives by options and clocks. The contract test has those that all estimators share."""

import jax
import numpy as np
import pytest

import jaxid
from jaxid import Data, DataError, TransferFunction

PLANT, DT, K = TransferFunction([3], [1, 2.8, 4]), 0.05, np.arange(400)
U = np.asarray(jaxid.signals.rbs(jax.random.key(0), 400, 20))
Y = np.asarray(jaxid.signals.add_noise(jax.random.key(1), PLANT.simulate(U, dt=DT), 30))[:, 0]
JITTER = DT * (K + 0.3 * np.sin(K**2))
GAPS = np.where(K % 7 == 3, np.nan, Y)


def data(h, y=Y):
    return Data(U, y + h * np.sin(0.3 * K), dt=DT)


def of_noise(h):
    fit = jaxid.rivc(data(h), 2, noise=(1, 0))
    return fit.noise.den[1] + fit.stderr.sum()


def on_a_clock(h):
    return jaxid.srivc(Data(U, Y, t=JITTER + h * np.cos(K)), 2).params.sum()


CASES = {
    "a bound": lambda h: jaxid.srivc(data(0), 2, bounds={"a1": (3.2 + h, None)}).params.sum(),
    "forgetting": lambda h: jaxid.track(data(0), 2, horizon=15, forgetting=0.98 + h).params[-1, 0],
    "a noise model and the errors": of_noise,
    "sample times": on_a_clock,
    "moli across gaps": lambda h: jaxid.moli(data(h, GAPS), (2,), cutoff=3.0).model.dc_gain(),
    "pda's penalty": lambda h: jaxid.pda(data(0), 2, penalty=9 + 100 * h, tol=1e-8).params.sum(),
    "the errors of sagara": lambda h: jaxid.sagara(data(h), 2, horizon=15).stderr.sum(),
    "hammerstein_wiener": lambda h: jaxid.hammerstein_wiener(data(h), 2, sides="output").rt2[0],
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_grad_matches_central_differences(name):
    both = jax.jit(jax.value_and_grad(CASES[name]))
    expected = (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5
    assert expected != 0 and both(0.0)[1] == pytest.approx(float(expected), rel=1e-3)


def test_a_method_that_ends_at_no_optimum_says_so():
    with pytest.raises(DataError, match="no derivative"):
        jax.grad(lambda h: jaxid.pda(data(h), 2, method="bpdn").params.sum())(0.0)
