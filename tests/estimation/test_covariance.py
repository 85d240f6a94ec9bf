"""`covariance=` means the same in every estimator."""

import jax
import numpy as np
import pytest

import jaxid
from jaxid.signals import add_noise, rbs

PLANT, U = jaxid.TransferFunction([2], [1, 1.5], 0.0), rbs(jax.random.key(0), 700, 20)
X = PLANT.simulate(U, dt=0.05)
ESTIMATORS = {
    "ivsvf": lambda data, **kind: jaxid.ivsvf(data, 1, cutoff=1.5, **kind),
    "delay_iv": lambda data, **kind: jaxid.delay_iv(data, 1, delay=0.0, init=PLANT, **kind),
    "laguerre": lambda data, **kind: jaxid.laguerre(data, 1, pole=1.5, **kind),
    "sagara": lambda data, **kind: jaxid.sagara(data, 1, horizon=15, **kind),
    "subspace": lambda data, **kind: jaxid.subspace(data, 1, cutoff=1.5, **kind),
    "pda": lambda data, **kind: jaxid.pda(data, 1, **kind),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_auto_is_white_on_white_noise_and_wider_on_coloured_noise(name):
    colours = None, ([1], [1, -0.9])
    white, coloured = (
        jaxid.Data(U, add_noise(jax.random.key(1), X, 30, colour=c), dt=0.05) for c in colours
    )
    auto, assumed = (
        [ESTIMATORS[name](data, covariance=kind) for data in (white, coloured)]
        for kind in ("auto", "white")
    )
    assert [bool(fit.robust) for fit in auto + assumed] == [False, True, False, False]
    np.testing.assert_allclose(auto[0].stderr, assumed[0].stderr, rtol=0.15)
    wide, narrow = (
        fit.stderr**2 - fit.details.get("bias", 0) ** 2 for fit in (auto[1], assumed[1])
    )
    assert (wide > 2 * narrow).any()
    with pytest.raises(jaxid.DataError, match="covariance must be one of"):
        ESTIMATORS[name](white, covariance="hac")
