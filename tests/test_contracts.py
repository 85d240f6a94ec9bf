"""What every estimator promises, on one plant and one batch of records."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid
from jaxid import Data, DataError, TransferFunction
from jaxid.numerics.recurrence import BLOCK

PLANT, DT = TransferFunction([3], [1, 2.8, 4]), 0.05
U = np.asarray(jaxid.signals.rbs(jax.random.key(0), 800, 20))
Y = np.asarray(jaxid.signals.add_noise(jax.random.key(1), PLANT.simulate(U, dt=DT), 40))[:, 0]
W, K, STEP = np.array([0.3, 1.0, 3.0]), np.arange(800), 1e-5

# Each takes the data and the unit of time, in which a cutoff must be given.
ESTIMATORS = {
    "srivc": lambda data, _: jaxid.srivc(data, 2),
    "rivc": lambda data, _: jaxid.rivc(data, 2, noise=(1, 0)),
    "lssvf": lambda data, unit: jaxid.lssvf(data, 2, cutoff=2 / unit),
    "ivsvf": lambda data, unit: jaxid.ivsvf(data, 2, cutoff=2 / unit),
    "ivgpmf": lambda data, unit: jaxid.ivgpmf(data, 2, cutoff=2 / unit),
    "coe": lambda data, _: jaxid.coe(data, 2),
    "delay_iv": lambda data, _: jaxid.delay_iv(data, 2),
    "iterative_prediction": lambda data, _: jaxid.iterative_prediction(data, 2),
    "laguerre": lambda data, _: jaxid.laguerre(data, 6),
    "sagara": lambda data, _: jaxid.sagara(data, 2),
    "moli": lambda data, _: jaxid.moli(data, (2,)),
    "subspace": lambda data, _: jaxid.subspace(data, 2),
    "pem": lambda data, _: jaxid.pem(data, 2),
    "pda": lambda data, _: jaxid.pda(data, 3),
    "process": lambda data, _: jaxid.process(data, 2, underdamped=True, delay=0, initial="rest"),
    "hammerstein_wiener": lambda data, _: jaxid.hammerstein_wiener(
        data, 2, sides="output", knots=4
    ),
}
# These search a structure or their own settings, and so refuse to be traced.
SEARCHES = {
    "identify": lambda data, _: jaxid.identify(data),
    "select_order": lambda data, _: jaxid.select_order(data, 2).best,
    "wiener_hammerstein": lambda data, _: jaxid.wiener_hammerstein(data, (1, 1), knots=4),
    "neural_ode": lambda data, _: jaxid.neural_ode(data, 2, width=2, max_steps=40),
}
WITH_A_REFERENCE = {"srivc", "rivc", "coe", "process", "pem", "identify"}
#                 time, u, y
UNITS = np.array([[1, 1, 1], [1e-6, 1e6, 1e-6], [1e6, 1e-6, 1e6], [1, 1, 1], [1, 1, 1]])


def response(model, w):
    """Of a block model, the linear block's times the mean slope of its curve."""
    if isinstance(model, jaxid.HammersteinWiener):
        curve = model.output_curves[0]
        slope = (curve(curve.high) - curve(curve.low)) / (curve.high - curve.low)
        return slope * model.linear.frequency_response(w)
    return model.frequency_response(w)


def estimate(name, u, y, unit, dtype=None):
    return ESTIMATORS[name](Data(u, y, dt=DT * unit, dtype=dtype), unit)


def batch(name):
    """A run in each of the `UNITS`, then a step either way in y, u, dt and any cutoff."""

    def run(u, y, unit, change):
        def size(h):
            data = Data(
                u + h[1] * np.cos(0.07 * K), y + h[0] * np.sin(0.05 * K), dt=DT * unit * (1 + h[2])
            )
            fit = ESTIMATORS[name](data, unit * (1 + h[3]))
            return abs(response(fit.model, W / unit)).sum(), fit

        # The two halves of `jacfwd` and `grad`, which so share one compilation of the search.
        value, slope, fit = jax.linearize(size, change, has_aux=True)
        return fit, value, jax.vmap(slope)(jnp.eye(4)), jax.linear_transpose(slope, change)(1.0)[0]

    units = np.vstack([UNITS, np.ones((8, 3))])
    u, y = units[:, 1:2] * U, units[:, 2:] * Y
    u[3], u[4, 100] = 0, np.nan
    changes = STEP * np.vstack([np.zeros((5, 4)), np.eye(4), -np.eye(4)])
    return jax.jit(jax.vmap(run))(u, y, units[:, 0], changes)


def slow_but_for(quick, names):
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", slow_but_for({"srivc"}, ESTIMATORS))
def test_a_batch_has_right_derivatives_and_equals_a_plain_call_in_any_units_beside_bad_runs(
    name, tmp_path
):
    fits, values, forward, reverse = batch(name)
    differences = (values[5:9] - values[9:]) / (2 * STEP)
    for derivatives in (forward, reverse):
        np.testing.assert_allclose(derivatives[0], differences, rtol=1e-3, atol=1e-7)
    assert not reverse[3:5].any()  # a failed run adds nothing to a gradient
    assert fits.converged[:5].tolist() == [True, True, True, False, False]
    assert "cannot determine" in str(fits.status[3])

    u, y = U.copy(), Y.copy()
    plain = estimate(name, u, y, 1.0)
    assert np.array_equal(u, U) and np.array_equal(y, Y)
    expected = response(plain.model, W)
    np.testing.assert_allclose(expected, PLANT.frequency_response(W), rtol=0.03)
    in_batch = dict(zip(fits.param_names, fits.stderr[0], strict=True))  # pda's are padded
    np.testing.assert_allclose([in_batch[n] for n in plain.param_names], plain.stderr, rtol=1e-3)
    for run, (time, u_unit, y_unit) in enumerate(UNITS[:3]):
        rescaled = response(fits[run].model, W / time) * u_unit / y_unit
        np.testing.assert_allclose(rescaled, expected, rtol=1e-5)
        np.testing.assert_allclose(fits.rt2[run], plain.rt2, rtol=1e-7)
    assert name in str(plain) and "<table>" in plain._repr_html_()
    jaxid.save(plain, tmp_path / "fit.json")
    jax.tree.map(np.testing.assert_array_equal, jaxid.load(tmp_path / "fit.json"), plain)


def scan_lengths(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.params.get("length", 0) * (equation.primitive.name == "scan")
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from scan_lengths(inner) if hasattr(inner, "eqns") else ()


@pytest.mark.parametrize("name", slow_but_for({"srivc", "coe", "moli"}, ESTIMATORS))
def test_it_lowers_for_cuda_in_float32_without_the_host(name, as_on_a_gpu):
    single = jax.jit(lambda u, y: estimate(name, u, y, 1.0, jnp.float32).params)
    signals = (jax.ShapeDtypeStruct((800,), "float32"),) * 2
    exported = jax.export.export(single, platforms=["cuda"])(*signals)
    # The CPU's way is a scan over blocks. Only a time-varying Kalman filter has no other.
    is_serial = len(U) // BLOCK in set(scan_lengths(single.trace(*signals).jaxpr))
    assert is_serial == (name == "pem")
    assert exported.out_avals[0].dtype == jnp.float32
    products = [line for line in exported.mlir_module().splitlines() if "dot_general " in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in exported.mlir_module() and "geev" not in exported.mlir_module()


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_refuses_a_trace_by_name(name):
    with pytest.raises(DataError, match=f"{name}.*jit"):
        jax.jit(lambda y: SEARCHES[name](Data(U, y, dt=DT), 1.0))(Y)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_finds_the_same_in_any_units(name):
    two_lags = TransferFunction([3], [1, 4, 3]).simulate(U, dt=DT)  # which a block model can part
    y = np.asarray(jaxid.signals.add_noise(jax.random.key(1), two_lags, 40))[:, 0]

    def simulated(time, u_unit, y_unit):
        data = Data(u_unit * U, y_unit * y, dt=DT * time)
        return jaxid.compare(SEARCHES[name](data, time), data).simulated[:, 0] / y_unit

    usual, rescaled = simulated(*UNITS[0]), simulated(*UNITS[1])
    assert np.std(usual - y) < 0.03 * np.std(y) and np.std(usual - rescaled) < 0.003 * np.std(y)


@pytest.mark.parametrize("name", sorted({*ESTIMATORS, *SEARCHES} - WITH_A_REFERENCE))
def test_a_method_that_cannot_use_a_reference_says_so(name):
    # The best fit of select_order uses it, so that only warns. The tests make that an error.
    said = jaxid.FitWarning if name == "select_order" else jaxid.DataError
    with pytest.raises(said, match="reference"):
        (ESTIMATORS | SEARCHES)[name](Data(U, Y, dt=DT, reference=U), 1.0)


@pytest.mark.parametrize("name", ESTIMATORS | SEARCHES)
def test_bad_input_is_refused(name):
    for data, cause in [
        (Data(U[:3], Y[:3], dt=DT), "samples"),
        (Data(U, Y * np.nan, dt=DT, output_names=["level"]), "level"),
        ((U, Y), "jaxid.Data"),
    ]:
        with pytest.raises(DataError, match=cause):
            (ESTIMATORS | SEARCHES)[name](data, 1.0)


def test_float32_is_within_a_fifth_of_a_standard_error():
    double, single = (estimate("srivc", U, Y, 1.0, dtype) for dtype in (None, jnp.float32))
    assert (
        single.cov.dtype == jnp.float32
        and (abs(single.params - double.params) < 0.2 * double.stderr).all()
    )
