import jax
import numpy as np
import pytest

import jaxid
from experiments.systems import DT, S1, garnier_inputs

U = garnier_inputs(1500)


@pytest.mark.slow
def test_least_squares_is_biased_and_says_so_while_iv_is_not():
    plant = jaxid.TransferMatrix([[S1[0, 0], jaxid.TransferFunction([2], [1, 0.6, 1])]])
    x = plant.simulate(U, dt=DT)

    def trial(key, method):
        return method(
            jaxid.Data(U, jaxid.signals.add_noise(key, x, 5), dt=DT), 2, (1, 0), cutoff=4.0
        )

    sweep = jaxid.monte_carlo(
        trial, jax.random.key(0), 200, grid={"method": [jaxid.lssvf, jaxid.ivsvf]}
    )
    ls, iv = (jaxid.summarize(sweep[name], plant) for name in ("lssvf", "ivsvf"))
    assert (abs(ls.mean - ls.truth) > 3 * ls.std).any() and (ls.coverage > 0.9).all()
    assert (abs(iv.mean - iv.truth) < 4 * iv.std / np.sqrt(200)).all()
    np.testing.assert_allclose(iv.stderr, iv.std, rtol=0.2)


@pytest.mark.parametrize(
    ("changes", "cause"), [({"cutoff": 100}, "Nyquist"), ({"delay": "estimate"}, "known delay")]
)
def test_bad_arguments(changes, cause):
    with pytest.raises(jaxid.DataError, match=cause):
        jaxid.ivgpmf(jaxid.Data(U, U[:, 0], dt=DT), 2, **{"cutoff": 1} | changes)
