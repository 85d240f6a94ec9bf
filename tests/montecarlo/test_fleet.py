"""`each` gives what a loop gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid
from jaxid import Data, DataError, TransferFunction


def gain(data):
    """A static gain by least squares, which compiles at once."""
    seen = ~jnp.isnan(data.y[:, 0])
    u, y = seen * data.u[:, 0], jnp.nan_to_num(data.y[:, 0])
    k, zero = u @ y / (u @ u), jnp.zeros(())
    return jaxid.Fit(
        model=TransferFunction(k[None], [1]),
        params=k[None],
        cov=(((y - k * u) ** 2).sum() / seen.sum() / (u @ u)).reshape(1, 1),
        status=jaxid.Status(jnp.where(jnp.isfinite(k), 0, 6)),
        **dict.fromkeys(["robust", "steps", "yic", "aic", "bic"], zero),
        **dict.fromkeys(["offset", "rt2"], zero[None]),
        details={},
        param_names=("b0",),
        method="gain",
        input_names=data.input_names,
        output_names=data.output_names,
    )


def fleet(rng, lengths):
    inputs = [rng.normal(1, 1, n) for n in lengths]
    return [Data(u, k * u + rng.normal(size=len(u)), dt=0.1 + k) for k, u in enumerate(inputs)]


def test_the_order_of_the_records_is_kept_across_lengths_and_chunks(rng):
    records = fleet(rng, [300, 40, 310, 50, 40, 300, 50])
    records[4] = Data(np.zeros(40), np.ones(40), dt=1)
    table = jaxid.each(gain, records, chunk=2).to_pandas()
    with np.errstate(invalid="ignore"):
        right = [np.vdot(r.u, r.y) / np.vdot(r.u, r.u) for r in records]
    np.testing.assert_allclose(table["b0"], right)
    assert table.index[~table["converged"]].tolist() == [4]


def test_a_checkpoint_serves_only_its_own_records(rng, tmp_path):
    records = fleet(rng, [40] * 3)
    first = jaxid.each(gain, records, checkpoint=tmp_path)
    (stored,) = tmp_path.glob("*/0-*.npz")
    written = stored.stat().st_mtime_ns
    assert (jaxid.each(gain, records, checkpoint=tmp_path).params == first.params).all()
    assert stored.stat().st_mtime_ns == written
    assert (jaxid.each(gain, records[::-1], checkpoint=tmp_path).params == first.params[::-1]).all()
    with pytest.raises(DataError, match="another study"):
        jaxid.each(lambda data: gain(data[:20]), records, checkpoint=tmp_path)


def test_an_estimate_that_sees_the_padding_is_still_right(rng):
    records = fleet(rng, [40, 50, 1])

    def of_first_half(data):
        return gain(data.split(0.5)[0])

    with pytest.warns(UserWarning, match="one at a time"):
        fits = jaxid.each(of_first_half, records)
    np.testing.assert_allclose(fits.params[1], of_first_half(records[1]).params)
    assert fits.status.name.tolist() == ["converged", "converged", "undetermined"]


def test_bad_arguments(rng):
    records = fleet(rng, [40])
    for arguments, cause in [
        ((records, gain), "estimate must be a function"),
        ((gain, records[0]), "list of Data"),
        ((lambda data: data.y, records), "must return a Fit"),
        ((gain, [*records, Data(np.ones((9, 2)), np.ones(9), dt=1)]), "same channels"),
    ]:
        with pytest.raises(DataError, match=cause):
            jaxid.each(*arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_srivc_on_a_fleet_with_bad_records(rng):
    plant, records = TransferFunction([2], [1, 1]), []
    u = np.repeat(rng.choice([-1.0, 1.0], 25), 10)
    y = np.asarray(plant.simulate(u, dt=0.1))[:, 0]
    records = [Data(u[:n], y[:n] + 0.05 * rng.normal(size=n), dt=0.1) for n in (90, 250, 170)]
    bad = [Data(0 * u, y, dt=0.1), Data(u, np.nan * y, dt=0.1), Data(u[:2], y[:2], dt=0.1)]
    fits = jaxid.each(lambda data: jaxid.srivc(data, 1), records + bad)
    assert fits.converged.tolist() == [True] * 3 + [False] * 3
    for k, record in enumerate(records):
        alone = jaxid.srivc(record, 1)
        for name, share in ("params", 1e-5), ("stderr", 0.01), ("bic", 1e-4):
            np.testing.assert_allclose(getattr(fits, name)[k], getattr(alone, name), rtol=share)
    assert fits[:3].sample(jax.random.key(0), 5).dc_gain().shape == (3, 5)
    assert len(fits[:3].to_control()) == 3 and fits.models[0].num.shape == (6, 1)
