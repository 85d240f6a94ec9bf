"""The nonlinear benchmarks

The figure is the RMS error of a simulation of the test record, whose first 50 samples (EMPS: 20)
set the state and do not count. Times include compilation, except for a seed after the first.
Each grey box is fitted to three quarters of the training record, judged on the last quarter, and
refitted to the whole. The variant that did best on that quarter is marked as chosen.
Name benchmarks to run only those: python -m experiments.nonlinear tanks emps.
"""

import functools
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxid
from experiments import systems
from experiments.reporting import Report
from jaxid import Data, FixedStep, smooth


class Duffing(jaxid.ODE):
    """`lead` and `direct` make up for a band-limited input, which no hold describes."""

    stiffness: float
    damping: float
    square: float
    cubic: float
    gain: float
    lead: float
    bias: float
    direct: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        spring = x[0] * (self.stiffness + x[0] * (self.square + x[0] * self.cubic))
        force = self.gain * u[0] + self.bias - spring - self.damping * x[1]
        return jnp.array([x[1] + self.lead * u[0], force])

    def output(self, t, x, u):
        return x[:1] + self.direct * u


class Tanks(jaxid.ODE):
    """The upper level is in units of its brim. Part of what spills falls into the lower tank."""

    pump: float
    dead: float
    drain: jax.Array
    leak: jax.Array
    feed: jax.Array
    spill: float
    bottom: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        level = smooth.clip(x, 1e-9, None, 0.02)
        root = jnp.sqrt(level)
        inflow = self.pump * (u[0] - self.dead), self.feed @ jnp.array([root[0], level[0], u[0]])
        rise = jnp.array(inflow) - self.drain * root - self.leak * level
        full = jax.nn.sigmoid((x / jnp.array([1, 10 - self.bottom]) - 1) / 0.02)
        rise += jnp.array([-1, self.spill]) * full[0] * smooth.clip(rise[0], 0.0, None, 1e-4)
        return rise.at[1].add(-full[1] * smooth.clip(rise[1], 0.0, None, 1e-3))

    def output(self, t, x, u):
        return smooth.clip(x[1:] + self.bottom, None, 10.0, 0.02)  # the sensor's range


class Carriage(jaxid.ODE):
    """The textbook model of the EMPS, for a unit mass."""

    gain: float
    viscous: float
    coulomb: float
    bias: float
    x0: jax.Array

    def friction(self, place, speed):
        return self.viscous * speed + self.coulomb * jnp.sign(speed)

    def vector_field(self, t, x, u):
        return jnp.array([x[1], self.gain * u[0] - self.friction(*x) - self.bias])

    def output(self, t, x, u):
        return x[:1]


class CurvedFriction(Carriage):
    """Friction that depends on the direction and the place, and has a Stribeck dip."""

    terms: jax.Array

    def friction(self, place, speed):
        side = smooth.sign(speed, 0.002)
        even, dip = jnp.array([speed**2, place]), jnp.exp(-((speed / 0.02) ** 2))
        extra = jnp.concatenate([even, side * even, side * jnp.array([speed, dip])])
        return self.viscous * speed + self.coulomb * side + self.terms @ extra


class Diode(jaxid.ODE):
    """Two filters of order three in controllable form, and between them a diode that conducts
    above its `knee`. Time counts in samples."""

    first: jax.Array
    second: jax.Array
    knee: float
    width: float
    loss: float
    bias: float
    x0: jax.Array

    def signals(self, x, u):
        """Of each filter, the highest derivative of its state, and its output."""

        def filtered(coefficients, state, drive):
            highest = drive - coefficients[:3] @ state
            return highest, coefficients[3:] @ jnp.append(highest, state)

        rate, inner = filtered(self.first, x[:3], u[0])
        inner -= self.loss * self.width * jax.nn.softplus((inner - self.knee) / self.width)
        return rate, *filtered(self.second, x[3:], inner)

    def vector_field(self, t, x, u):
        first, second, _ = self.signals(x, u)
        return jnp.array([first, x[0], x[1], second, x[3], x[4]])

    def output(self, t, x, u):
        return self.signals(x, u)[2][None] + self.bias


def first_part(data, count):
    """With the later outputs missing, which needs no new program."""
    y = np.where(np.arange(len(data))[:, None] < count, np.asarray(data.y), np.nan)
    return Data(data.u, y, dt=data.dt, hold=data.hold)


def test_error(fit, test, known=50):
    """And the simulation, from the state that the first samples give."""
    simulated = np.asarray(jaxid.compare(fit, first_part(test, known)).simulated)
    return float(np.sqrt(np.mean((np.asarray(test.y) - simulated)[known:] ** 2))), simulated


def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def row(report, name, timed_fits, tests, unit, known=50, held_back=""):
    """Medians over the fits, one for each seed."""
    fits, seconds = zip(*timed_fits, strict=True)
    errors = np.array([[test_error(fit, test, known)[0] for test in tests] for fit in fits])
    errors *= 1000 if unit.startswith("m") else 1
    figure = ", ".join(f"{error:.3g}" for error in np.median(errors, 0))
    spread = f"{errors[:, 0].min():.3g} to {errors[:, 0].max():.3g}" if len(fits) > 1 else ""
    statuses = ", ".join(sorted({fit.status.name for fit in fits}))
    picture, ax = plt.subplots(figsize=(9, 3))
    ax.plot(tests[0].t, tests[0].y, "0.6", lw=0.7, label="measured")
    ax.plot(tests[0].t, tests[0].y - test_error(fits[0], tests[0], known)[1], lw=0.7, label="error")
    ax.set(title=name, xlabel="time, s")
    ax.legend()
    report.text(f"{name}: {figure} {unit}, {max(seconds):.0f} s\n\n```text\n{fits[0]}\n```")
    report.figure("".join(filter(str.isalpha, name)).lower(), picture)
    return [name, f"{figure} {unit}", spread, held_back, round(max(seconds)), statuses]


def variants(report, name, guesses, train, tests, unit, known=50, longest=None):
    """Each guess by `coe` from many starts, and by `pem` from there. For a large model, that takes
    only the `longest` samples and a few steps."""
    cut, found = 3 * len(train) // 4, {}

    def add(label, method, data, init, starts, **options):
        began = time.perf_counter()
        early = method(first_part(data, cut), init=init, starts=starts, **options)
        whole = method(data, init=early, starts=1, max_steps=options.get("max_steps"))
        found[label] = whole, time.perf_counter() - began, test_error(early, train[cut:], known)[0]
        report.text(f"{name}, {label}: {early.agreeing_starts} of {starts} starts agree.")
        return early

    for label, (guess, starts, options) in guesses.items():
        fit = add(f"{label}, coe", jaxid.coe, train, guess, report.runs(starts, 1), **options)
        if "loss" not in options:
            add(f"{label}, pem", jaxid.pem, train[:longest], fit, 1, max_steps=longest and 30)
    best = min(found, key=lambda label: np.nan_to_num(found[label][2], nan=np.inf))
    for label, (fit, seconds, error) in found.items():
        held_back = f"{error * (1000 if unit.startswith('m') else 1):.3g}" + " (chosen)" * (
            label == best
        )
        yield row(report, f"{name}, {label}", [(fit, seconds)], tests, unit, known, held_back)


def networks(report, train):
    keys = map(jax.random.key, range(report.runs(5, 1)))
    return [timed(functools.partial(jaxid.neural_ode, train, 2, key=key)) for key in keys]


def wiener_hammerstein(report):
    if path := report.measured("wiener_hammerstein.mat"):
        records = systems.wiener_hammerstein(path, "foh")
        train, test = (Data(each.u, each.y, dt=1.0, hold="foh") for each in records)
        fit, seconds = timed(lambda: jaxid.wiener_hammerstein(train, (3, 3), (3, 3)))
        yield row(report, "Wiener-Hammerstein, a spline", [(fit, seconds)], [test], "mV")

        # The filters start from that fit, with a unit gain each. The diode's constants are unknown.
        first, second = (
            jnp.append(g.den[1:], g.num / g.dc_gain()) for g in (fit.model.first, fit.model.second)
        )
        guess = Diode(first, second, 0.5, 0.1, 0.5, 0.0, jnp.zeros(6))
        bounds = {"knee": (-1, 1), "width": (0.01, 1), "loss": (0, 1), "bias": (-0.1, 0.1)}
        options = {"solver": FixedStep(2), "initial": "settled", "bounds": bounds}
        fit = jaxid.coe(train[:10_000], init=guess, fixed=["first", "second"], starts=10, **options)
        guesses = {"a diode": (fit.model, 1, options | {"fixed": "first[6]"})}
        yield from variants(report, "Wiener-Hammerstein", guesses, train, [test], "mV", 50, 2000)


def silverbox(report):
    if path := report.measured("silverbox.mat"):
        data = jaxid.read(path, inputs="V1", outputs="V2", dt=1 / 610.35, hold="foh")
        train, tests = data[40650:105712], [data[105712:127400], data[100:40575]]
        linear = jaxid.srivc(train, 2, 1, offset=True, initial="estimate").model
        (lead, gain), (_, damping, stiffness) = linear.num, linear.den
        guess = Duffing(stiffness, damping, 0.0, 0.0, gain, lead, 0.0, 0.0, jnp.zeros(2))
        options = {"solver": FixedStep(4), "initial": "estimate"}
        guesses = {"Duffing's equation": (guess, 10, options)}
        yield from variants(report, "Silverbox", guesses, train, tests, "mV")
        yield row(report, "Silverbox, neural_ode", networks(report, train), tests, "mV")


def tanks(report):
    if path := report.measured("cascaded_tanks.csv"):
        train, test = (
            jaxid.read(path, inputs=f"u{x}", outputs=f"y{x}", dt=4) for x in ("Est", "Val")
        )
        drain, feed = jnp.array([0.015, 0.04]), jnp.array([0.12, 0, 0])
        guess = Tanks(0.004, 0.0, drain, 0 * drain, feed, 5.0, 0.0, jnp.array([0.5, 5.0]))
        options = {"solver": FixedStep(2), "initial": "estimate"}
        further = ["dead", "leak", "feed[1]", "feed[2]", "bottom"]
        guesses = {
            "no spill": (guess, 30, options | {"fixed": dict.fromkeys([*further, "spill"], 0.0)}),
            "spill": (guess, 30, options | {"fixed": further}),
            "all terms": (guess, 30, options),
            # How much spills is partly chance.
            "all terms, Cauchy's loss": (guess, 30, options | {"loss": "cauchy"}),
        }
        yield from variants(report, "Tanks", guesses, train, [test], "V")
        yield row(report, "Tanks, neural_ode", networks(report, train), [test], "V")


def emps(report):
    if (path := report.measured("emps_train.mat")) and (other := report.measured("emps_test.mat")):
        train, test = (jaxid.read(x, inputs="vir", outputs="qm", dt=1e-3) for x in (path, other))
        state = jnp.array([train.y[0, 0], (train.y[1, 0] - train.y[0, 0]) / 1e-3])
        first = 0.37, 2.15, 0.2, 0.0, state  # the linear model's gain and pole
        options = {"solver": FixedStep()}
        guesses = {
            "Coulomb friction": (Carriage(*first), 5, options),
            "curved friction": (CurvedFriction(*first, jnp.zeros(6)), 5, options),
        }
        yield from variants(report, "EMPS", guesses, train, [test], "mm", known=20)


def predators(report):
    """Lotka and Volterra's equations, from rates that are up to three times too large or small."""
    rng, rates, t = np.random.default_rng(0), np.array([1.5, 1, 3, 1]), 0.1 * np.arange(200)
    y = systems.LotkaVolterra(rates, jnp.ones(2)).simulate(None, t=t) + 0.1 * rng.normal(
        size=(200, 2)
    )
    guesses = rates * 3 ** rng.uniform(-1, 1, (report.runs(20, 2), 4))
    for segments in (None, 20):
        options = {
            "segments": segments,
            "solver": FixedStep(2),
            "initial": "estimate",
            "positive": "rates",
        }
        with warnings.catch_warnings(action="ignore"):
            fits = [
                jaxid.coe(Data(None, y, t=t), init=systems.LotkaVolterra(guess, y[0]), **options)
                for guess in guesses
            ]
        found = sum(
            bool(fit.converged and np.allclose(fit.model.rates, rates, rtol=0.05)) for fit in fits
        )
        report.text(f"Lotka-Volterra, segments={segments}: {found} of {len(fits)} starts")
    yield from ()


def main(argv=None):
    parts = {
        part.__name__: part for part in (wiener_hammerstein, silverbox, tanks, emps, predators)
    }
    argv = sys.argv[1:] if argv is None else argv
    report = Report("nonlinear", __doc__, [word for word in argv if word not in parts])
    chosen = [name for name in parts if name in argv] or parts
    rows = [row for name in chosen for row in parts[name](report)]
    header = ["", "test error", "over the seeds", "on held-back data", "longest fit, s", "status"]
    report.table("Test errors", header, rows)


if __name__ == "__main__":
    main()
