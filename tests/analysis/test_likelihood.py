"""`log_likelihood`, against SciPy's densities and the fits' own covariances."""

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxid
from jaxid import DataError, TransferFunction

pytestmark = pytest.mark.slow
U = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 50), 10)


def output(b, a):
    num, den, _ = signal.cont2discrete(([b], [1, a]), 0.1)
    return signal.lfilter(num.ravel(), den, U)


def test_white_noise_has_the_normal_density(rng):
    y = output(2, 1) + 0.1 * rng.normal(size=len(U))
    y[40:50] = np.nan
    data = jaxid.Data(U, y, dt=0.1)
    fit = jaxid.Fit.from_model(TransferFunction([2], [1, 1]), data, estimate_delay=True)
    function, errors = jaxid.log_likelihood(fit, data), (y - output(1.9, 1.1))[~np.isnan(y)]
    right = stats.norm(0, np.sqrt(np.mean(errors**2))).logpdf(errors).sum()
    assert function(np.array([1.9, 1.1, 0])) == pytest.approx(right)
    assert function(np.array([1.9, 1.1, -0.1])) == function(np.array([1, -1e3, 0])) == -np.inf
    with pytest.raises(DataError, match="must hold"):
        function(np.ones(2))


@pytest.mark.parametrize(
    ("estimate", "tolerance"),
    [
        (lambda data: jaxid.rivc(data, 1, noise=(1, 0), offset=True, initial="estimate"), 0.15),
        (lambda data: jaxid.srivc(data, 1), 0.4),  # Its errors allow for the colour.
        (lambda data: jaxid.pem(data, init=Lag(2.0, 1.0)), 0.25),
    ],
    ids=["rivc", "srivc", "pem"],
)
def test_its_curvature_gives_the_fits_standard_errors(rng, estimate, tolerance):
    noise = signal.lfilter([0.03], [1, -0.85], rng.normal(size=len(U)))
    data = jaxid.Data(U, output(2, 1) + noise + 0.02 * rng.normal(size=len(U)), dt=0.1)
    fit = estimate(data)
    gradient, steps = jax.jit(jax.grad(jaxid.log_likelihood(fit, data))), np.diag(0.1 * fit.stderr)
    hessian = [(gradient(fit.params + h) - gradient(fit.params - h)) / (2 * h.sum()) for h in steps]
    cov = np.linalg.inv(-np.array(hessian))
    np.testing.assert_allclose(np.sqrt(cov.diagonal()), fit.stderr, rtol=tolerance)
    assert (abs(cov @ gradient(fit.params)) < 5 * tolerance * fit.stderr).all()


class Lag(jaxid.LinearODE):
    gain: float
    rate: float

    def matrices(self):
        return -self.rate, self.gain, 1
