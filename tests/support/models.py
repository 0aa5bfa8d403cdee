"""Small models that several test files use."""

import math

import pyro
import pyro.distributions as dist
import torch

import pyroda

NAN = math.nan

# The base case is `scalar()` with observations 1, 2, 3. These are its exact answers.
FILTERED_MEANS = [2 / 3, 3 / 2, 17 / 7]
FILTERED_VARIANCES = [2 / 3, 5 / 8, 13 / 21]
SMOOTHED_MEANS = [8 / 7, 13 / 7, 17 / 7]
SMOOTHED_VARIANCES = [10 / 21, 10 / 21, 13 / 21]
LOG_LIKELIHOOD = -5.207648


def base_observations(dtype=None):
    return torch.tensor([1.0, 2.0, 3.0], dtype=dtype)


def scalar(*, factor=1.0, drift=1.0, noise=1.0, prior=(0.0, 1.0)):
    """An autoregression read with noise. ``drift``, ``noise`` and ``prior[1]`` are deviations."""

    def model(y):
        def init():
            return pyro.sample("x", dist.Normal(*prior))

        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(factor * x, drift))
            pyro.sample("y", dist.Normal(x, noise), obs=y_t)
            return x

        return pyroda.scan(step, init, y)

    return model


def constant(*, prior, noise, size=()):
    """A scalar that never changes, read by ``size`` sensors."""

    def model(y):
        def step(x, y_t):
            x = pyro.deterministic("x", x)
            pyro.sample("y", dist.Normal(x.expand(size), noise).to_event(), obs=y_t)
            return x

        return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(*prior)), y)

    return model


def unknown_drift(y):
    drift = pyro.sample("drift", dist.LogNormal(0.0, 0.5))
    return scalar(drift=drift)(y)


def nile(y):
    drift = pyro.sample("drift", dist.LogNormal(4.0, 1.0))
    noise = pyro.sample("noise", dist.LogNormal(4.0, 1.0))
    return scalar(drift=drift, noise=noise, prior=(1000.0, 500.0))(y)
