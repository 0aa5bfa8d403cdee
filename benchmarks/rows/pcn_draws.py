"""Gradient-free draws of the sin map's path, warm-up steps counted as time but not as draws."""

import numpy as np

from benchmarks import sin_map
from benchmarks.row import Contestant, Row

NUM_CHAINS, NUM_SAMPLES, WARMUP_STEPS = 256, 1000, 250


def make_data(num_steps):
    return sin_map.simulate(num_steps, 1.0)


def prepare_pyroda(data):
    import warnings

    import pyroda

    model, y = sin_map.scanned(data, 1.0)
    warnings.filterwarnings("ignore", "The chains may not have converged")
    engine = pyroda.MCMCSmoother(
        pyroda.PCN, num_samples=NUM_SAMPLES, warmup_steps=WARMUP_STEPS, num_chains=NUM_CHAINS
    )

    def call():
        x = engine.run(model, y)["x"]
        return {
            "mean": x.mean.numpy(),
            "stddev": x.stddev.numpy(),
            "work": NUM_CHAINS * NUM_SAMPLES,
        }

    return call


def prepare_pyro(data):
    from pyro.infer import MCMC, RandomWalkKernel

    model, y = sin_map.scanned(data, 1.0)

    def call():
        mcmc = MCMC(RandomWalkKernel(model), NUM_SAMPLES, WARMUP_STEPS, disable_progbar=True)
        mcmc.run(y)
        means = [float(mcmc.get_samples()[f"x_{t + 1}"].mean()) for t in range(len(y))]
        return {"mean": np.array(means), "work": NUM_SAMPLES}

    return call


def check(data, ours, theirs):
    # One short random walk is worth only a few independent draws.
    gaps = (theirs["mean"] - ours["mean"]) / ours["stddev"]
    assert np.sqrt(np.mean(gaps**2)) < 1, f"The means differ by {gaps} deviations."


ROW = Row(
    title=f"pCN with {NUM_CHAINS} chains, sin map",
    num_steps=10,
    make_data=make_data,
    contestants=[
        Contestant("pyroda", prepare_pyroda),
        Contestant("Pyro RandomWalkKernel", prepare_pyro),
    ],
    check=check,
    unit="draw",
)
