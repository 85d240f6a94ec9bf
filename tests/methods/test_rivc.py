import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid
from experiments.systems import DT, S1

U = jaxid.signals.rbs(jax.random.key(1), 1500, 10)
X = S1[0, 0].simulate(U, dt=DT)


def test_it_recovers_the_noise_and_beats_srivc_across_missing_samples():
    def trial(key):
        y = jaxid.signals.add_noise(key, X, 10, colour=([1, 0.5], [1, -0.95])).at[::7].set(jnp.nan)
        data = jaxid.Data(U, y, dt=DT)
        fit = jaxid.rivc(data, 2, 1, noise=(1, 1))
        return (
            fit,
            jaxid.srivc(data, 2, 1),
            jaxid.compare(fit, data, initial="rest").whiteness().passed,
        )

    refined, simple, white = jaxid.monte_carlo(trial, jax.random.key(0), 40)
    better, worse = (jaxid.summarize(fits, S1[0, 0]) for fits in (refined, simple))
    assert better.failures == 0 and better.nmse.sum() < worse.nmse.sum() and white.mean() > 0.85
    assert better.coverage.mean() > 0.87 and worse.coverage.mean() > 0.85
    np.testing.assert_allclose(refined.noise.den.mean(0), [1, -0.95], atol=0.01)
    np.testing.assert_allclose(refined.noise.num.mean(0), [1, 0.5], atol=0.02)
    np.testing.assert_allclose(
        refined.noise.num_stderr[:, 1].mean(), refined.noise.num[:, 1].std(), rtol=0.35
    )
    assert "q^-1" in str(refined[0])


@pytest.mark.slow
def test_a_noise_model_whose_roots_cancel_takes_few_steps():
    records = [jaxid.signals.add_noise(jax.random.key(k), X, 20) for k in range(30)]
    fits = [jaxid.rivc(jaxid.Data(U, y, dt=DT), 2, 1) for y in records]
    assert all(fit.converged for fit in fits) and np.mean([fit.steps for fit in fits]) < 21


def test_it_refuses_irregular_sampling_and_bad_orders():
    with pytest.raises(jaxid.DataError, match="irregular.*equal steps"):
        jaxid.rivc(jaxid.Data(U, X, t=np.arange(1500) ** 1.1), 2)
    with pytest.raises(jaxid.DataError, match=r"\(p, q\)"):
        jaxid.rivc(jaxid.Data(U, X, dt=DT), 2, noise=2)
