"""Frequency responses: random plants beside vector fitting, and the estimate from a record"""

import time
import warnings

import numpy as np
from scipy import signal

import jaxid
from experiments import plant_suite
from experiments.reporting import Report
from jaxid import FrequencyData, TransferFunction


def random_response(seed, points=600):
    """2 to 20 poles over one to five decades, with damping from 0.005 to 0.7. Zeros lie among them,
    a fifth of those on the right. Every other seed has a delay of up to 20 radians at the highest
    frequency. The noise is 30 dB below each point."""
    rng = np.random.default_rng(seed)
    poles, decades, unit = 2 + seed // 2 % 19, rng.uniform(1, 5), 10 ** rng.uniform(-3, 4)
    zeros = max(0, poles - int(rng.integers(1, 4)))

    def polynomial(degree, right):
        pairs = degree // 2
        places = (np.arange(pairs) + rng.uniform(0.1, 0.9, pairs)) / max(pairs, 1)
        speeds = unit * 10 ** (decades * np.r_[places, rng.uniform(0, 1, degree % 2)])
        signs = np.where(rng.random(len(speeds)) < right, 1, -1)
        damping = np.exp(rng.uniform(np.log(0.005), np.log(0.7), pairs))
        upper = speeds[:pairs] * (signs[:pairs] * damping + 1j * np.sqrt(1 - damping**2))
        return np.atleast_1d(np.poly(np.r_[upper, upper.conj(), (signs * speeds)[pairs:]]).real)

    w = unit * np.geomspace(0.5, 2 * 10**decades, points)
    num, den, delay = (
        polynomial(zeros, 0.2),
        polynomial(poles, 0),
        seed % 2 * rng.uniform(1, 20) / w[-1],
    )
    num = num * den[-1] / num[-1] * 10 ** rng.uniform(-3, 3)
    exact = np.polyval(num, 1j * w) / np.polyval(den, 1j * w) * np.exp(-1j * w * delay)
    std = abs(exact) * 10 ** (-30 / 20)
    noise = std * (rng.normal(size=points) + 1j * rng.normal(size=points)) / 2**0.5
    return TransferFunction(num, den, delay), FrequencyData(w, exact + noise, std=std), exact


def vector_fit(data, poles, delay):
    """scikit-rf's, which has no delay and no weights. So it is given the true delay."""
    import skrf

    w, late = np.asarray(data.w), np.exp(-1j * np.asarray(data.w) * float(delay))
    values = (np.asarray(data.response) / late).reshape(-1, 1, 1)
    network = skrf.Network(frequency=skrf.Frequency.from_f(w / (2 * np.pi), unit="Hz"), s=values)
    fitting = skrf.vectorFitting.VectorFitting(network)
    fitting.vector_fit(poles % 2, poles // 2, init_pole_spacing="log", fit_constant=False)
    return fitting.get_model_response(0, 0, w / (2 * np.pi)) * late


def random_plants(report, seeds):
    def ours(truth, data):
        orders = len(truth.den) - 1, len(truth.num) - 1
        return jaxid.srivc(data, *orders, delay="estimate" if truth.delay else 0.0)

    try:
        import skrf
    except ImportError:
        skrf = report.text("Skipped vector fitting: pip install scikit-rf.")
    results, covered, missed = {}, [], []
    for seed in seeds:
        truth, data, exact = random_response(seed)
        fit = ours(truth, data)  # which compiles it
        calls = {"srivc": lambda: ours(truth, data).params}  # noqa: B023
        if skrf:
            calls["vector fitting"] = lambda: vector_fit(data, len(truth.den) - 1, truth.delay)  # noqa: B023
        for name, call in calls.items():
            began = time.perf_counter()
            fitted = np.asarray(call())
            seconds = time.perf_counter() - began
            fitted = np.asarray(fit.model.frequency_response(data.w)) if name == "srivc" else fitted
            cost, true_cost = (
                np.sum(abs((data.response - x) / data.std) ** 2) for x in (fitted, exact)
            )
            error = np.sqrt(np.mean(abs(fitted / exact - 1) ** 2))
            plain = np.linalg.norm(fitted - exact) / np.linalg.norm(exact)
            results.setdefault((name, bool(truth.delay)), []).append(
                (cost <= true_cost, error, plain, seconds)
            )
            missed += [(seed, round(float(cost / true_cost), 3), fit.status.name)] * bool(
                name == "srivc" and not (cost <= true_cost and fit.converged)
            )
        true = np.r_[truth.num, truth.den[1:], [truth.delay] * bool(truth.delay)]
        covered.append(np.asarray(abs(fit.params - true) <= 1.96 * fit.stderr))
    rows = [
        [name, "yes" if late else "no", f"{sum(r[0] for r in runs)} of {len(runs)}"]
        + (np.median(runs, 0)[1:] * [100, 100, 1000]).tolist()
        for (name, late), runs in sorted(results.items())
    ]
    header = [
        "",
        "delay",
        "reach the true model's cost",
        "relative error, %",
        "unweighted error, %",
        "ms",
    ]
    report.table("Random responses, medians", header, rows)
    report.text(
        f"The 95 % intervals hold {100 * np.concatenate(covered).mean():.1f} % of the true "
        f"parameters. Seed, cost over the true one, and status of the other fits: {missed}"
    )


def against_welch(report):
    """Both are judged against the sampled plant's own response, where the input has power."""
    rows = []
    for seed in range(report.runs(10, 2)):
        case = plant_suite.make("resonant", seed)
        u, y = case["plain"]
        found = jaxid.frequency_response(jaxid.Data(u, y, dt=1))
        w = np.asarray(found.w)
        truth = signal.freqz(*plant_suite.sampled(case["num"], case["den"]), w)[1]
        weight = np.cos(w / 2)  # the spectrum of a binary signal with a clock of two

        def error(estimate, truth=truth, weight=weight):
            return np.linalg.norm(weight * (estimate - truth)) / np.linalg.norm(weight * truth)

        def welch(length, u=u, y=y, w=w):
            options = {"nperseg": length, "nfft": len(u)}
            return (signal.csd(u, y, **options)[1] / signal.welch(u, **options)[1])[1 : len(w) + 1]

        ours = np.asarray(found.response) * -np.expm1(-1j * w) / (1j * w)
        best = min(error(welch(length)) for length in (64, 128, 256, 384, 512, 768, 1000, 1333))
        inside = abs(ours - truth) <= 1.73 * np.asarray(found.std) * np.sinc(w / (2 * np.pi))
        rows.append([seed, 100 * error(ours), 100 * best, error(ours) / best, 100 * inside.mean()])
    header = ["seed", "error, %", "Welch's best, %", "ratio", "within the 95 % circle, %"]
    report.table("frequency_response on resonant records", header, rows)


def main(argv=None):
    report = Report("frequency", __doc__, argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        against_welch(report)
        random_plants(report, range(report.runs(100, 2)))


if __name__ == "__main__":
    main()
