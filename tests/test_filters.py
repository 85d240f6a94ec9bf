import jax
import numpy as np
import pytest
from scipy import signal

import jaxid
from jaxid import Data, DataError, TransferFunction, filters

RNG, DT = np.random.default_rng(0), 0.1
X, DEN = RNG.normal(size=120), [2.0, 3.0, 5.0]
ROWS = np.cumsum(np.r_[0, RNG.integers(1, 9, 119)])  # an irregular clock, on a grid of DT / 4


def by_scipy(num, den, x, dt, hold):
    return signal.lsim((num, den), x, dt * np.arange(len(x)), interp=hold == "foh")[1]


def on_the_grid(hold, rows=ROWS):
    grid = np.arange(rows[-1] + 1)
    return (
        np.interp(grid, rows, X) if hold == "foh" else X[np.searchsorted(rows, grid, "right") - 1]
    )


@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_svf_matches_scipy_on_any_clock(hold):
    even, uneven = (filters.svf(X, DEN, hold=hold, **c) for c in ({"dt": DT}, {"t": ROWS * DT / 4}))
    for k, num in enumerate(([1, 0, 0], [1, 0], [1])):
        np.testing.assert_allclose(even[:, k], by_scipy(num, DEN, X, DT, hold), atol=1e-10)
        expected = by_scipy(num, DEN, on_the_grid(hold), DT / 4, hold)[ROWS]
        np.testing.assert_allclose(uneven[:, k], expected, atol=1e-10)


def test_poisson_moments_and_a_prefilter_on_several_signals():
    both = np.c_[X, X[::-1]]
    moments = filters.poisson_moments(both, 1, 2.0, dt=DT)
    assert moments.shape == (120, 2, 2)
    np.testing.assert_allclose(
        moments[:, 0, 1], by_scipy([1, 0], [1, 4, 4], X[::-1], DT, "zoh"), atol=1e-10
    )
    filtered = filters.prefilter(both, TransferFunction([1, 2], DEN), dt=DT)
    np.testing.assert_allclose(filtered[:, 0], by_scipy([1, 2], DEN, X, DT, "zoh"), atol=1e-10)


@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_integrals_are_differences_of_integrals_on_any_clock(hold):
    def expected(x, dt, lag):
        rows = [x, *(by_scipy([1], np.eye(k + 1)[0], x, dt, hold) for k in (1, 2))]
        return np.transpose([r - 2 * np.roll(r, lag) + np.roll(r, 2 * lag) for r in rows])

    found = filters.integrals(X, 2, 5, dt=DT, hold=hold)
    np.testing.assert_allclose(found[11:], expected(X, DT, 5)[11:], atol=1e-9)
    rows = np.r_[ROWS[:-1], 5 * 119]  # so that the mean interval is on the grid
    x = on_the_grid(hold, rows)
    found = filters.integrals(X, 2, 3, t=rows * DT / 4, hold=hold)
    np.testing.assert_allclose(
        found[rows > 30], expected(x, DT / 4, 15)[rows[rows > 30]], atol=1e-9
    )


@pytest.mark.slow
def test_sensitivities_match_differences_and_give_the_fits_covariance():
    def plant(p):
        return TransferFunction(p[:1], [1, *p[1:3]], p[3])

    p, u = np.array([3, 2.8, 4, 0.23]), np.repeat(X, 3)
    data = Data(u, plant(p).simulate(u, dt=DT)[:, 0] + 0.02 * RNG.normal(size=360) + 1, dt=DT)
    slopes = [
        (plant(p + h).simulate(u, dt=DT) - plant(p - h).simulate(u, dt=DT)) / 2e-6
        for h in 1e-6 * np.eye(4)
    ]
    found = filters.sensitivities(plant(p), data, estimate_delay=True)
    np.testing.assert_allclose(found, np.stack(slopes, -1), atol=1e-7)
    fit = jaxid.srivc(data, 2, delay=0.23, offset=True, initial="estimate", covariance="white")
    z = filters.sensitivities(fit, data)[:, 0]
    ratio = fit.stderr / np.sqrt(np.diag(np.linalg.inv(z.T @ z)))
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-4)


def test_a_filter_is_differentiable_in_its_cutoff():
    def energy(cutoff):
        return (filters.poisson_moments(X, 2, cutoff, dt=DT) ** 2).sum()

    assert jax.grad(energy)(2.0) == pytest.approx(
        float(energy(2.00001) - energy(1.99999)) / 2e-5, rel=1e-6
    )


def test_bad_input_is_refused():
    for call, cause in [
        (lambda: filters.svf(X, [2.0], dt=DT), "pole"),
        (lambda: filters.svf(X * np.nan, DEN, dt=DT), "NaN at row 0"),
        (lambda: filters.svf(X, DEN), "dt"),
        (lambda: filters.prefilter(X, DEN, dt=DT), "TransferFunction"),
    ]:
        with pytest.raises(DataError, match=cause):
            call()
