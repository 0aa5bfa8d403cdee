"""The forward pass of the square-root Kalman filter in torch: float64, batched, no gradients."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pyroda.devices import any_true, is_free_to_read
from pyroda.ops.kalman.factor import Factorisation, factor, has_settled, is_noise_free
from pyroda.ops.kalman.system import (
    CANCELLATION,
    MAX_REFINEMENTS,
    SLACK,
    SLACK_PER_STEP,
    LinearSystem,
    apply,
    matrices_at,
    set_indices,
)

_LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)
_CHUNK_LENGTH = 1024
#: Where asking whether to go on would stall the device, every update takes this many rounds.
_BLIND_REFINEMENTS = 3


class Step(NamedTuple):
    """One filtered step. Where the log-likelihood is NaN, the rest means nothing."""

    log_likelihood: Tensor  #: ``(B,)``
    mean: Tensor  #: ``(B, n)``
    variance: Tensor  #: ``(B, n)``
    predicted_mean: Tensor  #: ``(B, n)``
    observation_mean: Tensor  #: ``(B, m)``
    whitened: Tensor  #: ``e``, ``(B, m)``; zero for observations that were not used
    factors: Factorisation  #: the same object for as long as the root stays settled


def find_exact(system: LinearSystem) -> Tensor:
    """``(B,)``: which series have a noise-free observation at any step."""
    noise_free = is_noise_free(system.observation_root)
    exact = system.present.new_zeros(len(system.present))
    chunks = system.which.split(_CHUNK_LENGTH), system.present.split(_CHUNK_LENGTH, 1)
    for which, present in zip(*chunks, strict=True):
        exact |= (noise_free[:, which] & present).flatten(1).any(1)
    return exact


def _solve(triangle: Tensor, vector: Tensor, upper: bool = False) -> Tensor:
    return torch.linalg.solve_triangular(triangle, vector.unsqueeze(-1), upper=upper).squeeze(-1)


def _update(
    matrices: tuple[Tensor, ...],
    factors: Factorisation,
    mean: Tensor,
    deviation: Tensor,
    bias: Tensor,
    observations: Tensor,
    present: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The filtered mean, ``e``, and what is left of each redundant observation.

    An update that cancels most of the mean loses digits, so it is repeated on what the new mean
    and the estimated observation noise leave unexplained.
    """
    _, _, observation, observation_root = matrices
    whitened = noise = leftover = torch.zeros_like(observations)
    pending = present.new_ones(len(present), 1)
    watched = is_free_to_read(mean)
    for _ in range(MAX_REFINEMENTS if watched else _BLIND_REFINEMENTS):
        residual = observations - (bias + apply(observation, mean)) - noise
        solved = _solve(factors.innovation_root, residual.where(present & pending, 0.0))
        leftover = solved.where(pending, leftover)
        change = solved.where(factors.used, 0.0)
        before, mean, whitened = mean, mean + apply(factors.gain, change), whitened + change
        pending = (CANCELLATION * before.abs() > mean.abs() + deviation).any(-1, keepdim=True)
        if watched and not pending.any():
            break
        weights = _solve(factors.innovation_root.mT, change, upper=True)
        noise = noise + apply(observation_root, apply(observation_root.mT, weights))
    return mean, whitened, leftover.where(present & ~factors.used, 0.0)


def _term_sizes(
    matrices: tuple[Tensor, ...],
    factors: Factorisation,
    previous: Tensor,
    drift: Tensor,
    offsets: Tensor,
    present: Tensor,
) -> tuple[Tensor, Tensor]:
    """The mean update with every term taken positive: sizes ``(B, m)`` and ``(B, n)``."""
    transition, _, observation, _ = matrices
    states = apply(transition.abs(), previous.abs()) + drift.abs()
    observations = (offsets + apply(observation.abs(), states)).where(present, 0.0)
    triangle = factors.innovation_root.abs()
    observations = _solve(triangle - 2 * triangle.tril(-1), observations)
    return observations, states + apply(factors.gain.abs(), observations)


def filter_steps(system: LinearSystem, tracked: int = 0) -> Iterator[Step]:
    """Filter one step at a time, keeping the first ``tracked`` rows of each Theta."""
    size, _, n = system.drift.shape
    precision = torch.finfo(system.observations.dtype)
    exact = find_exact(system)
    any_exact = any_true(exact)
    mean = history = system.drift.new_zeros(size, n, dtype=torch.float64)
    root = mean.new_zeros(size, n, n)
    healthy, settled, index = torch.ones_like(exact), False, -1

    for t, own in enumerate(set_indices(system)):
        drift, bias, observations = (field[:, t].double() for field in system[5:8])
        present = system.present[:, t]
        if index != (index := own):
            matrices, settled = matrices_at(system, index), False
        if not (settled and torch.equal(present, system.present[:, t - 1])):
            factors = factor(matrices, root, present, exact, tracked)
            settled, root = has_settled(factors.root, root), factors.root
            variance = root.square().sum(-1)
            deviation = variance.sqrt()
            pivots = factors.innovation_root.diagonal(dim1=-2, dim2=-1)
            constant = (-pivots.log() - _LOG_ROOT_TWO_PI).where(factors.used, 0.0).sum(-1)
            spreads = [factors.predicted_variance, factors.observation_variance.where(present, 0.0)]
            healthy = healthy & (torch.cat(spreads, -1) <= precision.max).all(-1)

        previous, predicted = mean, apply(matrices[0], mean) + drift
        mean, whitened, leftover = _update(
            matrices, factors, predicted, deviation, bias, observations, present
        )
        value = constant - 0.5 * whitened.square().sum(-1)
        results = torch.cat([predicted, mean, leftover, value.unsqueeze(-1)], -1)
        healthy = healthy & (results.abs() <= precision.max).all(-1)
        if any_exact:
            offsets = observations.abs() + bias.abs()
            sizes, state_sizes = _term_sizes(matrices, factors, previous, drift, offsets, present)
            slack = precision.eps * (SLACK + SLACK_PER_STEP * t)
            allowed = slack * (sizes + apply(matrices[2].abs(), history))
            value = value.masked_fill((leftover.abs() > allowed).any(-1), -math.inf)
            history = torch.maximum(history, state_sizes)
        forecast = bias + apply(matrices[2], predicted)
        value = value.where(healthy, math.nan)
        yield Step(value, mean, variance, predicted, forecast, whitened, factors)
