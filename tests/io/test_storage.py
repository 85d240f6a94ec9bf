import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid
from jaxid.numerics.trees import replace

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "fit_v1.json"


def variants(fit):
    yield fit
    yield jax.tree.map(lambda x: jnp.stack([x, x]), fit)
    yield jax.tree.map(lambda x: x.astype("float32") if x.dtype == float else x, fit)
    yield replace(
        fit, cov=fit.cov * jnp.inf, aic=fit.aic * jnp.nan, status=jaxid.Status(jnp.int32(5))
    )
    yield replace(
        fit,
        model=fit.model.to_state_space(pade=1),
        notes=("é →",),
        hold="foh",
        details={"a": (fit.steps, {"status": fit.bic})},
    )


def test_the_round_trip_is_exact(awkward, tmp_path):
    for fit in variants(awkward[1]):
        jaxid.save(fit, tmp_path / "fit.json")
        loaded = jaxid.load(tmp_path / "fit.json")
        assert jax.tree.structure(loaded) == jax.tree.structure(fit)
        for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(fit), strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_version_1_file_opens_whole():
    fit = jaxid.load(VERSION_1)
    assert (
        fit.converged and fit.param_names == ("b0", "a0", "offset[0]") and fit.model.delay == 0.25
    )
    np.testing.assert_allclose(fit.params, [2, 1, 5], rtol=0.05)
    np.testing.assert_allclose(fit.noise.den, [1, -0.8], atol=0.1)
    assert "valve → level" in str(fit)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:500], "damaged"),
        (lambda text: text.replace("0.25", "0.35"), "damaged.*checksum"),
        (lambda text: json.dumps(json.loads(text) | {"version": 2}), "newer jaxid"),
        (lambda text: "[1, 2]", "not a fit"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, spoil, cause):
    (tmp_path / "fit.json").write_text(spoil(VERSION_1.read_text()))
    with pytest.raises(jaxid.DataError, match=cause):
        jaxid.load(tmp_path / "fit.json")


def test_a_failed_save_loses_nothing(awkward, tmp_path, monkeypatch):
    path = tmp_path / "fit.json"
    path.write_text("earlier")
    with pytest.raises(jaxid.DataError, match="is code"):
        jaxid.save(replace(awkward[1], details={"f": len}), path)

    def disk_full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        jaxid.save(awkward[1], path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
