import jax
import numpy as np
import pytest

import jaxid
from experiments.romano import binary_input, noisy, random_plant, response_error
from experiments.systems import winding
from jaxid import Data, DataError

U, DT = binary_input(0, 2000, 20), 0.02


@pytest.mark.parametrize("indices", [(2, 1), (1, 2), (3,)])
def test_noise_free_plants_are_recovered(indices):
    plant = random_plant(1, indices, feedthrough=True)
    if len(indices) == 1:  # the second output repeats the first, so it owns no state
        plant = jaxid.StateSpace(plant.A, plant.B, plant.C.repeat(2, 0), plant.D.repeat(2, 0))
    fit = jaxid.subspace(Data(U, plant.simulate(U, dt=DT), dt=DT), 3)
    assert fit.converged and response_error(fit.model, plant) < 0.1
    assert fit.indices.tolist() == [*indices, 0][:2]
    assert fit.singular_values[3] < 0.01 * fit.singular_values[2]


@pytest.mark.slow
def test_the_order_is_searched():
    plant = random_plant(0, (2, 1))
    fit = jaxid.subspace(Data(U, noisy(0, plant.simulate(U, dt=DT), 30), dt=DT))
    assert fit.converged and len(fit.model.A) == 3 == np.argmin(fit.scores) + 1
    assert response_error(fit.model, plant) < 10


@pytest.mark.slow
def test_winding(measured):
    estimation, validation = winding(measured("contsid_winding.mat"))
    fit = jaxid.subspace(estimation, 3, cutoff=4.25)
    assert jaxid.compare(fit, validation).bfr.mean() >= 71.9


def test_bad_input():
    data = Data(U, U, dt=DT)
    with pytest.raises(DataError, match="at least 1"):
        jaxid.subspace(data, 0)
    with pytest.raises(DataError, match="Nyquist"):
        jaxid.subspace(data, 2, cutoff=200)
    with pytest.raises(DataError, match="give order"):
        jax.jit(lambda: jaxid.subspace(data))()
