"""As in a notebook, something that a model reads is edited, and the same call is made again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid
from jaxid._runtime import compilation

T, VOLUME, SETTINGS = np.linspace(0, 3, 20), 1.0, {"volume": 1.0}
QUICK = jaxid.FixedStep(2)


def helper():
    return 1.0


class Tank(jaxid.ODE):
    k: float
    x0: jax.Array
    scale = 1.0

    def vector_field(self, t, x, u):
        return -self.k / (VOLUME * SETTINGS["volume"] * self.scale * helper()) * x


class Lag(jaxid.LinearODE):
    k: float

    def matrices(self):
        return [[-self.k]], [[self.k * VOLUME]], [[1.0]]


class Gain(jaxid.Model):
    k: float

    def simulate(self, u, **sampling):
        return self.k * VOLUME * u


EDITS = {
    "a global": lambda patch: patch.setitem(globals(), "VOLUME", 2.0),
    "an entry of a dict": lambda patch: patch.setitem(SETTINGS, "volume", 2.0),
    "a class attribute": lambda patch: patch.setattr(Tank, "scale", 2.0),
    "a helper": lambda patch: patch.setitem(globals(), "helper", lambda: 2.0),
    "the method": lambda patch: patch.setattr(Tank, "vector_field", lambda s, t, x, u: -x / 2),
    "a new output": lambda patch: patch.setattr(Tank, "output", lambda s, t, x, u: x**0.5),
}


def level():
    return Tank(1.0, jnp.ones(1)).simulate(None, t=T, solver=QUICK)[-1, 0]


@pytest.mark.parametrize("edit", EDITS.values(), ids=list(EDITS))
def test_a_simulation_notices_an_edit(edit, monkeypatch):
    assert float(level()) == pytest.approx(np.exp(-3), rel=1e-4)
    edit(monkeypatch)
    assert float(level()) == pytest.approx(np.exp(-1.5), rel=1e-4)


def test_without_an_edit_nothing_is_traced_again():
    level(), level()
    compilation._newly_traced.clear()
    level()
    assert not compilation._newly_traced.is_set()


def test_a_study_notices_an_edit(monkeypatch):
    def study():
        return float(jaxid.monte_carlo(lambda key: level(), jax.random.key(0), 2)[0])

    assert study() == pytest.approx(np.exp(-3), rel=1e-4)
    EDITS["a global"](monkeypatch)
    assert study() == pytest.approx(np.exp(-1.5), rel=1e-4)


@pytest.mark.parametrize("model", [Lag(1.0), Gain(1.0)], ids=["LinearODE", "Model"])
def test_a_comparison_notices_an_edit_in_any_kind_of_model(model, monkeypatch):
    data = jaxid.Data(np.ones(20), T, dt=10.0)
    assert float(jaxid.compare(model, data, initial="rest").simulated[-1, 0]) == pytest.approx(1)
    EDITS["a global"](monkeypatch)
    assert float(jaxid.compare(model, data, initial="rest").simulated[-1, 0]) == pytest.approx(2)


@pytest.mark.slow
def test_a_fit_notices_an_edit_in_its_model_and_in_its_penalty(monkeypatch, rng):
    data, prior = jaxid.Data(None, np.exp(-T) + 1e-4 * rng.normal(size=20), t=T), [0.0]

    def penalty(model):
        return prior[0] * (model.k - 3) ** 2

    def rate():
        return float(jaxid.coe(data, init=Tank(0.5, jnp.ones(1)), penalty=penalty).params[0])

    assert rate() == pytest.approx(1, rel=1e-3)
    EDITS["a global"](monkeypatch)
    assert rate() == pytest.approx(2, rel=1e-3)
    prior[0] = 1e12
    assert rate() == pytest.approx(3, rel=1e-3)
