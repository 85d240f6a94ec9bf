"""The simulated plants that the experiments and the tests share."""

import os
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import polynomial
from scipy.io import loadmat
from scipy.signal import cont2discrete, lfilter

import jaxid
from jaxid import TransferFunction, TransferMatrix

S1 = TransferMatrix(
    [[TransferFunction([-0.5, 1], [1, 0.6, 1]), TransferFunction([-3, 2], [1, 4, 3])]]
)
S2 = TransferMatrix([[S1[0, 0], TransferFunction([100], [1, 8, 100])]])
RAO_GARNIER = TransferFunction([-6400, 1600], [1, 5, 408, 416, 1600])
DT = 0.05


def garnier_inputs(length=2540):
    return np.c_[jaxid.signals.prbs(6, 40, length), jaxid.signals.prbs(7, 20, length)]


@dataclass
class Case:
    """One member of the random-system suite."""

    truth: TransferFunction
    data: jaxid.Data
    true_error: float
    poles: int
    zeros: int

    def excess(self, model, offset=0.0):
        """The squared simulation error of `model` over that of the true system."""
        simulated = model.simulate(self.data.u, dt=self.data.dt) + offset
        return float(((self.data.y - simulated) ** 2).sum() / self.true_error)


def random_case(seed, *, delayed=False, max_order=6, length=4000):
    """Orders 1 to `max_order` with order // 2 real zeros of either sign, speeds log-uniform in
    0.005 to 0.5 rad a sample, damping 0.03 to 1, units over many decades, a random binary input
    of clock 5, white noise at 15 dB and, if `delayed`, up to 40 samples of dead time."""
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    order, dt = 1 + seed % max_order, log_uniform(1e-5, 1e3)
    den, num = np.ones(1), np.ones(1)
    while len(den) <= order:
        speed = log_uniform(0.005, 0.5) / dt
        if order - len(den) >= 1 and rng.random() < 0.6:
            den = np.convolve(den, [1, 2 * log_uniform(0.03, 1) * speed, speed**2])
        else:
            den = np.convolve(den, [1, speed])
    for _ in range(order // 2):
        num = np.convolve(num, [rng.choice([-1, 1]) * dt / log_uniform(0.005, 0.5), 1])
    delay = rng.uniform(0, 40) * dt * delayed
    truth = TransferFunction(log_uniform(1e-4, 1e4) * den[-1] * num, den, delay)
    u = log_uniform(1e-3, 1e3) * np.repeat(rng.choice([-1.0, 1.0], length // 5), 5)
    x = np.asarray(truth.simulate(u, dt=dt))[:, 0]
    noise = x.std() * 10 ** (-15 / 20) * rng.standard_normal(length)
    return Case(truth, jaxid.Data(u, x + noise, dt=dt), noise @ noise, order, order // 2)


def closed_loop(plant, controller, reference, noise, dt):
    """u and y of a sampled loop from rest, u = controller(q⁻¹) (reference - y), by SciPy."""
    b, a, _ = cont2discrete((np.asarray(plant.num), np.asarray(plant.den)), dt)
    lag = np.zeros(round(float(plant.delay) / dt))
    b, (top, bottom) = np.r_[lag, b.ravel()], controller
    loop = polynomial.polyadd(np.convolve(a, bottom), np.convolve(b, top))
    u = lfilter(np.convolve(a, top), loop, reference - noise, axis=-1)
    return u, lfilter(np.convolve(b, top), loop, reference - noise, axis=-1) + noise


def data_folder():
    """Where the measured records are: `JAXID_DATA`, or `../shared/data` beside the checkout."""
    return Path(os.environ.get("JAXID_DATA", Path(__file__).parents[2] / "shared" / "data"))


def winding(path):
    """The estimation and validation records of the winding plant, linearly detrended."""
    return [
        jaxid.Data(
            np.hstack([loadmat(path)[name + half] for name in ("i1s", "s2s", "i3s")]),
            np.hstack([loadmat(path)[name + half] for name in ("t1", "t3", "s2")]),
            dt=0.01,
            input_names=["I1*", "S2*", "I3*"],
            output_names=["T1", "T3", "S2"],
        ).detrend()
        for half in "ev"
    ]


WINDING_POLES = [[2, 1, 1], [2, 1, 1], [2, 1, 1]]
WINDING_ZEROS = [[0, 0, 0], [1, 0, 0], [0, 0, 0]]


def dryer(path):
    """The estimation and validation records of the laboratory dryer."""
    return [jaxid.Data(z[:, 1], z[:, 0], dt=0.1) for z in map(loadmat(path).get, ("ze", "zv"))]


def canning(path):
    """The first year of the Canning river record, and the rest."""
    z = loadmat(path)["Z"]
    return [jaxid.Data(part[:, 1], part[:, 0], dt=1.0) for part in (z[:365], z[365:])]


def levitator(path):
    """Magnetic levitation under feedback, from voltage to position."""
    result = loadmat(path)["result"]
    return jaxid.Data(result[:, 1], result[:, 0], dt=0.00325)


def ball_and_beam(path):
    return jaxid.read(path, inputs=0, outputs=1, dt=0.1)


def wiener_hammerstein(path, hold="zoh"):
    """The benchmark's training and test records."""
    data = jaxid.read(path, inputs="uBenchMark", outputs="yBenchMark", dt=1 / 51_200, hold=hold)
    return data[5200:105_200], data[105_200:184_000]


AHMED = TransferFunction([-4, 1], [9, 2.4, 1], delay=0.615)


class Pendulum(jaxid.ODE):
    """A driven pendulum whose angle is measured."""

    rate: float
    friction: float
    gain: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        torque = self.gain * u[0] - self.rate * jnp.sin(x[0]) - self.friction * x[1]
        return jnp.array([x[1], torque])

    def output(self, t, x, u):
        return x[:1]


class LotkaVolterra(jaxid.ODE):
    rates: jax.Array
    x0: jax.Array

    def vector_field(self, t, x, u):
        a, b, c, d = self.rates
        return x * jnp.array([a - b * x[1], d * x[0] - c])


# Independent SciPy fits of the winding plant, in the order of `Fit.params`.
WINDING_REFERENCE = [
    -35.869, 9.272, 11.529, 1.297, 2.308, 2.135, 7.309,
    -4.112, -2.683, 5.568, 12.316, -1.627, 6.005, 4.834, 3.735,
    1.088, 1.402, 7.771, 3.434, 2.753, 1.371, 5.765,
]  # fmt: skip
