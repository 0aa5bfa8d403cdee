"""The sin map that several rows share. torch is imported late, as the peers lack it."""

import numpy as np

AMPLITUDE = 2.5


def simulate(num_steps, process_scale):
    generator = np.random.default_rng(0)
    x = generator.normal()
    truth = np.empty(num_steps)
    for t in range(num_steps):
        truth[t] = x = AMPLITUDE * np.sin(x) + process_scale * generator.normal()
    return {"truth": truth, "y": truth + generator.normal(size=num_steps)}


def scanned(data, process_scale, device=None):
    """The Pyro model and its data, with float64 and a seed set."""
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(AMPLITUDE * x.sin(), process_scale))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x

    start = 0.0 if device is None else torch.zeros((), device=device)

    def model(y):
        return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(start, 1.0)), y)

    return model, torch.tensor(data["y"], device=device)
