"""Small smoothing problems with answers by quadrature."""

from functools import cache

import numpy as np
import pyro
import torch
from pyro.distributions import Normal
from scipy import stats

import pyroda

SIN_OBSERVATIONS = [1.9, 2.8, 0.4, 2.1, 3.0, -0.2, -2.6, -1.1, -2.4, -0.9]
# Five steps of the logistic map from 0.3, read with deviation 0.2.
LOGISTIC_OBSERVATIONS = [0.93, 0.45, 1.08, -0.11, 0.21]


def sin_map(y):
    def step(x, y_t):
        x = pyro.sample("x", Normal(2.5 * x.sin(), 1.0))
        pyro.sample("y", Normal(x, 1.0), obs=y_t)
        return x

    return pyroda.scan(step, lambda: pyro.sample("x", Normal(0.0, 1.0)), y)


def smooth_on_grid(grid, prior, dynamics, sensor, y):
    """Smoothed means and second moments of the steps after the first, forwards and backwards."""
    transition = dynamics(grid[:, None]).pdf(grid)
    observation = sensor(grid)
    likelihoods = (
        getattr(observation, "pmf", None) if hasattr(observation.dist, "pmf") else observation.pdf
    )(np.asarray(y)[:, None])
    forward = [prior.pdf(grid)]
    for likelihood in likelihoods:
        forward.append(forward[-1] @ transition * likelihood)
    backward, marginals = np.ones_like(grid), []
    for belief, likelihood in zip(forward[:0:-1], likelihoods[::-1], strict=True):
        marginals.insert(0, belief * backward / (belief @ backward))
        backward = transition @ (likelihood * backward)
    return np.array(marginals) @ grid, np.array(marginals) @ grid**2


@cache
def sin_map_moments():
    return smooth_on_grid(
        np.linspace(-9, 9, 601),
        stats.norm(),
        lambda x: stats.norm(2.5 * np.sin(x)),
        stats.norm,
        SIN_OBSERVATIONS,
    )


def logistic_map(y):
    def step(x, y_t):
        x = pyro.deterministic("x", 4 * x * (1 - x))
        pyro.sample("y", Normal(x, 0.2), obs=y_t)
        return x

    return pyroda.scan(step, lambda: pyro.sample("x", Normal(0.5, 0.1)), y)


@cache
def logistic_posterior():
    """A grid of initial states and their log joint densities."""
    grid = x = np.linspace(0, 1, 200_001)
    log_density = stats.norm(0.5, 0.1).logpdf(grid)
    for observation in LOGISTIC_OBSERVATIONS:
        x = 4 * x * (1 - x)
        log_density = log_density + stats.norm(x, 0.2).logpdf(observation)
    return grid, log_density


def by_chain(marginal, num_chains):
    """The draws ``(chain, draw, ...)`` behind a marginal, with time, if any, after them."""
    members = marginal.members
    members = members if marginal.mean.dim() == 0 else members.movedim(1, 0)
    return members.unflatten(0, (num_chains, -1))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)
