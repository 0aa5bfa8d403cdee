"""The Nile's flow, and the README's model of it, which several rows share."""

from pathlib import Path

import numpy as np

SCALES = ("drift", "noise")
PRIOR = 4.0, 1.0  # the mean and deviation of each scale's logarithm
START, START_SCALE = 1000.0, 500.0


def make_data(num_steps):
    table = np.loadtxt(Path(__file__).parents[1] / "tutorials" / "data" / "nile.csv", delimiter=",")
    return {"y": table[:num_steps, 1]}


def scanned(data):
    """The Pyro model and its data, with float64 and a seed set."""
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)

    def model(y):
        drift, noise = (pyro.sample(name, dist.LogNormal(*PRIOR)) for name in SCALES)

        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(x, drift))
            pyro.sample("y", dist.Normal(x, noise), obs=y_t)
            return x

        return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(START, START_SCALE)), y)

    return model, torch.tensor(data["y"])
