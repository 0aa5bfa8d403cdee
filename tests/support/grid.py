"""Exact filtering over finitely many states: the forward algorithm, and so quadrature."""

import numpy as np


def forward(states, prior, transition, likelihoods):
    """Filtered means, variances and the log likelihood.

    ``transition[i, j]`` is the probability of going from state ``i`` to ``j``, and
    ``likelihoods[t, j]`` is the density of observation ``t`` in state ``j``: NaN if it is missing.
    """
    belief, means, variances, log_likelihood = prior, [], [], 0.0
    for likelihood in np.nan_to_num(likelihoods, nan=1.0):
        belief = (belief @ transition) * likelihood
        log_likelihood += np.log(belief.sum())
        belief = belief / belief.sum()
        means.append(belief @ states)
        variances.append(belief @ (states - means[-1]) ** 2)
    return np.array(means), np.array(variances), log_likelihood


def quadrature_filter(grid, prior, dynamics, sensor, y):
    """The same on an even grid. ``dynamics`` and ``sensor`` map states to SciPy distributions."""
    width = grid[1] - grid[0]
    observation = sensor(grid)
    density = observation.pmf if hasattr(observation.dist, "pmf") else observation.pdf
    transition = dynamics(grid[:, None]).pdf(grid) * width
    return forward(grid, prior.pdf(grid) * width, transition, density(np.asarray(y)[:, None]))
