"""Ahmed, Huang and Shah (2006): dead time and irregularly sampled output"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxid
from experiments import systems
from experiments.reporting import Report
from experiments.systems import AHMED
from jaxid import Data
from jaxid.signals import add_noise, rbs

KEY, DT = jax.random.key(0), 0.03
U = np.asarray(rbs(jax.random.key(1), 2000, 50))
ROWS = np.arange(2000)
KEPT = {0: ROWS >= 0, 33: ROWS % 3 < 2, 50: ROWS % 2 == 0, 67: ROWS % 3 == 0}
TRUTH = np.array([9, 2.4, -4, 1, 0.615])
PAPER = [9.0068, 2.4309, -4.0201, 1.0109, 0.6302], [0.0387, 0.0465, 0.0570, 0.0068, 0.0253]


def srivc(data, *orders):
    return jaxid.srivc(data, *orders, delay="estimate")


def in_the_papers_form(params):
    """a₂, a₁, b₁, b₀ and the delay with a₀ = 1, from the monic b₁, b₀, a₁, a₀ and the delay."""
    b1, b0, a1, a0, delay = params.T
    return jnp.stack([1 / a0, a1 / a0, b1 / a0, b0 / a0, delay], -1)


def total_error(estimates, truth):
    """Eq. 34."""
    return float((((estimates.mean(0) - truth) ** 2 + estimates.var(0)) / truth**2).mean())


def plot_errors(report, name, title, shares, errors):
    figure, ax = plt.subplots(figsize=(6, 3.6))
    for method, values in errors.items():
        ax.semilogy(shares, values, "o-", label=method)
    ax.set(xlabel="missing outputs, %", ylabel="total error (eq. 34)")
    ax.legend()
    report.table(
        title, ["missing, %", *shares], [[method, *values] for method, values in errors.items()]
    )
    report.figure(name, figure)


def simulation(report):
    x, runs = AHMED.simulate(U, dt=DT), report.runs(100)
    found = [
        float(method(Data(U, x, dt=DT), 2, 1).model.delay) - 0.615
        for method in (srivc, jaxid.delay_iv)
    ]
    report.text(
        f"Without noise the delay is off by {found[0]:.1e} (srivc) and {found[1]:.1e} (delay_iv)."
    )

    def study(method, kept, drop_rows=False):
        def trial(key, seen):
            y = add_noise(key, x, 10)
            if drop_rows:  # the input too is known only where the output is
                return method(Data(U[kept], y[kept], t=DT * ROWS[kept]), 2, 1)
            return method(Data(U, jnp.where(seen[:, None], y, jnp.nan), dt=DT), 2, 1)

        (fits,) = jaxid.monte_carlo(trial, KEY, runs, grid={"seen": kept[None]}).values()
        return np.asarray(in_the_papers_form(fits.params)), int(fits.converged.sum())

    def bound(kept):
        cov = jaxid.cramer_rao(
            AHMED, U, dt=DT, noise_std=x.std() * 0.1**0.5, observed=kept, estimate_delay=True
        )
        slope = jax.jacfwd(in_the_papers_form)(np.array([-4, 1, 2.4, 1, 0.615 * 9]) / 9)
        return np.sqrt(np.diag(slope @ cov @ slope.T))

    def input_instrument(data, *orders):
        return jaxid.delay_iv(data, *orders, instrument="input")

    rows = [
        ["true", *TRUTH.tolist(), ""],
        ["paper mean", *PAPER[0], ""],
        ['paper "variance"', *PAPER[1], ""],
    ]
    for name, method, share in [
        ("delay_iv", jaxid.delay_iv, 0),
        ('delay_iv, instrument="input"', input_instrument, 0),
        ("srivc", srivc, 0),
        ("srivc, 67 % missing", srivc, 67),
    ]:
        estimates, converged = study(method, KEPT[share])
        rows += [
            [f"{name}: mean", *estimates.mean(0), f"{converged} of {runs}"],
            ["std", *estimates.std(0, ddof=1), ""],
        ]
        rows += [["std / Cramér-Rao bound", *estimates.std(0, ddof=1) / bound(KEPT[share]), ""]]
    report.table("Table 1", ["", "a2", "a1", "b1", "b0", "delay", "converged"], rows)

    errors = {
        name: [total_error(study(method, kept, drop)[0], TRUTH) for kept in KEPT.values()]
        for name, method, drop in [
            ("available rows only", jaxid.delay_iv, True),
            ("iterative prediction", jaxid.iterative_prediction, False),
            ("srivc", srivc, False),
        ]
    }
    plot_errors(report, "figure1", "Figure 1: total error", list(KEPT), errors)


def dryer(report, path):
    """The paper's mixing tank is not public. The dryer's first-order model stands in for it."""
    data = systems.dryer(path)[0].detrend(0)
    shares, errors = [30, 50, 70], {}
    for name, method, drop_rows in [
        ("available rows only", jaxid.delay_iv, True),
        ("iterative prediction", jaxid.iterative_prediction, False),
        ("srivc", srivc, False),
    ]:

        def trial(key, share, method=method, drop_rows=drop_rows):
            rank, kept = jax.random.permutation(key, len(data)), len(data) * (100 - share) // 100
            if drop_rows:
                rows = jnp.sort(rank[:kept])
                return method(Data(data.u[rows], data.y[rows], t=data.t[rows]), 1).params
            y = jnp.where(rank[:, None] < kept, data.y, jnp.nan)
            return method(Data(data.u, y, dt=data.dt), 1).params

        grid = {"share": shares if drop_rows else np.array([0, *shares])}
        sweep = jaxid.monte_carlo(trial, KEY, report.runs(100), grid=grid)
        nominal = np.asarray(method(data, 1).params if drop_rows else sweep[0][0])
        errors[name] = [total_error(np.asarray(sweep[share]), nominal) for share in shares]
    plot_errors(
        report,
        "figure2",
        "Figure 2: the dryer, against each method's fit of all samples",
        shares,
        errors,
    )


def main(argv=None):
    report = Report("ahmed2006", __doc__, argv)
    simulation(report)
    if path := report.measured("contsid_dryer.mat"):
        dryer(report, path)


if __name__ == "__main__":
    main()
