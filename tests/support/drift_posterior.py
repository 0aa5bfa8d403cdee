"""The exact posterior of ``models.unknown_drift``, by quadrature over the dense oracle."""

from functools import cache

import numpy as np
from scipy import optimize, special, stats

from tests.support.dense import scalar_joint

OBSERVATIONS = [1.0, 3.0, np.nan, 2.0, 6.0, 4.5, 8.0, 5.0]


def log_joint(drift):
    return (
        stats.lognorm.logpdf(drift, 0.5) + scalar_joint(OBSERVATIONS, drift=drift).log_likelihood()
    )


def mode(log_density=log_joint):
    options = {"xatol": 1e-9}
    return optimize.minimize_scalar(lambda d: -log_density(d), bounds=(0.1, 10), options=options).x


@cache
def quadrature():
    """Drifts and their posterior weights. The grid is even in the logarithm."""
    drifts = np.exp(np.linspace(-3, 3, 61))
    return drifts, special.softmax([log_joint(drift) + np.log(drift) for drift in drifts])


def expectation(function):
    return sum(weight * function(drift) for drift, weight in zip(*quadrature(), strict=True))


def smoothed(drift):
    """Means and variances of the states, given the drift."""
    return tuple(part.ravel() for part in scalar_joint(OBSERVATIONS, drift=drift).smoothed("x"))
