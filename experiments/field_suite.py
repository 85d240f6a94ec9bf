"""The field suite: a plant, a test and a recording, each with the flaws that they have in practice.

Nothing here imports jaxid. A record is the plain experiment changed by one or more traits, so
`make(("hum", "slow analyser"), seed)` has both. `mixed(seed)` draws three. `judge` scores an
estimate against an oracle that is told the structure, the flaws and the truth as a start.
"""

import zlib
from types import SimpleNamespace

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from experiments.plant_suite import binary, simulate


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def lags(*times, zero=0.0, delay=0.0, gain=1.0):
    den = np.poly([-1 / t for t in times])
    return np.trim_zeros(gain * den[-1] * np.array([zero, 1.0]), "f"), den, delay


# The plant. Time counts in samples, and `c.T` is its main time constant.


def long_dead_time(c, rng):
    c.plants = [lags(c.T, delay=between(rng, 4, 10) * c.T)]


def inverse_response(c, rng):
    c.plants = [lags(c.T, c.T / 3, zero=-c.T * between(rng, 0.3, 1), delay=rng.uniform(0, c.T / 2))]


def three_inputs(c, rng):
    c.plants = [
        lags(c.T * between(rng, 0.3, 3), delay=rng.uniform(0, c.T), gain=g * between(rng, 0.5, 2))
        for g in (1, -1, 1)
    ]


# The test.


def few_steps(c, rng):
    def signal():
        edges = np.sort(rng.uniform(0.05, 0.85, 4)) * c.N
        return np.r_[0, rng.uniform(0.5, 1.5, 4) * [1, -1, 1, -1]][
            np.searchsorted(edges, np.arange(c.N))
        ]

    c.signal = signal


def chirp(c, rng):
    def signal():
        w = np.geomspace(0.2, between(rng, 5, 10), c.N) / c.T
        return np.sin(np.cumsum(w[:: rng.choice([-1, 1])]))

    c.signal = signal


def short_record(c, rng):
    c.N = int(c.T * between(rng, 10, 16))


# The disturbance. `c.v` is added to the output, and the oracle regresses on `c.extras`.


def hum(c, rng):
    phase = between(rng, 0.3, 2) * np.arange(c.N)
    c.extras += [f(k * phase) for k in (1, 2) for f in (np.sin, np.cos)]
    c.v += 0.7 * np.sin(phase + rng.uniform(0, 7)) + 0.2 * np.sin(2 * phase + rng.uniform(0, 7))


def daily_cycle(c, rng):
    phase = 2 * np.pi * rng.uniform(4, 9) * np.arange(c.N) / c.N
    c.extras += [np.sin(phase), np.cos(phase)]
    c.v += 1.2 * np.sin(phase + rng.uniform(0, 7))


def coloured(c, rng):
    c.colour, c.noise = [1, -0.95], 0.2


# The recording. `c.kept` marks the samples that the oracle trusts.


def clipped_sensor(c, rng):
    top = np.quantile(c.y, rng.uniform(0.7, 0.85))
    c.kept &= c.x + c.v < top - 2 * c.noise
    c.y = np.minimum(c.y, top)


def slow_analyser(c, rng):
    """The logger repeats each reading until the next."""
    every = rng.integers(4, 11)
    c.kept &= np.arange(c.N) % every == 0
    c.y = np.repeat(c.y[::every], every)[: c.N]


def frozen_sensor(c, rng):
    for start in rng.integers(c.N // 10, c.N, 3):
        c.y[start : start + c.N // 16], c.kept[start : start + c.N // 16] = c.y[start], False


def noisy_input(c, rng):
    c.logged = c.u + 0.3 * c.u.std(0) * rng.standard_normal(c.u.shape)


STAGES = {
    "plant": [long_dead_time, inverse_response, three_inputs],
    "test": [few_steps, chirp, short_record],
    "disturbance": [hum, daily_cycle, coloured],
    "recording": [clipped_sensor, slow_analyser, frozen_sensor, noisy_input],
}


def name(trait):
    return trait.__name__.replace("_", " ")


def traits():
    return [name(t) for stage in STAGES.values() for t in stage]


def mixed(seed):
    """Three traits from three stages. A short record has no room for a long dead time."""
    rng = np.random.default_rng([seed, 3])
    while True:
        stages = [list(STAGES.values())[k] for k in np.sort(rng.choice(4, 3, replace=False))]
        drawn = tuple(name(stage[rng.integers(len(stage))]) for stage in stages)
        if not {"long dead time", "short record"} <= set(drawn):
            return drawn


def make(wanted, seed):
    """`u` (N, nu), `y` and `dt` are what a user has; the rest is the truth."""
    assert set(wanted) <= set(traits()), wanted
    rng = np.random.default_rng([seed, zlib.crc32(repr(tuple(wanted)).encode())])
    c = SimpleNamespace(traits=wanted, N=2000, T=between(rng, 10, 30), colour=[1.0], noise=0.07)

    def apply(stage):
        for trait in STAGES[stage]:
            if name(trait) in wanted:
                trait(c, rng)

    c.plants = [lags(c.T, c.T / between(rng, 2, 5), delay=rng.uniform(0, c.T / 2))]
    apply("plant")
    c.signal = lambda: binary(rng, int(0.7 * c.T), c.N)
    apply("test")
    c.u = np.column_stack([c.signal() for _ in c.plants])
    c.x = sum(simulate(b, a, u, d) for (b, a, d), u in zip(c.plants, c.u.T, strict=False))
    c.plants, c.x = [(b / c.x.std(), a, d) for b, a, d in c.plants], c.x / c.x.std()
    c.v, c.extras, c.kept, c.logged = np.zeros(c.N), [np.ones(c.N)], np.ones(c.N, bool), c.u
    apply("disturbance")
    noise = lfilter([1], c.colour, rng.standard_normal(c.N))
    c.y = c.x + c.v + c.noise * noise / noise.std()
    c.clean = c.y.copy()
    apply("recording")

    c.dt, size, c.gain = between(rng, 1e-3, 1e2), between(rng, 0.1, 100), between(rng, 0.01, 100)
    c.applied = c.u
    c.u = size * (c.logged + rng.uniform(2, 8, len(c.plants)))
    c.y = size * c.gain * (c.y + rng.uniform(-20, 20))
    return c


def error(c, plants, dt=1.0, gain=1.0):
    """Relative RMS error of the frequency responses, where the inputs have power."""
    w = 2 * np.pi * np.arange(2, c.N // 2) / c.N
    steps = np.diff(c.applied, axis=0, prepend=c.applied[:1]).T
    weight = np.abs(np.fft.rfft(steps)[:, 2 : c.N // 2]) / np.sin(w / 2)

    def response(plants, s):
        return np.array(
            [np.polyval(b, s) / np.polyval(a, s) * np.exp(-s * d) for b, a, d in plants]
        )

    truth = response(c.plants, 1j * w)
    wrong = response(plants, 1j * w / dt) / gain - truth
    return np.linalg.norm(weight * wrong) / np.linalg.norm(weight * truth)


def oracle(c):
    """The oracle's plants."""
    sizes = np.cumsum([len(b) + len(a) for b, a, _ in c.plants])

    def plants(theta):
        parts = np.split(theta, sizes[:-1])
        return [
            (b * p[: len(b)], np.r_[1, a[1:] * abs(p[len(b) : -1])], abs(d * p[-1]))
            for (b, a, d), p in zip(c.plants, parts, strict=False)
        ]

    rows = np.flatnonzero(c.kept)
    pull = (-c.colour[1]) ** np.diff(rows) if len(c.colour) > 1 else np.zeros(len(rows) - 1)

    def white(signal):
        return (signal[rows[1:]] - pull * signal[rows[:-1]]) / np.sqrt(1 - pull**2)

    extras = np.column_stack([white(e) for e in c.extras])

    def residuals(theta):
        e = white(
            c.clean
            - sum(
                simulate(b, a, u, d)
                for (b, a, d), u in zip(plants(theta), c.applied.T, strict=False)
            )
        )
        return e - extras @ np.linalg.lstsq(extras, e, rcond=None)[0]

    return plants(least_squares(residuals, np.ones(sizes[-1]), max_nfev=60).x)


def judge(c, plants):
    """`plants` holds (num, den, delay) for each input, in the user's units.

    Solved: the response is within three times the oracle's error, or 5 %; the gains are within
    three times the oracle's error, or 10 %; and no channel has more than one pole too many.
    """
    best = oracle(c)
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = [np.array([b[-1] / a[-1] for b, a, _ in p]) for p in (c.plants, best, plants)]
        off = [
            np.linalg.norm(g - gains[0]) / np.linalg.norm(gains[0])
            for g in (gains[1], gains[2] / c.gain)
        ]
    wrong, margin = error(c, plants, c.dt, c.gain), max(3 * error(c, best), 0.05)
    spare = max(
        len(np.trim_zeros(a, "f")) - len(true)
        for (_, a, _), (_, true, _) in zip(plants, c.plants, strict=False)
    )
    solved = wrong <= margin and off[1] <= max(3 * off[0], margin, 0.1) and spare <= 1
    return SimpleNamespace(
        solved=bool(solved),
        error=wrong,
        margin=margin,
        gain_error=off[1],
        spare=spare,
        gains=c.gain * gains[0],
    )
