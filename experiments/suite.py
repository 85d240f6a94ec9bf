"""Working without tuning: the random-system suite"""

import warnings

import jax

import jaxid
from experiments.reporting import Report
from experiments.systems import RAO_GARNIER, random_case

HEADER = ["", "error over the true system's, at most", "solved", "converged", "warned"]


def row(name, cases, estimate, limit):
    fits = [estimate(case) for case in cases]
    solved = sum(
        case.excess(fit.model, fit.offset) <= limit for case, fit in zip(cases, fits, strict=True)
    )
    converged, warned = (sum(bool(getattr(f, n)) for f in fits) for n in ("converged", "warnings"))
    return [name, limit, f"{solved} of {len(cases)}", converged, warned]


def main(argv=None):
    report = Report("suite", __doc__, argv)
    warnings.simplefilter("ignore", jaxid.FitWarning)
    first = 1000  # the defaults were developed on lower seeds

    def cases(count, first=first, **options):
        return [random_case(first + k, **options) for k in range(report.runs(count, 2))]

    rows = [
        row(
            "srivc, orders 1 to 6",
            cases(300),
            lambda c: jaxid.srivc(c.data, c.poles, c.zeros),
            1.01,
        ),
        row(
            "srivc, unknown delay, orders 1 to 4",
            cases(200, delayed=True, max_order=4),
            lambda c: jaxid.srivc(c.data, c.poles, c.zeros, delay="estimate"),
            1.01,
        ),
    ]
    report.table(
        "Given the orders",
        HEADER,
        rows,
    )

    u = jaxid.signals.prbs(10, 7)
    x = RAO_GARNIER.simulate(u, dt=0.01)
    fits = jaxid.monte_carlo(
        lambda key: jaxid.srivc(jaxid.Data(u, jaxid.signals.add_noise(key, x, 10), dt=0.01), 4, 1),
        jax.random.key(0),
        report.runs(200),
    )
    summary = jaxid.summarize(fits, RAO_GARNIER)
    rows = zip(
        summary.names, summary.truth, summary.mean, summary.std, summary.coverage, strict=True
    )
    report.table(
        f"The Rao-Garnier plant at 10 dB: {summary.failures} of {summary.runs} failed",
        ["", "true", "mean", "std", "coverage"],
        rows,
    )

    rows = [
        row(
            f"identify, {name}",
            cases(100, 2000, delayed=delayed),
            lambda c: jaxid.identify(c.data),
            1.02,
        )
        for name, delayed in (("no delay", False), ("delayed", True))
    ]
    report.table(
        "Given nothing, orders 1 to 6",
        HEADER,
        rows,
    )


if __name__ == "__main__":
    main()
