import jax
import numpy as np
import pytest

import jaxid

NAMES = ["<script>alert(1)</script>", "$x_$", "=1+1"]


@pytest.fixture(scope="session")
def awkward():
    """A record whose names look like markup, and its fit."""
    u = np.c_[jaxid.signals.prbs(5, 10, 400), jaxid.signals.prbs(6, 7, 400)]
    plant = jaxid.TransferMatrix(
        [[jaxid.TransferFunction([2], [1, 1], 0.2), jaxid.TransferFunction([3], [1, 1, 2])]]
    )
    y = jaxid.signals.add_noise(jax.random.key(0), plant.simulate(u, dt=0.1), 20)
    data = jaxid.Data(u, y, dt=0.1, input_names=NAMES[:2], output_names=NAMES[2:])
    return data, jaxid.srivc(data, (1, 2), delay=(0.2, 0.0), offset=True)
