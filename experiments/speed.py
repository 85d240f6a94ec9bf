"""Speed and memory, as ratios within one run

Name parts to run only those: python -m experiments.speed baseline growth. Run it on an idle
machine. Rivals are timed in turn, several times over, and the medians compared. With
`--against` another checkout, each part runs on both packages in turn. `--only sagara,pda` keeps
to those estimators.
"""

import argparse
import compileall
import contextlib
import functools
import itertools
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxid
from experiments import field_suite, frequency, plant_suite, scipy_srivc, systems
from experiments.reporting import Report
from experiments.systems import DT, S1, S2
from jaxid import Data, TransferFunction, TransferMatrix
from jaxid.signals import add_noise, multisine, rbs

KEY, U = jax.random.key(0), systems.garnier_inputs()
ORDERS, RAMP = ((2, 2), (1, 1)), np.linspace(0, 1, len(U))
ESTIMATORS = {
    "srivc": lambda data: jaxid.srivc(data, 2, 1),
    "srivc, delay estimated": lambda data: jaxid.srivc(data, 2, 1, delay="estimate"),
    "rivc": lambda data: jaxid.rivc(data, 2, 1),
    "lssvf": lambda data: jaxid.lssvf(data, 2, 1, cutoff=2.0),
    "ivsvf": lambda data: jaxid.ivsvf(data, 2, 1, cutoff=2.0),
    "ivgpmf": lambda data: jaxid.ivgpmf(data, 2, 1, cutoff=2.0),
    "coe": lambda data: jaxid.coe(data, 2, 1),
    "delay_iv": lambda data: jaxid.delay_iv(data, 2, 1),
    "iterative_prediction": lambda data: jaxid.iterative_prediction(data, 2, 1),
    "laguerre": lambda data: jaxid.laguerre(data, 6),
    "sagara": lambda data: jaxid.sagara(data, 2, 1),
    "track": lambda data: jaxid.track(data, 2, 1).params[-1],
    "track, srivc": lambda data: jaxid.track(data, 2, 1, method="srivc").params[-1],
    "moli": lambda data: jaxid.moli(data, (2,)),
    "subspace": lambda data: jaxid.subspace(data, 2),
    "pem": lambda data: jaxid.pem(data, 2),
    "lpv": lambda data: jaxid.lpv(Data(jnp.c_[data.u, RAMP], data.y, dt=DT), 2, 1, schedule=1),
    "pda": lambda data: jaxid.pda(data, 3, 1),
}
SCRIPT = """
import jax, jaxid
u = jaxid.signals.prbs(7, 20)
x = jaxid.TransferFunction([-0.5, 1], [1, 0.6, 1]).simulate(u, dt=0.05)
def record(key):
    return jaxid.Data(u, jaxid.signals.add_noise(key, x, 20), dt=0.05)
data = record(jax.random.key(0))
print(jaxid.srivc(data, 2, 1), jaxid.coe(data, 2, 1))
fits = jaxid.monte_carlo(lambda key: jaxid.srivc(record(key), 2, 1), jax.random.key(1), 200)
print(fits.params.std(0))
"""


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def race(calls, rounds=7):
    """The median seconds of each call, after one to compile it."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, np.median(times[1:], axis=0).tolist(), strict=True))


@contextlib.contextmanager
def empty_cache():
    """For this process, if it has not used the disk cache yet, and for those that it starts."""
    with tempfile.TemporaryDirectory() as folder:
        places = {"XDG_CACHE_HOME": folder, "JAXID_CACHE": "on"}
        with mock.patch.dict(os.environ, places):
            yield Path(folder)


def fresh(function, *arguments):
    """The result of a call in a new process, and that process's peak memory in MB."""
    with empty_cache(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    result, status = function(*arguments), Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts at the parent's
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def noisy(plant, u, key=KEY, **options):
    return Data(u, add_noise(key, plant.simulate(u, dt=DT), 20), dt=DT, **options)


def s1_trial(dtype=None, **options):
    x = S1.simulate(U, dt=DT)
    return lambda key: jaxid.srivc(
        Data(U, add_noise(key, x, 20), dt=DT, dtype=dtype), *ORDERS, **options
    )


def scipy_fits(count):
    return scipy_srivc.fit_all(scipy_srivc.s1_experiment(count))


def baseline(report):
    few, runs = report.runs(50), report.runs(2000, 20)
    records = [noisy(S1, U, key) for key in jax.random.split(KEY, few)]
    u, ys = np.asarray(U), [np.asarray(record.y) for record in records]
    jitted = jax.jit(lambda data: jaxid.srivc(data, *ORDERS))

    def sweep(count, **options):
        trial = s1_trial(**options)
        return count, lambda: jaxid.monte_carlo(trial, KEY, count, progress=False)

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or the two processes' threads fight for the cores
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        entries = {
            "SciPy baseline": (few, lambda: scipy_fits(few)),
            "SciPy baseline, two processes": (
                4 * few,
                lambda: list(pool.map(scipy_fits, [2 * few] * 2)),
            ),
            "one default fit, with its Data": (
                few,
                lambda: [jaxid.srivc(Data(u, y, dt=DT), *ORDERS) for y in ys][-1],
            ),
            "rivc with noise (1, 1)": (
                few // 4 + 1,
                lambda: [jaxid.rivc(r, *ORDERS) for r in records[: few // 4 + 1]][-1],
            ),
            "one default fit, under jit": (
                few,
                lambda: [jax.block_until_ready(jitted(r)) for r in records][-1],
            ),
            f"sweep of {runs}": sweep(runs),
            f"sweep of {runs}, cutoff=2.0": sweep(runs, cutoff=2.0),
            f"sweep of {runs}, float32": sweep(runs, dtype=jnp.float32),
            f"sweep of {runs // 10}, delays estimated": sweep(runs // 10, delay="estimate"),
        }
        times = race({name: call for name, (_, call) in entries.items()})
    del os.environ["OPENBLAS_NUM_THREADS"]
    each = {name: times[name] / count for name, (count, _) in entries.items()}
    rows = [[name, 1e3 * time, each["SciPy baseline"] / time] for name, time in each.items()]
    report.table("SRIVC on S1, compiled", ["", "ms a fit", "times the baseline's speed"], rows)
    double, single = (
        jaxid.monte_carlo(s1_trial(dtype), KEY, runs) for dtype in (None, jnp.float32)
    )
    worst = (abs(single.params - double.params) / double.stderr).max()
    report.text(
        f"Over {runs} runs float32 differs from float64 by at most {worst:.4f} standard errors; "
        f"{(~single.converged).sum()} failed."
    )


def least_squares(report):
    data, start = noisy(S1, U), np.array([-0.3, 0.7, 1, 1.4, -2, 3, 3, 4])
    y, channels = (
        np.asarray(data.y[:, 0]),
        lambda p: [(q[:2], np.r_[1, q[2:]]) for q in p.reshape(2, 4)],
    )
    init = TransferMatrix([[TransferFunction(*channel) for channel in channels(start)]])

    def errors(p):
        return y - sum(
            scipy_srivc.simulate(*g, u, DT) for g, u in zip(channels(p), U.T, strict=True)
        )

    jitted = jax.jit(lambda data, init: jaxid.coe(data, init=init))
    calls = {
        "scipy.optimize.least_squares": lambda: optimize.least_squares(errors, start).x,
        "coe under jit": lambda: jitted(data, init).params,
        "coe": lambda: jaxid.coe(data, init=init).params,
    }
    times, best = race(calls, 21), jaxid.srivc(data, *ORDERS).params
    rows = [
        [
            n,
            1e3 * t,
            times["scipy.optimize.least_squares"] / t,
            float(abs(calls[n]() / best - 1).max()),
        ]
        for n, t in times.items()
    ]
    report.table(
        "Levenberg-Marquardt on S1 from one start",
        ["", "ms", "times SciPy's speed", "distance from the optimum"],
        rows,
    )


def one_estimator(name, budget=1.0):
    """Its sweep is timed in turn with `srivc`'s, each for about `budget` seconds."""
    estimate = ESTIMATORS[name]
    x = TransferFunction([-0.5, 1], [1, 0.6, 1]).simulate(U[:, 1], dt=DT)

    def sweep(estimate, runs):
        def trial(key):
            return estimate(Data(U[:, 1], add_noise(key, x, 20), dt=DT))

        return lambda: jaxid.monte_carlo(trial, KEY, runs, progress=False)

    first = seconds(sweep(estimate, 128))
    data = Data(U[:, 1], add_noise(KEY, x, 20), dt=DT)
    one, peak = _with_peak(lambda: race({name: lambda: estimate(data)}, 5)[name])
    runs = {"own": 128 * max(1, int(2 * budget / one / 128)), "srivc": int(3072 * budget)}
    calls = {
        "own": sweep(estimate, runs["own"]),
        "srivc": sweep(lambda data: jaxid.srivc(data, 2, 1), runs["srivc"]),
    }
    own, usual = (runs[key] / time for key, time in race(calls, 3).items())
    return first - 128 / own, 1e3 * one, own, usual / own, round(peak)


def estimators(report):
    names = list(ESTIMATORS)[: report.runs(len(ESTIMATORS), 1)]
    rows = [[name, *fresh(one_estimator, name)[0]] for name in names]
    header = ["", "compilation, s", "one fit, ms", "sweep, fits a second"]
    header += ["times srivc's time in a sweep", "peak MB"]
    report.table("Every estimator on one channel of S1, 2,540 samples", header, rows)


def long_record(length):
    data = noisy(S1, systems.garnier_inputs(length))
    return race({"fit": lambda: jaxid.srivc(data, *ORDERS)}, 9)["fit"]


def long_sweep(runs):
    return seconds(lambda: jaxid.monte_carlo(s1_trial(), KEY, runs, progress=False))


def long_pda(length):
    t = 0.02 * np.arange(length)
    u = multisine(t, np.linspace(0.1, 1, 10))
    x = TransferFunction([1], [1, 10, 35, 50, 24]).simulate(u, dt=0.02, hold="foh")
    data = Data(u, add_noise(KEY, x, 20 * np.log10(8)), dt=0.02, hold="foh")
    return race({"fit": lambda: jaxid.pda(data, 6)}, 3)["fit"]


def growth(report):
    lengths, runs = (
        (10**3, 10**4) if report.quick else (10**3, 10**4, 10**5, 10**6),
        report.runs(100_000, 100),
    )
    rows = [[f"srivc, {length:,} samples", *fresh(long_record, length)] for length in lengths]
    rows += [[f"pda, {length:,} samples", *fresh(long_pda, length)] for length in (2000, 20_000)]
    rows += [[f"{runs:,} runs of S1, with compilation", *fresh(long_sweep, runs)]]
    report.table("Growth with size", ["", "seconds", "peak MB"], rows)

    u, calls = rbs(KEY, 4000, 5), {}
    for order in (1, 2, 4, 8):
        speeds = np.geomspace(0.5, 5, max(1, order // 2))
        den = (
            [1, 1] if order == 1 else np.poly(np.outer(speeds, [-0.3 + 1j, -0.3 - 1j]).ravel()).real
        )
        data = noisy(TransferFunction(np.poly(-np.repeat(1.3 * speeds[:-1], 2)), den), u)
        calls[order] = lambda data=data, n=order: jaxid.srivc(data, n, max(0, n - 2))
    report.table(
        "Growth with order, 4,000 samples",
        ["poles", "ms a fit"],
        [[n, 1e3 * t] for n, t in race(calls).items()],
    )


def irregular(report):
    rng, rows = np.random.default_rng(0), []
    for length in (2540, 25_400):
        u, steps = systems.garnier_inputs(length), DT * rng.uniform(0.7, 1.3, length)
        clocks = {
            "uniform": np.full(length, DT),
            "jittered": steps,
            "with long gaps": np.where(rng.random(length) < 0.002, 200 * DT, steps),
        }
        records = {
            name: Data(u, add_noise(KEY, S1.simulate(u, t=gaps.cumsum()), 20), t=gaps.cumsum())
            for name, gaps in clocks.items()
        }
        times = race(
            {name: lambda r=record: jaxid.srivc(r, *ORDERS) for name, record in records.items()}
        )
        rows += [
            [length, name, 1e3 * time, time / times["uniform"]] for name, time in times.items()
        ]
    report.table(
        "SRIVC on S1 with irregular time", ["samples", "clock", "ms a fit", "times uniform"], rows
    )


def one_gradient(name):
    data = noisy(TransferFunction([-0.5, 1], [1, 0.6, 1]), U[:, 1])

    def total(y):
        found = ESTIMATORS[name](Data(data.u, y, dt=DT))
        return getattr(found, "params", found).sum()

    fit, gradient = jax.jit(total), jax.jit(jax.grad(total))
    times = race({"fit": lambda: fit(data.y), "gradient": lambda: gradient(data.y)}, 15)
    return 1e3 * times["fit"], times["gradient"] / times["fit"]


def gradients(report):
    names = [name for name in ESTIMATORS if name not in ("ivgpmf", "srivc, delay estimated")]
    rows = [[name, *fresh(one_gradient, name)[0]] for name in names[: report.runs(len(names), 1)]]
    report.table("The gradient of params by y, under jit", ["", "ms a fit", "times the fit"], rows)
    data, rows = noisy(S1, U), []
    for steps in (10, 1000):

        def total(y, steps=steps):
            return jaxid.srivc(Data(U, y, dt=DT), *ORDERS, max_steps=steps, tol=1e-14).params.sum()

        program = jax.jit(jax.grad(total)).lower(data.y).compile()
        rows.append([steps, program.memory_analysis().temp_size_in_bytes / 1e6])
    report.table("The memory of srivc's gradient", ["max_steps", "MB"], rows)


class Network(jaxid.ODE):
    inner: jax.Array
    bias: jax.Array
    outer: jax.Array
    x0: jax.Array

    def vector_field(self, t, x, u):
        return self.outer @ jnp.tanh(self.inner @ jnp.append(x, u) + self.bias) - x


def odes(report):
    shapes = zip(jax.random.split(KEY, 4), [(16, 3), (16,), (2, 16), (2,)], strict=True)
    model, u = Network(*(0.3 * jax.random.normal(*pair) for pair in shapes)), rbs(KEY, 1024, 10)

    def by_hand(model, h=0.1):
        def step(x, u):
            k1 = model.vector_field(0, x, u)
            k2 = model.vector_field(0, x + h / 2 * k1, u)
            k3 = model.vector_field(0, x + h / 2 * k2, u)
            k4 = model.vector_field(0, x + h * k3, u)
            return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), x

        return jax.lax.scan(step, model.x0, u)[1]

    runs = {"a scan of RK4 steps, by hand": by_hand}
    for solver in (jaxid.FixedStep(), jaxid.Adaptive()):
        runs[type(solver).__name__] = lambda m, solver=solver: m.simulate(u, dt=0.1, solver=solver)
    slopes = {n: jax.jit(jax.grad(lambda m, f=f: (f(m) ** 2).sum())) for n, f in runs.items()}
    times = race({name: functools.partial(slope, model) for name, slope in slopes.items()}, 15)
    rows = [[name, 1e3 * time, time / next(iter(times.values()))] for name, time in times.items()]
    report.table("An ODE's gradient: 1,024 samples, 98 numbers", ["", "ms", "times by hand"], rows)

    truth, calls = systems.Pendulum(4.0, 0.5, 2.0, jnp.zeros(2)), {}
    for segments in (100, 1000):
        data = noisy(truth, rbs(KEY, 20 * segments, 10))
        options = {"init": truth, "solver": jaxid.FixedStep(), "segments": segments}
        calls[segments] = functools.partial(jaxid.coe, data, **options)
    rows = [[count, time, int(calls[count]().steps)] for count, time in race(calls, 3).items()]
    report.table("Multiple shooting, 20 samples a segment", ["segments", "seconds", "steps"], rows)


class Forced(jaxid.ODE):
    rates: jax.Array
    x0: jax.Array

    def vector_field(self, t, x, u):
        spring = self.rates[0] * x[0] + x[0] ** 3
        return jnp.array([x[1], jnp.sin(self.rates[1] * t) - spring - self.rates[2] * x[1]])


class Absorbed(jaxid.ODE):
    rates: jax.Array
    x0: jax.Array

    def vector_field(self, t, x, u):
        uptake = self.rates[0] * x[0]
        return jnp.array([-uptake, uptake - self.rates[1] * x[1] / (self.rates[2] + x[1])])


class Rubbing(jaxid.ODE):
    rates: jax.Array
    x0: jax.Array

    def vector_field(self, t, x, u):
        forces = jnp.array([u[0], -x[1], -jnp.sign(x[1])])
        return jnp.array([x[1], self.rates @ forces])


def default_solver(report):
    dense, u = 0.1 * np.arange(2000), np.asarray(rbs(KEY, 2000, 10))
    hours = np.array([0, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24])
    pendulum = systems.Pendulum(4.0, 0.5, 2.0, jnp.zeros(2))
    problems = {
        "pendulum, 2,000 samples": (pendulum, u, dense),
        "pendulum, 100 samples": (pendulum, u[:100], dense[:100]),
        "forced by sin(t), 2,000": (Forced(jnp.array([1, 0.7, 0.5]), jnp.zeros(2)), None, dense),
        "a drug, 12": (Absorbed(jnp.array([1.5, 2, 3]), jnp.array([10.0, 0])), None, hours),
        "dry friction, 2,000": (Rubbing(jnp.array([1, 0.3, 0.5]), jnp.zeros(2)), u, dense),
    }
    rows = []
    for name, (model, inputs, t) in problems.items():

        def simulate(model, inputs=inputs, t=t):
            return model.simulate(inputs, t=t)

        data = Data(inputs, add_noise(KEY, simulate(model), 30), t=t)
        slope = jax.jit(jax.grad(lambda model, run=simulate: (run(model) ** 2).sum()))
        guess = jax.tree.map(lambda x: x * (1.002 if np.size(x) != 2 else 1), model)
        calls = {
            "simulate": functools.partial(simulate, model),
            "gradient": functools.partial(slope, model),
            "coe": functools.partial(jaxid.coe, data, init=guess),
        }
        rows.append([name, *(1e3 * time for time in race(calls, 11).values())])
    report.table("The default ODE solver", ["", "simulate, ms", "gradient, ms", "coe, ms"], rows)


def order_search():
    data = noisy(S2, U)
    return [seconds(lambda: jaxid.select_order(data, 3, 1).best) for _ in range(6)]


def workflows(report):
    cold, *warm = fresh(order_search)[0]
    rows = [
        ["select_order on S2, cold", cold],
        ["select_order on S2, compiled", float(np.median(warm))],
    ]
    stream = noisy(TransferFunction([3], [1, 2.8, 4]), rbs(KEY, 200_000, 20))
    calls = {}
    for method in ("ls", "iv", "la", "ivabs"):
        follow = functools.partial(jaxid.track, stream, 2, method=method, forgetting=0.999)
        calls[f"track, {method}, 200,000 samples"] = follow
        calls[f"track, {method}, with a given horizon"] = functools.partial(follow, horizon=20)
    if path := report.measured("contsid_winding.mat"):
        winding = systems.winding(path)[0]
        calls["moli on the winding plant, fixed cutoff"] = lambda: jaxid.moli(
            winding, (1, 1, 1), cutoff=4.25
        )
        model_only = jax.jit(lambda data: jaxid.moli(data, (1, 1, 1), cutoff=4.25).model)
        calls["the same under jit, without the covariance"] = lambda: model_only(winding)
        calls["moli, seven cutoffs"] = lambda: jaxid.moli(
            winding, (1, 1, 1), cutoff=np.geomspace(0.2, 6, 7).tolist()
        )
    report.table("Searches and streams", ["", "seconds"], rows + list(race(calls, 11).items()))


def tracking(report):
    data = noisy(TransferFunction([3], [1, 2.8, 4]), rbs(KEY, 200_000, 20))
    follow = functools.partial(jaxid.track, data, 2, method="srivc")
    calls = {
        "forgetting=0.999": functools.partial(follow, forgetting=0.999),
        'forgetting="auto"': functools.partial(follow, forgetting="auto"),
        "and smooth=True": functools.partial(follow, forgetting="auto", smooth=True),
    }
    rows = [[name, len(data) / time] for name, time in race(calls, 3).items()]
    report.table("Recursive SRIVC on 200,000 samples", ["", "samples a second"], rows)


def choosing(report):
    """`identify`, the second time that it sees each record."""
    cases = [field_suite.make(("three inputs",), seed) for seed in range(report.runs(5, 1))]
    seeds = (4, 9, 16, 21, 36)[: report.runs(None, 1)]  # 4, 6, 10, 12 and 20 poles
    kinds = {
        "three inputs": [Data(case.u, case.y, dt=case.dt) for case in cases],
        "a response of 400 points": [frequency.random_response(s, 400)[1] for s in seeds],
    }
    rows = []
    for name, records in kinds.items():
        calls = [functools.partial(jaxid.identify, record) for record in records]
        times = [[seconds(call) for _ in range(2)][1] for call in calls]
        rows.append([name, float(np.median(times)), *times])
    header = ["", "median seconds", *(f"record {k + 1}" for k in range(len(cases)))]
    report.table("identify, compiled", header, rows)


def session():
    """The waits of one process, and the programs that 200 lengths then take."""
    case, compiled = plant_suite.make("stiff", 0), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )

    def fit(rows, *orders):
        u, y = (np.resize(signal, rows) for signal in case["plain"])
        return seconds(lambda: jaxid.srivc(Data(u, y, dt=case["dt"]), *orders))

    waits = {"srivc, the first call": fit(2000, 2, 1), "then on 1,950 rows": fit(1950, 2, 1)}
    for rows in np.random.default_rng(0).integers(500, 5001, 200):
        fit(rows, 2, 1)
    count = sum(compiled)
    return waits | {"then with one pole": fit(2000, 1, 0)}, count


def waiting(report):
    """Each wait is divided by that for a bare `import jax` just after it."""

    def run(*arguments):
        call = [sys.executable, *map(str, arguments)]
        return seconds(lambda: subprocess.run(call, stdout=subprocess.DEVNULL, check=True) and 0)

    def wait(name, *arguments):
        waits.setdefault(name, []).append((run(*arguments), run("-c", "import jax")))

    # As pip leaves them. Without bytecode `import jax` takes twice as long, and flatters each wait.
    for folder in (Path(jaxid.__file__).parent, Path(jax.__file__).parents[1]):
        compileall.compile_dir(folder, quiet=2)
    waits = {}
    for seed in range(report.runs(3, 1)):
        case = plant_suite.make("stiff", seed)
        with empty_cache() as folder:
            for name, rows in {"cold": 2000, "then on its first 1,950 rows": 1950}.items():
                path, columns = folder / f"{rows}.csv", ("--input=0", "--output=1")
                np.savetxt(path, np.c_[case["u"], case["y"]][:rows], delimiter=",")
                wait(
                    f"jaxid fit, {name}", "-m", "jaxid", "fit", path, f"--dt={case['dt']}", *columns
                )
            wait("a script with srivc, coe and a sweep, cold", "-c", SCRIPT)
            wait("the same script, restarted", "-c", SCRIPT)
        wait("import jaxid", "-c", "import jaxid")
        wait("import jax and scipy.signal, which prbs avoids", "-c", "import jax, scipy.signal")
    later, programs = fresh(session)[0]
    unit = float(np.median([unit for pairs in waits.values() for _, unit in pairs]))
    rows = [["import jax", unit, 1.0]]
    for name, pairs in waits.items():
        rows.append([name, *np.median([(time, time / unit) for time, unit in pairs], 0).tolist()])
    rows += [[name, time, time / unit] for name, time in later.items()]
    report.table("Waiting, on stiff records", ["", "seconds", "times import jax"], rows)
    report.text(f"With 200 random lengths from 500 to 5,000, it compiled {programs} programs.")


def depth(jaxpr):
    """The longest chain of operations that wait for each other, before XLA fuses any. A loop of
    unknown length counts once."""
    done = {}
    for equation in jaxpr.eqns:
        values = jax.tree.leaves(list(equation.params.values()))
        inner = max((depth(x) for x in values if hasattr(x, "eqns")), default=1)
        before = max((done.get(id(x), 0) for x in equation.invars), default=0)
        repeats = equation.params["length"] if equation.primitive.name == "scan" else 1
        done |= dict.fromkeys(map(id, equation.outvars), before + repeats * inner)
    return max(done.values(), default=0)


def lockstep(report):
    """Counts on the accelerator's path, which is forced here. They are no times."""
    from jaxid.estimation import starts
    from jaxid.methods.refined_iv.step import RefinedIV

    def chain(length, backend):
        data = noisy(S1, systems.garnier_inputs(length))
        jax.clear_caches()
        with mock.patch("jax.default_backend", lambda: backend):
            return depth(jax.make_jaxpr(lambda d: jaxid.srivc(d, *ORDERS))(data))

    lengths = [10**k for k in range(3, report.runs(7, 4))]
    rows = [[length, chain(length, "cpu"), chain(length, "gpu")] for length in lengths]
    report.table("The serial depth of srivc on S1", ["samples", "a CPU", "an accelerator"], rows)

    def steps(batched, loop):
        taken, step = [], RefinedIV.moments

        def counted(problem, theta):
            def count(theta):
                return taken.append(theta[..., 0].size) or theta

            return step(problem, jax.pure_callback(count, theta, theta, vmap_method="expand_dims"))

        jax.clear_caches()
        with (
            mock.patch.object(RefinedIV, "moments", counted),
            mock.patch.object(starts, "thinning_loop", loop),
        ):
            keys, trial = jax.random.split(KEY, report.runs(1024, 128)), s1_trial()
            jax.block_until_ready(jax.vmap(trial)(keys) if batched else jax.lax.map(trial, keys))
        return sum(taken) / len(keys), len(taken)

    needed, rows = steps(False, jax.lax.while_loop)[0], []
    for name, loop in {
        "a plain loop": jax.lax.while_loop,
        "thinned": starts.thinning_loop,
    }.items():
        each, serial = steps(True, loop)
        rows.append([name, needed, each, 100 * (1 - needed / each), serial])
    header = ["", "steps needed", "steps taken", "wasted, %", "steps in a row"]
    report.table("The mean run of S1 under a wide vmap", header, rows)


def peers(report, python):
    """The peers fit discrete-time models, so all are judged by the simulated noise-free output."""
    u, ys, dt = scipy_srivc.s1_experiment(report.runs(10, 2))
    x, records = S1.simulate(u, dt=dt)[:, 0], [Data(u, y, dt=dt) for y in ys]
    jaxid.srivc(records[0], *ORDERS)
    results = {
        "jaxid.srivc": [
            (
                seconds(lambda r=r: jaxid.srivc(r, *ORDERS)),
                jaxid.srivc(r, *ORDERS).model.simulate(u, dt=dt)[:, 0],
            )
            for r in records
        ]
    }
    if python is None:
        report.text("Skipped SIPPY and jax-sysid: pass `--peers` the Python that has them.")
    else:
        job = json.dumps({"u": u.tolist(), "ys": ys.tolist(), "dt": dt})
        done = subprocess.run(
            [python, Path(__file__).with_name("peers.py")],
            input=job,
            text=True,
            stdout=subprocess.PIPE,
            check=True,
        )
        results |= json.loads(done.stdout.splitlines()[-1])
    rows = [
        [
            name,
            1e3 * float(np.median([time for time, _ in runs])),
            float(np.median([100 * np.std(x - np.array(y)) / x.std() for _, y in runs])),
        ]
        for name, runs in results.items()
    ]
    report.table(
        f"Other libraries on S1, medians of {len(ys)} records",
        ["", "ms a fit", "simulation error, % of the true output"],
        rows,
    )


def read_file(path, reader, form=None):
    """Seconds, and the memory before them."""
    import pandas as pd

    read = {
        "pandas": lambda: pd.read_csv(path),
        "dates": lambda: pd.read_csv(path, parse_dates=[0], date_format=form),
        "jaxid": lambda: jaxid.read(path, inputs="u", outputs="y"),
    }
    before = _with_peak(lambda: Data([0.0, 1.0], [0.0, 1.0], dt=1))[1]
    return seconds(read[reader]), before


def files(report):
    import pandas as pd

    size, rows = report.runs(200, 2) * 10**6, []
    noise = np.random.default_rng(0).standard_normal((10_000, 8))
    dates = {"ISO dates": "%Y-%m-%d %H:%M:%S", "day-first dates": "%d/%m/%Y %H:%M:%S"}
    for name, (columns, digits, step) in {
        "3 columns, 6 decimals": (2, 6, 0.001),
        "3 columns, 3 decimals": (2, 3, 0.01),
        "9 columns, all digits": (8, 17, 0.001),
        "times rounded at 30 Hz": (2, 6, 1 / 30),
        **dict.fromkeys(dates, (2, 6, 1)),
    }.items():
        cells = [",".join(f"{x:.{digits}f}" for x in row) for row in noise[:, :columns]]
        with tempfile.TemporaryDirectory() as folder, Path(folder, "log.csv").open("w") as file:
            file.write(",".join(["time", *"uyabcdef"[:columns]]) + "\n")
            for block in itertools.takewhile(lambda _: file.tell() < size, itertools.count()):
                t = step * (block * len(cells) + np.arange(len(cells)))
                stamps = [f"{x:.3f}" for x in t.tolist()]
                if name in dates:
                    iso = np.datetime_as_string(np.datetime64("2024-01-01") + t.astype("m8[s]"))
                    days = {
                        x: pd.Timestamp(x).strftime(dates[name][:8]) for x in set(iso.astype("U10"))
                    }
                    stamps = [f"{days[x[:10]]} {x[11:]}" for x in iso.tolist()]
                file.writelines(f"{a},{b}\n" for a, b in zip(stamps, cells, strict=True))
            file.flush()
            (theirs, _), _ = fresh(read_file, file.name, "pandas")
            dated = (
                fresh(read_file, file.name, "dates", dates[name])[0][0] if name in dates else theirs
            )
            (ours, before), peak = fresh(read_file, file.name, "jaxid")
        rows.append([name, ours, ours / theirs, ours / dated, 1e6 * (peak - before) / size])
    header = [
        "",
        "seconds",
        "times pandas.read_csv's",
        "times that with parse_dates",
        "times the file's size in memory",
    ]
    report.table(f"Reading a CSV file of {size // 10**6} MB", header, rows)


def against(report, other, part, rounds, only):
    """Each figure of a part with this package and with the other's: the best of a few rounds."""
    here, runs = Path(__file__).parents[1], {}
    for _, root in itertools.product(range(rounds), (Path(other).resolve(), here)):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "jaxid").symlink_to(root / "jaxid")
            Path(folder, "experiments").symlink_to(here / "experiments")
            call = [sys.executable, "-m", "experiments.speed", part, f"--out={folder}"]
            call += [f"--data={report.data}", *["--quick"] * report.quick]
            call += [f"--only={only}"] * bool(only)
            subprocess.run(call, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            for header, *rows in json.loads(Path(folder, "speed.json").read_text()):
                labels = [k for k, cell in enumerate(rows[0]) if k == 0 or isinstance(cell, str)]
                for row, (k, unit) in itertools.product(rows, enumerate(header)):
                    if k not in labels and not unit.startswith(("times", "distance")):
                        name = ", ".join(str(row[k]) for k in labels), unit
                        runs.setdefault(name, {}).setdefault(root == here, []).append(row[k])
    rows = []
    for (name, unit), figures in runs.items():
        rate = unit.endswith("a second")
        theirs, ours = ((max if rate else min)(figures[key]) for key in (False, True))
        rows.append([name, unit, theirs, ours, theirs / ours if rate else ours / theirs])
    report.table(f"{part}, beside the other", ["", "", "other", "this", "cost ratio"], rows)


def main(argv=None):
    parts = {
        part.__name__: part
        for part in (
            baseline,
            least_squares,
            estimators,
            growth,
            irregular,
            gradients,
            odes,
            default_solver,
            workflows,
            tracking,
            waiting,
            choosing,
            lockstep,
            files,
            peers,
        )
    }
    parser = argparse.ArgumentParser(add_help=False)
    for option in ("--peers", "--against", "--out", "--data", "--only"):
        parser.add_argument(option)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("parts", nargs="*")
    options, rest = parser.parse_known_args(argv)
    rest += [f"--{name}={value}" for name in ("out", "data") if (value := getattr(options, name))]
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown}; the parts are {list(parts)}")
    for name in set(ESTIMATORS) - set(options.only.split(",")) if options.only else ():
        del ESTIMATORS[name]
    report = Report("speed", __doc__, rest)
    report.text(
        f"JAX {jax.__version__} on {jax.device_count()} {jax.devices()[0].device_kind}, "
        f"{os.cpu_count()} cores."
    )
    with empty_cache():
        for name in options.parts or parts:
            if options.against and name != "peers":
                against(report, options.against, name, options.rounds, options.only)
            else:
                parts[name](report, *[options.peers] * (name == "peers"))


if __name__ == "__main__":
    main()
