"""Records that do not belong together, and parameters that the data leave open."""

import numpy as np
import pytest
from scipy import signal

import jaxid
from jaxid import Data, TransferFunction
from jaxid.estimation.pooling import warnings_on_pooling
from jaxid.estimation.undetermined import notes_on_undetermined
from jaxid.fit.result import quietly

pytestmark = pytest.mark.slow


def record(rng, gain=1.0, lag=1.0, noise=0.02, colour=0.0):
    u = np.repeat(rng.choice([-1.0, 1.0], 50), 10)
    b, a, _ = signal.cont2discrete(([gain], [lag, 1]), 0.1)
    v = signal.lfilter([noise], [1, -colour], rng.normal(size=500))
    return Data(u, signal.lfilter(b.ravel(), a, u) + v, dt=0.1)


def test_only_records_of_different_plants_get_the_warning(rng):
    def warns(records):
        return bool(warnings_on_pooling(jaxid.srivc(records, 1), records))

    assert warns([record(rng), record(rng, gain=1.2)])
    assert warns([record(rng), record(rng, lag=1.4)])
    assert not warns([record(rng, noise=1e-4), record(rng, gain=1.01, noise=1e-4)])
    for colour in np.repeat([0, 0.8, 0.98], 20):
        assert not warns([record(rng, noise=level, colour=colour) for level in (0.02, 0.1)])


class Redundant(jaxid.LinearODE):
    pump: float
    valve: float
    leak: float
    spare: float

    def matrices(self):
        return -self.leak, self.pump * self.valve, 1


def test_undetermined_parameters_are_named(rng):
    data = record(rng)
    with quietly():
        fit = jaxid.Fit.from_model(Redundant(2.0, 0.5, 1.0, 3.0), data)
    idle, cancelling = notes_on_undetermined(fit, [data])
    assert idle.endswith(": spare.") and cancelling.endswith(": pump, valve.")
    assert not notes_on_undetermined(
        jaxid.Fit.from_model(TransferFunction(1, [1, 1]), data), [data]
    )
