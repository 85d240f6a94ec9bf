"""A batch of models or fits has the methods of one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid
from jaxid import DataError, StateSpace, TransferFunction
from jaxid.models.batches import stacked

T, PI = np.linspace(0, 3, 7), TransferFunction([1, 0.5], [1, 0])


class Oscillator(jaxid.LinearODE):
    spring: jax.Array

    def matrices(self):
        return [[0, 1], [-self.spring, -0.4]], [0, 1], [1, 0], 0


class Decay(jaxid.ODE):
    rate: jax.Array
    x0: jax.Array

    def vector_field(self, t, x, u):
        return u - self.rate * x**3


KINDS = {
    "transfer": lambda k: TransferFunction([1, k], [1, 2, k]),
    "state space": lambda k: StateSpace([[-k, 1], [0, -5]], [1, 1], [1, 2]),
    "grey box": lambda k: Oscillator(jnp.array(k)),
}
CALLS = {
    "frequency_response": lambda g: g.frequency_response(T[1:]),
    "step": lambda g: g.step(T),
    "simulate": lambda g: g.simulate(T, dt=0.1),
    "dc_gain": lambda g: g.dc_gain(),
    "poles": lambda g: jnp.sort(abs(g.poles())),
    "zeros": lambda g: g.zeros(),
    "channel": lambda g: g[0, 0].den,
    "discretize": lambda g: g.discretize(0.1).A,
    "to_state_space": lambda g: g.to_state_space().A,
    "loop": lambda g: (2 * g * PI - g).feedback().dc_gain(),
    "reduce": lambda g: g.reduce(1).dc_gain(),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_method_gives_what_each_model_gives(kind):
    models = [KINDS[kind](k) for k in (1.5, 2.5, 3.5)]
    batch = jax.tree.map(jnp.asarray, stacked(models))
    for name, call in CALLS.items():
        np.testing.assert_allclose(call(batch), [call(g) for g in models], atol=1e-9, err_msg=name)
    assert [g.dcgain() for g in batch.to_control()] == pytest.approx(batch.dc_gain())
    assert len(batch.to_scipy()) == 3


def test_a_batch_refuses_what_one_model_refuses():
    batch = stacked([TransferFunction([1], [1, 1], delay) for delay in (0.1, 0.35)])
    with pytest.raises(DataError, match="pade"):
        batch.to_state_space()
    with pytest.raises(DataError, match="different sizes"):
        batch.discretize(0.1)
    with pytest.raises(DataError, match="cannot be paired"):
        batch * stacked([PI] * 3)
    assert batch.feedback(pade=2).poles().shape == (2, 3)


def test_a_batch_of_odes_is_linearised():
    batch = Decay(jnp.array([1.0, 2.0]), jnp.ones((2, 1)))
    np.testing.assert_allclose(batch.linearize([2.0], [0.0]).A.ravel(), [-12, -24])
