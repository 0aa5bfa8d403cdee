"""Analyses at one time, and the steady state of a Kalman filter, from tensors and with no model.

A covariance is a number (times the identity), a vector (a diagonal) or a matrix, and may be
singular. NaN in the observations means missing. The work is done in double precision with no
jitter, and results are differentiable.
"""

from pyroda.analysis.detectability import observability
from pyroda.analysis.ensemble import EnsembleUpdate, ensemble_update
from pyroda.analysis.estimate import Estimate, MixtureEstimate
from pyroda.analysis.interpolation import gaussian_mixture_update, optimal_interpolation
from pyroda.analysis.kriging import ordinary_kriging, simple_kriging, universal_kriging
from pyroda.analysis.riccati import SteadyState, steady_state

__all__ = [
    "EnsembleUpdate",
    "Estimate",
    "MixtureEstimate",
    "SteadyState",
    "ensemble_update",
    "gaussian_mixture_update",
    "observability",
    "optimal_interpolation",
    "ordinary_kriging",
    "simple_kriging",
    "steady_state",
    "universal_kriging",
]
