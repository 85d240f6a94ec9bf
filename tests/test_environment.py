"""Consoles, fonts and limits that differ between machines."""

import io
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxid
from jaxid._runtime import memory_maps
from jaxid.numerics.trees import replace


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_printing_to_a_console_with_a_code_page(monkeypatch, encoding):
    fit = jaxid.load(Path(__file__).parent / "fixtures/fit_v1.json")
    fit = replace(fit, output_names=("温度",))
    data = jaxid.Data([0, 1], [0, 1], dt=1, output_names=["温度"])
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    print(fit, fit.model, data, flush=True)
    assert "valve -> \\u6e29\\u5ea6" in console.buffer.getvalue().decode(encoding)
    assert "valve → 温度" in fit._repr_html_()


def test_a_name_finds_a_font_that_has_its_characters():
    # The default font lacks this letter, and another that Matplotlib ships has it.
    axes = jaxid.plot.data(jaxid.Data([0, 1], [0, 1], dt=1, output_names=["\u1d81\u2a0c\u210a"]))
    with warnings.catch_warnings(action="error"):
        np.ravel(axes)[0].figure.canvas.draw()
    plt.close("all")


@pytest.fixture
def maps(monkeypatch):
    """A process with room for 1,000 maps. Clearing JAX's caches frees JAX's."""
    state = {"jax": 0, "foreign": 0, "clearings": 0}
    monkeypatch.setattr(memory_maps, "_limit", lambda: 1000)
    monkeypatch.setattr(memory_maps, "_maps", lambda: state["jax"] + state["foreign"])
    monkeypatch.setattr(memory_maps, "_INTERVAL", -1)
    monkeypatch.setattr(memory_maps.guard, "_foreign", 0)
    monkeypatch.setattr(
        jax, "clear_caches", lambda: state.update(jax=0, clearings=state["clearings"] + 1)
    )
    return state


def test_room_is_made_under_the_users_jit(maps):
    plant = jaxid.TransferFunction([1], [1, 1])
    for _ in range(2):  # the second time jaxid traces nothing
        maps["jax"] = 800
        jax.jit(lambda u: plant.simulate(u, dt=0.1)).lower(np.ones(5))
        assert maps["jax"] == 0


def test_the_maps_of_others_do_not_clear_the_caches_again(maps):
    maps["foreign"] = 800
    assert [memory_maps.guard.make_room() for _ in range(3)] == [True, False, False]
    maps["jax"] = 150
    assert memory_maps.guard.make_room()
