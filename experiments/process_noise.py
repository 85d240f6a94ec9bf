"""pem: a measured house, black boxes of several orders, and its intervals

SIPPY joins the black boxes if it is installed: pip install sippy_unipi.
"""

import contextlib
import importlib.util
import resource
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxid
from experiments import state_space_suite as suite
from experiments import systems
from experiments.reporting import Report

FIRST_SEED = 1000  # pem was developed on lower seeds
# pySIP's estimates and standard errors for the house.
PUBLISHED = {
    "Ro": (0.017593, 0.000927),
    "Ri": (0.001984, 0.000075),
    "Cw": (169.6, 7.7),
    "Ci": (18.95, 0.77),
}


class House(jaxid.LinearODE):
    """The wall and the air, driven by the outdoor temperature and the heating."""

    Ro: float
    Ri: float
    Cw: float
    Ci: float
    x0: jax.Array

    def matrices(self):
        wall, air = 1 / self.Cw, 1 / self.Ci
        a = [[-wall / self.Ro - wall / self.Ri, wall / self.Ri], [air / self.Ri, -air / self.Ri]]
        return a, [[wall / self.Ro, 0], [0, air]], [0, 1], 0


GUESS = House(0.01, 0.001, 100.0, 10.0, jnp.zeros(2))
OPTIONS = {"init": GUESS, "initial": "estimate", "positive": list(PUBLISHED)}


def house(report):
    if path := report.measured("armadillo.csv"):
        logged = jaxid.read(path, inputs=["T_ext", "P_hea"], outputs="T_int", time=0)
        data = jaxid.Data(logged.u[:-1], logged.y[:-1], dt=logged.dt / 86400, hold="foh")
        fit, plain = jaxid.pem(data, **OPTIONS, disturbed=[0]), jaxid.coe(data, **OPTIONS)
        rows = [
            [name, *published, *(float(x[k]) for f in (fit, plain) for x in (f.params, f.stderr))]
            for k, (name, published) in enumerate(PUBLISHED.items())
        ]
        report.table("The house", ["", "published", "±", "pem", "±", "coe", "±"], rows)
        report.text(f"```text\n{fit}\n```\n\ncoe warns of {list(plain.warnings)}.")


def simulated_house(key, length):
    """With the published values. The wall's noise is held over eighths of a sample."""
    truth, fine, keys = (
        House(*(x for x, _ in PUBLISHED.values()), jnp.zeros(2)),
        8,
        jax.random.split(key),
    )
    k = np.arange(length)
    u = np.c_[5 * np.sin(2 * np.pi * k / 48), 1500 * (k // 40 % 2)]
    (a, b, c, _), dt = truth.matrices(), 1 / 48 / fine
    noise = 0.521 / dt**0.5 * jax.random.normal(keys[0], (length * fine, 1))
    plant = jaxid.StateSpace(a, np.c_[b, [1, 0]], c)
    y = plant.simulate(jnp.hstack([u.repeat(fine, 0), noise]), dt=dt)[::fine]
    return jaxid.Data(u, y + 0.0343 * jax.random.normal(keys[1], y.shape), dt=1 / 48)


def coverage(report):
    right, rows = np.array([x for x, _ in PUBLISHED.values()]), []
    for name, options in {"pem": {"disturbed": [0]}, "coe": {}}.items():
        fits = jaxid.monte_carlo(
            lambda key, name=name, more=options: getattr(jaxid, name)(
                simulated_house(key, 960), **OPTIONS, **more
            ),
            jax.random.key(FIRST_SEED),
            report.runs(500),
        )
        inside = np.abs(fits.params[:, :4] - right) < 1.96 * fits.stderr[:, :4]
        rows.append([name, int(fits.converged.sum()), *(100 * np.mean(inside, 0)).tolist()])
    report.table("95 % intervals over twenty days cover, %", ["", "converged", *PUBLISHED], rows)


def timed(call):
    """The result and the seconds of a call that has been compiled."""
    began = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - began


def growth(report):
    rows = []
    for length in (1000, 10_000, 100_000)[: report.runs(3, 1)]:
        whole = simulated_house(jax.random.key(0), length)
        holed = jaxid.Data(whole.u, whole.y.at[5].set(jnp.nan), dt=whole.dt)
        calls = [partial(jaxid.pem, data, **OPTIONS, disturbed=[0]) for data in (whole, holed)]
        found = [[timed(call) for _ in range(2)][1] for call in calls]
        rows.append([length, *(1e6 * seconds / length / int(fit.steps) for fit, seconds in found)])
    report.table("µs a sample and a step", ["samples", "steady", "time-varying"], rows)


def sippy_response(case, method):
    """SIPPY's subspace estimate, which is told the order, taken to continuous time."""
    from sippy_unipi import system_identification

    with contextlib.redirect_stdout(None):
        model = system_identification(case.y.T, case.u.T, method, SS_fixed_order=case.order)
    block = np.block([[model.A, model.B], [np.eye(3, case.order + 3, case.order)]])
    a, b = np.split(linalg.logm(block).real[: case.order] / case.dt, [case.order], 1)
    return suite.response(a, b, model.C)


def pem_response(case):
    return np.asarray(
        jaxid.pem(jaxid.Data(case.u, case.y, dt=case.dt)).model.frequency_response(suite.W)
    )


def black_boxes(report):
    methods, rows = {"pem": pem_response}, []
    if importlib.util.find_spec("sippy_unipi"):
        methods |= {name: partial(sippy_response, method=name) for name in ("N4SID", "PARSIM-K")}
    seeds = range(FIRST_SEED, FIRST_SEED + report.runs(3, 1))
    for order in (4, 8, 12)[: report.runs(3, 1)]:
        cases = [suite.make(kind, order, seed) for kind in suite.KINDS for seed in seeds]
        oracles = np.array([suite.oracle(case) for case in cases])
        for name, method in methods.items():
            ratios = np.array([suite.error(case, method(case)) for case in cases]) / oracles
            times = [timed(partial(method, case))[1] for case in cases[:: len(seeds)]]
            by_kind = np.median(ratios.reshape(len(suite.KINDS), -1), 1).tolist()
            solved = f"{sum(ratios <= 1.5)} of {len(cases)}"
            rows.append([order, name, solved, *by_kind, max(ratios), max(times)])
            print(order, name, ratios.round(2), flush=True)
    header = ["order", "", "solved", *suite.KINDS, "worst", "most seconds"]
    report.table("The state-space suite: median errors over the oracle's", header, rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    report.text(f"With all its compiled programs, the process took at most {peak:.1f} GB.")


def measured(report):
    records = {}
    if path := report.measured("contsid_winding.mat"):
        records["winding"] = systems.winding(path)
    if path := report.measured("daisy_cd_arm.dat"):
        records["CD arm"] = jaxid.read(path, inputs=[0, 1], outputs=[2, 3], dt=1).split(0.6)
    for name, (estimation, validation) in records.items():
        fit = jaxid.pem(estimation)
        scores = (np.round(jaxid.compare(fit, validation, horizon=k).bfr, 1) for k in (None, 1))
        report.text(f"{name}: {' '.join(fit.notes)} Its status is {fit.status.name}.")
        report.text(f"The BFR is {next(scores)}, and {next(scores)} one step ahead.")


def main(argv=None):
    report = Report("process_noise", __doc__, argv)
    warnings.simplefilter("ignore", jaxid.FitWarning)
    for part in (house, coverage, growth, black_boxes, measured)[: report.runs(5, 4)]:
        part(report)


if __name__ == "__main__":
    main()
