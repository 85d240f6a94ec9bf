"""SIPPY and jax-sysid on the records that `experiments.speed` pipes in.

jax-sysid pins an old JAX, so this runs in an environment of its own and does not import jaxid:

    python -m venv peers && peers/bin/pip install sippy_unipi jax-sysid
    python -m experiments.speed peers --peers peers/bin/python
"""

import contextlib
import json
import sys
import time

import jax
import numpy as np
from jax_sysid.models import LinearModel
from scipy.signal import dlsim
from sippy_unipi import system_identification

jax.config.update("jax_enable_x64", True)


def sippy(method, **options):
    def fit(u, y, dt):
        model = system_identification(y[None], u.T, method, SS_fixed_order=4, tsample=dt, **options)
        return model.A, model.B, model.C, model.D

    return fit


def jax_sysid(u, y, dt):
    model = LinearModel(4, 1, 2, feedthrough=False)
    model.loss(rho_x0=1e-6, rho_th=1e-6)
    model.optimization(adam_epochs=1000, lbfgs_epochs=1000, iprint=-1)
    model.fit(y[:, None], u)
    return tuple(map(np.asarray, model.ssdata()))


PEERS = {
    "SIPPY N4SID, default horizon": sippy("N4SID"),
    "SIPPY N4SID, horizon 100": sippy("N4SID", SS_f=100),
    "jax-sysid, Adam then L-BFGS-B, with its compilation": jax_sysid,
}

if __name__ == "__main__":
    job = json.load(sys.stdin)
    u, results = np.array(job["u"]), {name: [] for name in PEERS}
    for name, fit in PEERS.items():
        for y in np.array(job["ys"]):
            began = time.perf_counter()
            with contextlib.redirect_stdout(sys.stderr):
                matrices = fit(u, y, job["dt"])
            elapsed = time.perf_counter() - began
            results[name].append((elapsed, dlsim((*matrices, job["dt"]), u)[1][:, 0].tolist()))
    print(json.dumps(results))
