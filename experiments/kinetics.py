"""Grey boxes from chemistry and biology: many starts beside SciPy's, and intervals"""

import time
import warnings
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize

import jaxid
from experiments.reporting import Report
from jaxid.methods.coe.many_starts import _latin_hypercube

PUBLISHED = np.array([5.926, 2.963, 2.047, 27.45, 4.00]) * 1e-5


def pinene(k, x):
    """Box, Hunter, MacGregor and Erjavec (1973)."""
    to_dimer = k[3] * x[2] - k[4] * x[4]
    return [
        -(k[0] + k[1]) * x[0],
        k[0] * x[0],
        k[1] * x[0] - k[2] * x[2] - to_dimer,
        k[2] * x[2],
        to_dimer,
    ]


def predator_and_prey(k, x):
    """Lotka and Volterra's equations."""
    return [x[0] * (k[0] - k[1] * x[1]), x[1] * (k[3] * x[0] - k[2])]


def hires(k, x):
    """Schäfer's (1975) model of a plant's response to light, which is stiff."""
    bound = k[3] * x[5] * x[7] - 1.81 * x[6]
    return [
        -k[0] * x[0] + k[1] * x[1] + k[2] * x[2] + 0.0007,
        k[0] * x[0] - (k[1] + k[2]) * x[1],
        -(k[0] + k[2]) * x[2] + k[1] * x[3] + k[4] * x[4],
        k[2] * x[1] + k[0] * x[2] - (k[1] + k[5]) * x[3],
        -(k[0] + k[4]) * x[4] + k[1] * (x[5] + x[6]),
        -k[3] * x[5] * x[7] + k[5] * (x[3] + x[6]) + k[0] * x[4] - k[1] * x[5],
        bound,
        -bound,
    ]


class Problem(NamedTuple):
    field: object
    rates: list
    x0: list
    t: np.ndarray
    bounds: tuple

    def solve(self, k, rtol):
        scale = rtol * 1e-3 * max(self.x0)
        found = integrate.solve_ivp(
            lambda _, x: self.field(k, x),
            (0, self.t[-1]),
            self.x0,
            "LSODA",
            self.t,
            rtol=rtol,
            atol=scale,
        )
        return found.y.T if found.success else np.full((len(self.t), len(self.x0)), np.nan)

    def guess(self, rate):
        class Kinetics(jaxid.ODE):
            k: jax.Array
            x0: jax.Array
            field: ClassVar = staticmethod(self.field)

            def vector_field(self, t, x, u):
                return jnp.array(self.field(self.k, x))

        return Kinetics(jnp.full(len(self.rates), rate), jnp.array(self.x0, float))


PROBLEMS = {
    "α-pinene": Problem(
        pinene, PUBLISHED, [100, 0, 0, 0, 0], np.geomspace(1230, 36420, 8), (1e-8, 1)
    ),
    "predator and prey": Problem(
        predator_and_prey, [0.55, 0.028, 0.8, 0.024], [33, 6], np.arange(1.0, 21), (0.003, 3)
    ),
    "HIRES": Problem(
        hires,
        [1.71, 0.43, 8.32, 280, 0.035, 0.69],
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        np.geomspace(0.1, 320, 15),
        (0.01, 1000),
    ),
}


def published(report):
    if path := report.measured("pinene.csv"):
        table, problem = np.loadtxt(path, delimiter=",", skiprows=1), PROBLEMS["α-pinene"]
        data = jaxid.Data(None, table[:, 1:], t=table[:, 0], start_time=0)
        options = {"bounds": {"k": problem.bounds}, "sigma": "common", "starts": report.runs(30)}
        fit = jaxid.coe(data, init=problem.guess(0.5), **options)
        squares = float((jaxid.compare(fit, data, initial="rest").residuals ** 2).sum())
        report.text(f"```text\n{fit}\n```\n\nThe sum of squares is {squares:.3f}.")


def by_scipy(problem, y, starts):
    """In the logarithms of the rates, with differences that outweigh the solver's error."""

    def errors(logarithms):
        return np.nan_to_num((problem.solve(np.exp(logarithms), 1e-7) - y).ravel(), nan=1e6)

    options = {"bounds": np.log(problem.bounds), "diff_step": 1e-4, "max_nfev": 200}
    return np.array([2 * optimize.least_squares(errors, np.log(x), **options).cost for x in starts])


def beside_scipy(report):
    rows, count = [], report.runs(100, 2)
    for name, problem in list(PROBLEMS.items())[: report.runs(3, 1)]:
        clean = problem.solve(problem.rates, 1e-10)
        y = clean + 0.01 * clean.max() * np.random.default_rng(0).normal(size=clean.shape)
        (low, high), data = problem.bounds, jaxid.Data(None, y, t=problem.t, start_time=0)
        guess, began = problem.guess(high / 2), time.perf_counter()
        fit = jaxid.coe(data, init=guess, bounds={"k": (low, high)}, sigma="common", starts=count)
        own = float(fit.measurement_noise[0]) ** 2 * y.size
        seconds, began = time.perf_counter() - began, time.perf_counter()
        others = low * (high / low) ** _latin_hypercube(count - 1, len(guess.k), None)
        costs = by_scipy(problem, y, np.vstack([guess.k, others]))
        theirs, reached = time.perf_counter() - began, int((costs < 1.001 * costs.min()).sum())
        agreeing = int(fit.agreeing_starts)
        rows.append([name, own, costs.min(), agreeing, reached, seconds, theirs, seconds / theirs])
    header = ["", "squares", "SciPy's", "starts that agree", "SciPy's", "s", "SciPy's", "ratio"]
    report.table(f"{count} starts, with compilation", header, rows)


def epidemic(k, x):
    """Kermack and McKendrick's model of 763 people: the susceptible and the ill."""
    return [-k[0] * x[0] * x[1] / 763, k[0] * x[0] * x[1] / 763 - k[1] * x[1]]


def single_descents(report):
    problem = Problem(epidemic, [1.7, 0.45], [760, 3], np.arange(1.0, 15), (0, np.inf))
    y = problem.solve(problem.rates, 1e-10)[:, 1] + 10 * np.random.default_rng(0).normal(size=14)
    data, model = jaxid.Data(None, y, t=problem.t, start_time=0), problem.guess(1.0)

    class Ill(type(model)):
        def output(self, t, x, u):
            return x[1:]

    def errors(k):
        return np.nan_to_num(problem.solve(k, 1e-9)[:, 1] - y, nan=1e6)

    found = {"coe, positive": [], "SciPy, bounded": []}
    for guess in 0.01 * 3000 ** _latin_hypercube(report.runs(100), 2, None):
        fit = jaxid.coe(data, init=Ill(jnp.array(guess), model.x0), positive="k")
        theirs = optimize.least_squares(errors, guess, bounds=problem.bounds, diff_step=1e-5)
        found["coe, positive"].append((fit.model.k, int(fit.steps)))
        found["SciPy, bounded"].append((theirs.x, theirs.nfev))
    rows = []
    for name, own in found.items():
        steps = [count for k, count in own if np.allclose(k, problem.rates, rtol=0.1)]
        rows.append([name, len(steps), float(np.median(steps)), max(count for _, count in own)])
    header = ["", "found", "median steps of those", "most steps of any"]
    report.table("An epidemic, from single guesses of 0.01 to 30", header, rows)


class Decay(jaxid.LinearODE):
    rate: float
    x0: jax.Array

    def matrices(self):
        return [[-self.rate]], jnp.zeros((1, 0)), [1]


def coverage(report):
    clean, rows = 10 * np.exp(-0.1 * np.arange(60)), []
    for options in ({"sigma": "proportional"}, {"sigma": "combined"}, {"covariance": "robust"}, {}):

        def trial(key, options=options):
            data = jaxid.Data(None, clean * (1 + 0.1 * jax.random.normal(key, (60,))), dt=0.1)
            return jaxid.coe(data, init=Decay(0.7, jnp.array([8.0])), initial="estimate", **options)

        fits = jaxid.monte_carlo(trial, jax.random.key(0), report.runs(500))
        inside = abs(fits.params - np.array([1, 10])) < 1.96 * fits.stderr
        rows.append([options, int(fits.converged.sum()), *(100 * np.mean(inside, 0)).tolist()])
    report.table(
        "Under proportional noise, 95 % intervals cover", ["", "converged", "rate", "x0"], rows
    )


def main(argv=None):
    report = Report("kinetics", __doc__, argv)
    warnings.simplefilter("ignore")
    for part in (published, beside_scipy, single_descents, coverage):
        part(report)


if __name__ == "__main__":
    main()
