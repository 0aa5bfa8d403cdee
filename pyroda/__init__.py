"""Data assimilation for Pyro: write a state-space model once, and swap the engine in one line."""

from pyroda.engines.enkf import EnKF
from pyroda.engines.explanation import explain
from pyroda.engines.kalman import KalmanFilter, KalmanSmoother
from pyroda.engines.map import MAP
from pyroda.engines.mcmc import MCMCSmoother
from pyroda.engines.particle import ParticleFilter
from pyroda.errors import (
    DataError,
    DivergenceError,
    ModelError,
    PyrodaWarning,
    UnavailableError,
)
from pyroda.model.external import external
from pyroda.model.names import declare
from pyroda.model.scan import scan
from pyroda.model.simulate import simulate
from pyroda.results.posterior import Posterior

__version__ = "0.1.0"

__all__ = [
    "MAP",
    "DataError",
    "DivergenceError",
    "EnKF",
    "KalmanFilter",
    "KalmanSmoother",
    "MCMCSmoother",
    "ModelError",
    "ParticleFilter",
    "Posterior",
    "PyrodaWarning",
    "UnavailableError",
    "declare",
    "explain",
    "external",
    "scan",
    "simulate",
]
