"""Data assimilation for Pyro: write a state-space model once, and swap the engine in one line."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from pyroda import analysis, data, diagnostics, distributed, plot, systems
    from pyroda.engines.eakf import EAKF
    from pyroda.engines.em import EM
    from pyroda.engines.enkf import EnKF
    from pyroda.engines.enks import EnKS
    from pyroda.engines.etkf import ETKF, LETKF
    from pyroda.engines.explanation import explain
    from pyroda.engines.extended import ExtendedKalmanFilter, ExtendedKalmanSmoother
    from pyroda.engines.fixed_gain import SynchronizationFilter, ThreeDVar
    from pyroda.engines.four_d_var import FourDVar
    from pyroda.engines.kalman import KalmanFilter, KalmanSmoother
    from pyroda.engines.map import MAP
    from pyroda.engines.mcmc import MCMCSmoother
    from pyroda.engines.particle import ParticleFilter
    from pyroda.engines.particle_smoother import ParticleSmoother
    from pyroda.engines.unscented import UnscentedKalmanFilter
    from pyroda.errors import (
        DataError,
        DivergenceError,
        ModelError,
        PyrodaWarning,
        UnavailableError,
    )
    from pyroda.localization import Localization
    from pyroda.mcmc.pcn import PCN, IndependenceSampler
    from pyroda.mcmc.random_walk import RandomWalk
    from pyroda.model.external import external
    from pyroda.model.names import declare
    from pyroda.model.scan import scan
    from pyroda.model.simulate import simulate
    from pyroda.results.posterior import Posterior
    from pyroda.storage.files import load

__version__ = "0.1.0"

__all__ = [
    "EAKF",
    "EM",
    "ETKF",
    "LETKF",
    "MAP",
    "PCN",
    "DataError",
    "DivergenceError",
    "EnKF",
    "EnKS",
    "ExtendedKalmanFilter",
    "ExtendedKalmanSmoother",
    "FourDVar",
    "IndependenceSampler",
    "KalmanFilter",
    "KalmanSmoother",
    "Localization",
    "MCMCSmoother",
    "ModelError",
    "ParticleFilter",
    "ParticleSmoother",
    "Posterior",
    "PyrodaWarning",
    "RandomWalk",
    "SynchronizationFilter",
    "ThreeDVar",
    "UnavailableError",
    "UnscentedKalmanFilter",
    "analysis",
    "data",
    "declare",
    "diagnostics",
    "distributed",
    "explain",
    "external",
    "load",
    "plot",
    "scan",
    "simulate",
    "systems",
]

# Each name is imported on first use, so a program pays only for the engines that it runs.
_NAMES_BY_MODULE = {
    "engines.eakf": "EAKF",
    "engines.em": "EM",
    "engines.enkf": "EnKF",
    "engines.enks": "EnKS",
    "engines.etkf": "ETKF LETKF",
    "engines.explanation": "explain",
    "engines.extended": "ExtendedKalmanFilter ExtendedKalmanSmoother",
    "engines.fixed_gain": "SynchronizationFilter ThreeDVar",
    "engines.four_d_var": "FourDVar",
    "engines.kalman": "KalmanFilter KalmanSmoother",
    "engines.map": "MAP",
    "engines.mcmc": "MCMCSmoother",
    "engines.particle": "ParticleFilter",
    "engines.particle_smoother": "ParticleSmoother",
    "engines.unscented": "UnscentedKalmanFilter",
    "errors": "DataError DivergenceError ModelError PyrodaWarning UnavailableError",
    "localization": "Localization",
    "mcmc.pcn": "PCN IndependenceSampler",
    "mcmc.random_walk": "RandomWalk",
    "model.external": "external",
    "model.names": "declare",
    "model.scan": "scan",
    "model.simulate": "simulate",
    "results.posterior": "Posterior",
    "storage.files": "load",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not _typing.TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names.split():
                globals()[name] = getattr(_importlib.import_module(f"pyroda.{module}"), name)
                return globals()[name]
        if name in __all__:
            return _importlib.import_module(f"pyroda.{name}")
        raise AttributeError(f"module 'pyroda' has no attribute {name!r}")
