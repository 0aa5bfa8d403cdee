"""Lorenz-96 as in Sakov and Oke (2008), with the scores that DAPPER records for it."""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor

import pyroda
from benchmarks.scores.benchmark import Benchmark, Method, mean_rmse, means_of

SIZE, TIME_STEP, BURN_IN = 40, 0.05, 400
_CLIMATE_RUNS, _CLIMATE_STEPS = 50, 1000


@cache
def climate_covariance() -> Tensor:
    """Of free runs, ``(SIZE, SIZE)``."""
    generator = torch.Generator().manual_seed(0)
    x, states = torch.randn(_CLIMATE_RUNS, SIZE, generator=generator, dtype=torch.float64), []
    for _ in range(BURN_IN + _CLIMATE_STEPS):
        x = pyroda.systems.rk4(pyroda.systems.lorenz96_tendency, x, TIME_STEP)
        states.append(x)
    return torch.cat(states[BURN_IN:]).T.cov()


def _letkf(seed: int) -> pyroda.LETKF:
    ring = torch.arange(SIZE)
    localization = pyroda.Localization(7.28, ring, ring, period=SIZE)
    return pyroda.LETKF(7, inflation=1.04, localization=localization, seed=seed)


_ENGINES = [
    ("3D-Var, B = 0.02 climate", 0.41, lambda _: pyroda.ThreeDVar(0.02 * climate_covariance())),
    (
        "EKF, covariance inflated 10 times per unit time",
        0.24,
        lambda _: pyroda.ExtendedKalmanFilter(inflation=10 ** (TIME_STEP / 2)),
    ),
    ("EnKF (40, 1.06)", 0.22, lambda seed: pyroda.EnKF(40, inflation=1.06, seed=seed)),
    (
        "ETKF (24, 1.013, rotated)",
        0.18,
        lambda seed: pyroda.ETKF(24, inflation=1.013, rotate=True, seed=seed),
    ),
    (
        "Serial EAKF (28, 1.02, rotated)",
        0.18,
        lambda seed: pyroda.EAKF(28, inflation=1.02, rotate=True, seed=seed),
    ),
    ("LETKF (7, 1.04), half-width 7.28", 0.22, _letkf),
    ("EnKF-N (24)", 0.21, lambda seed: pyroda.ETKF(24, inflation="adaptive", seed=seed)),
]

BENCHMARK = Benchmark(
    "Lorenz-96",
    pyroda.systems.lorenz96(SIZE, time_step=TIME_STEP),
    observation_shape=(SIZE,),
    burn_in=BURN_IN,
    num_steps=3000,
    score=mean_rmse,
    methods=tuple(Method(name, score, means_of(make)) for name, score, make in _ENGINES),
)
