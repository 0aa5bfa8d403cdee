"""Lorenz-63 as in Sakov, Oliver and Bertino (2012), with the scores that DAPPER records for it."""

from __future__ import annotations

import pyroda
from benchmarks.scores.benchmark import Benchmark, Method, mean_rmse, means_of

_ENGINES = [
    ("EnKF (100, 1.01)", 0.56, lambda seed: pyroda.EnKF(100, inflation=1.01, seed=seed)),
    (
        "ETKF (10, 1.02, rotated)",
        0.60,
        lambda seed: pyroda.ETKF(10, inflation=1.02, rotate=True, seed=seed),
    ),
    (
        "Particle filter (800), regularization 1",
        0.28,
        lambda seed: pyroda.ParticleFilter(800, regularization=1.0, seed=seed),
    ),
]

BENCHMARK = Benchmark(
    "Lorenz-63",
    pyroda.systems.lorenz63(),
    observation_shape=(3,),
    burn_in=64,
    num_steps=5000,  # the ETKF loses track in rare spells, which a short run weighs unevenly
    score=mean_rmse,
    methods=tuple(Method(name, score, means_of(make)) for name, score, make in _ENGINES),
)
