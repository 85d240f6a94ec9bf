"""`each` against a loop of `srivc`, and its memory for more and more chunks.

python -m experiments.fleet
"""

import resource
import time

import numpy as np
from scipy import signal

import jaxid


def fleet(count):
    rng, records = np.random.default_rng(0), []
    for length in rng.integers(200, 600, count):
        u = np.repeat(rng.choice([-1.0, 1.0], 120), 5)[:length]
        b, a, _ = signal.cont2discrete(([rng.uniform(1, 3)], [rng.uniform(0.5, 2), 1]), 0.1)
        y = signal.lfilter(b.ravel(), a, u) + 0.05 * rng.normal(size=length)
        records.append(jaxid.Data(u, y, dt=0.1))
    return records


def estimate(record):
    return jaxid.srivc(record, 1)


def timed(call):
    """Returns the result, the CPU time and the wall time of the fastest of three calls."""
    times = []
    for _ in range(3):
        begun = time.process_time(), time.perf_counter()
        result = call()
        times.append(np.subtract((time.process_time(), time.perf_counter()), begun))
    return result, *np.min(times, 0)


if __name__ == "__main__":
    records = fleet(1000)
    batch, *ours = timed(lambda: np.asarray(jaxid.each(estimate, records).params))
    loop, *theirs = timed(lambda: np.array([estimate(record).params for record in records]))
    print("seconds of CPU and wall time:", np.round(ours, 2), "against", np.round(theirs, 2))
    print("ratios:", np.divide(theirs, ours).round(1), "difference:", abs(batch / loop - 1).max())
    for copies in 1, 4, 16:
        jaxid.each(estimate, records * copies)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"peak memory after {1000 * copies} records: {peak:.0f} MB")
