"""Acceptance rates at a fixed step size, as the time grid is refined under the same observations.

The model is a double-well diffusion over five time units, observed once in each.
"""

import warnings
from functools import partial

import pyro
import pyro.distributions as dist
import torch

import pyroda

OBSERVATIONS = [0.9, 1.2, -0.3, -1.1, -0.8]
STEP = 0.3


def diffusion(y, dt):
    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(x + dt * (x.tanh() * 2 - x), dt**0.5))
        pyro.sample("y", dist.Normal(x, 0.5), obs=y_t)
        return x

    pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), y)


def acceptance(kernel, steps_per_observation, **options):
    y = torch.full((len(OBSERVATIONS) * steps_per_observation,), torch.nan, dtype=torch.float64)
    y[steps_per_observation - 1 :: steps_per_observation] = torch.tensor(
        OBSERVATIONS, dtype=torch.float64
    )
    settings = {"num_samples": 300, "warmup_steps": 100, "num_chains": 32, "history": False}
    engine = pyroda.MCMCSmoother(kernel, seed=0, **settings | options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains may not have converged")
        posterior = engine.run(diffusion, y, 1 / steps_per_observation)
    return float(posterior.diagnostics["acceptance"].mean())


def rates(steps_per_observation):
    """pCN, and a random walk whose steps are the same share of the noise's deviation."""
    variances = torch.full(
        (len(OBSERVATIONS) * steps_per_observation + 1,), 1 / steps_per_observation
    )
    variances[0] = 1.0
    kernels = (
        partial(pyroda.PCN, beta=STEP),
        partial(pyroda.RandomWalk, covariance=STEP**2 * variances),
    )
    return [acceptance(kernel, steps_per_observation) for kernel in kernels]


if __name__ == "__main__":
    print("| Steps | pCN | Random walk |\n|---:|---:|---:|")
    for count in (2, 20, 200):
        print(
            f"| {len(OBSERVATIONS) * count:,} |", " | ".join(f"{r:.3f}" for r in rates(count)), "|"
        )
