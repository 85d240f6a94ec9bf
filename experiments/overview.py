"""The README's picture: python -m experiments.overview docs/overview.png"""

import sys

import jax
import matplotlib.pyplot as plt

import jaxid

if __name__ == "__main__":
    plant = jaxid.TransferFunction([-0.5, 1], [1, 0.6, 1], delay=0.4)
    u = jaxid.signals.prbs(stages=6, clock=10)
    y = jaxid.signals.add_noise(jax.random.key(0), plant.simulate(u, dt=0.1), snr_db=6)
    estimation, validation = jaxid.Data(u, y, dt=0.1).split(0.5)
    fit = jaxid.srivc(estimation, poles=2, zeros=1, delay="estimate")

    axes = plt.figure(figsize=(10, 3.6), layout="constrained").subplot_mosaic("AAB\nAAC")
    jaxid.plot.compare(fit, validation, ax=axes["A"])
    w = jax.numpy.geomspace(0.1, 5, 200)
    jaxid.plot.bode(fit, w, label="estimate", ax=[axes["B"], axes["C"]])
    jaxid.plot.bode(plant, w, label="true", ax=[axes["B"], axes["C"]])
    plt.savefig(sys.argv[1], dpi=100)
