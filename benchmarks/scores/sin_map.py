"""The sin map, which hops between two attractors, scored by mean squared error.

The reference figures are from one NumPy run of 20,000 steps, so only their order is required.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

import pyroda
from benchmarks.scores.benchmark import Benchmark, Method, means_of

AMPLITUDE, PROCESS_VARIANCE = 2.5, 0.09


def exact_means(model: Any, y: Tensor, seed: int) -> Tensor:
    """The filtered means ``(time,)`` by quadrature."""
    grid = np.linspace(-5, 5, 201)
    moves = np.exp(-0.5 * (grid - AMPLITUDE * np.sin(grid)[:, None]) ** 2 / PROCESS_VARIANCE)
    belief, means = np.exp(-0.5 * grid**2), []
    for observation in y.tolist():
        belief = (belief @ moves) * np.exp(-0.5 * (observation - grid) ** 2)
        belief /= belief.sum()
        means.append(belief @ grid)
    return torch.tensor(means, dtype=y.dtype)


_ENGINES = [
    (
        "Particle filter (100), optimal proposal",
        0.34,
        lambda seed: pyroda.ParticleFilter(100, proposal="optimal", ess_threshold=1, seed=seed),
    ),
    ("EnKF (100)", 0.36, lambda seed: pyroda.EnKF(100, seed=seed)),
    (
        "Particle filter (100), bootstrap",
        0.47,
        lambda seed: pyroda.ParticleFilter(100, ess_threshold=1, seed=seed),
    ),
    ("3D-Var, B = 2", 0.57, lambda _: pyroda.ThreeDVar(2.0)),
    ("EKF", 0.83, lambda _: pyroda.ExtendedKalmanFilter()),
]

BENCHMARK = Benchmark(
    "Sin map",
    pyroda.systems.sin_map(amplitude=AMPLITUDE, process_covariance=PROCESS_VARIANCE),
    observation_shape=(),
    burn_in=0,
    num_steps=20_000,
    score=lambda errors: float(errors.square().mean()),
    methods=(
        Method("Exact filter", 0.28, exact_means),
        *(Method(name, score, means_of(make)) for name, score, make in _ENGINES),
    ),
    ranked=True,
)
