import html
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxid


def test_the_page_is_self_contained_and_names_stay_text(awkward, tmp_path):
    data, fit = awkward
    jaxid.report(fit, data, tmp_path / "page.html", title="<b>")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert (
        "<script" not in page
        and "<h1>&lt;b&gt;</h1>" in page
        and html.escape(data.input_names[0]) in page
    )
    assert page.count("src=") == page.count('src="data:image/png') == 7 and "href" not in page
    assert r"\$\text{x}\_\$" in fit._repr_latex_()


def test_plots_draw_the_models_own_curves(awkward):
    _, fit = awkward
    w, t = np.geomspace(0.1, 100, 9), np.linspace(0, 5, 9)
    gain, pole = np.asarray(fit.params[:2])
    axes = jaxid.plot.bode(fit, w)
    np.testing.assert_allclose(
        axes[0, 0].lines[0].get_ydata(), 20 * np.log10(gain / np.hypot(w, pole))
    )
    np.testing.assert_allclose(
        axes[1, 0].lines[0].get_ydata(), -np.degrees(np.arctan(w / pole) + 0.2 * w)
    )
    assert jaxid.plot.bode(fit.model, w, ax=axes)[0, 0] is axes[0, 0] and len(axes[0, 0].lines) == 2

    first = jaxid.plot.step(fit, t)[0]
    np.testing.assert_allclose(
        first.lines[0].get_ydata(),
        gain / pole * (1 - np.exp(-pole * np.maximum(t - 0.2, 0))),
        atol=1e-12,
    )
    band = first.collections[0].get_paths()[0].vertices
    slope = np.array([1 / pole, -gain / pole**2])
    assert (
        0.7
        < np.ptp(band[band[:, 0] == 5, 1]) / (2 * 1.96 * np.sqrt(slope @ fit.cov[:2, :2] @ slope))
        < 1.3
    )

    runs = jax.tree.map(lambda x: jnp.stack([x] * 3), fit)
    assert len(jaxid.plot.cloud(runs, fit.model, w)[0, 0].lines) == 1 + 3 + 1
    models = [jaxid.TransferFunction([gain], [1, 1]) for gain in (1, 1.01, 0.99, 5, 1.02)]
    fits = [eqx.tree_at(lambda fit: fit.model, fit, model) for model in models]
    lines = jaxid.plot.cloud(jax.tree.map(lambda *x: jnp.stack(x), *fits), w=w)[0].lines[1:]
    assert [line.get_alpha() > 0.5 for line in lines] == [False, False, False, True, False]
    plt.close("all")


def test_tracked_parameters_are_drawn_with_their_truth():
    params = np.c_[np.linspace(0, 1, 50), np.full(50, 2.0)]
    result = types.SimpleNamespace(params=params, t=np.arange(50), param_names=("b0", "a0"))
    axes = jaxid.plot.track(result, truth=[1, 2.5])
    assert [ax.get_ylabel() for ax in axes] == ["b0", "a0"] and axes[1].get_ylim()[1] > 2.5
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), params[:, 0])
    plt.close("all")


def test_an_unstable_draw_overflows_without_a_warning():
    from jaxid.plot.linear import step_responses

    draws = jax.tree.map(lambda x: np.asarray(x)[None], jaxid.TransferFunction([1], [1, -5]))
    assert not np.isfinite(step_responses(draws, 1.0, 400)[0, -1]).any()


@pytest.mark.slow
def test_the_page_of_a_process_model_with_two_inputs(awkward, tmp_path):
    data, _ = awkward
    jaxid.report(jaxid.process(data, 2, underdamped=True), data, tmp_path / "page.html")
    assert "Step response" in (tmp_path / "page.html").read_text(encoding="utf-8")
