"""`jaxid demo`."""

import time

import click
import jax

from jaxid.analysis.validation import compare
from jaxid.data import signals
from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.transfer import TransferFunction
from jaxid.montecarlo.conditions import summarize
from jaxid.montecarlo.sweep import monte_carlo


@click.command()
@click.option("--runs", default=200, show_default=True, help="Runs of the Monte Carlo study.")
def demo(runs: int) -> None:
    """Identify a simulated plant, validate it, and repeat it under new noise."""
    plant, dt = TransferFunction([-0.5, 1], [1, 0.6, 1]), 0.05
    input_key, noise_key, study_key = jax.random.split(jax.random.key(0), 3)
    u = signals.rbs(input_key, 4000, clock=20)
    x = plant.simulate(u, dt=dt)

    def record(key: jax.Array) -> Data:
        return Data(u, signals.add_noise(key, x, snr_db=20), dt=dt)

    def trial(key: jax.Array) -> Fit:
        return srivc(record(key)[:2000], poles=2, zeros=1)

    click.echo(f"A simulated plant, with noise at 20 dB:\n  {plant}\n")
    fit = trial(noise_key)
    click.echo(f"Identified from 2,000 samples:\n{fit}\n")
    click.echo(f"Validated on the next 2,000:\n  {compare(fit, record(noise_key)[2000:])}\n")
    began = time.perf_counter()
    fits = monte_carlo(trial, study_key, runs)
    click.echo(f"Monte Carlo study, in {time.perf_counter() - began:.1f} s with compilation:")
    click.echo(summarize(fits, plant))
