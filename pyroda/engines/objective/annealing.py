"""Starting points from a short run of tempered sequential Monte Carlo.

A chain that starts in a poor local mode may never leave it. Each chain has a population of its
own here, so that chains still disagree, and R-hat still shows it, when the search is too short.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from pyroda.engines.objective.target import Target
from pyroda.ops.linalg import semidefinite_root
from pyroda.ops.resampling import systematic
from pyroda.ops.weights import covariance, effective_size

_KEPT_SHARE = 0.7  # of the effective size, at each rise in temperature
_MOVES_PER_STAGE = 6


@torch.no_grad()
def anneal(target: Target, points: Tensor, moves: int) -> Tensor:
    """One point ``(C, size)`` from each population ``(C, P, size)`` of prior draws."""
    count, population, size = points.shape

    def fit_of(points: Tensor) -> Tensor:
        return target.evaluate(points.flatten(0, 1), values=False)[0].reshape(count, population)

    def resampled(rise: Tensor) -> tuple[Tensor, Tensor]:
        picks = systematic(_weights(fit, rise), torch.rand_like(rise))
        return points.gather(1, picks.unsqueeze(-1).expand_as(points)), fit.gather(1, picks)

    fit, power = fit_of(points), points.new_zeros(count, 1)
    scale = torch.full_like(power, 1 / math.sqrt(size))
    for _ in range(moves // _MOVES_PER_STAGE):
        rise = _largest_rise(fit, 1 - power)
        (points, fit), power = resampled(rise), power + rise
        root = semidefinite_root(covariance(points)).nan_to_num(0.0)
        for _ in range(_MOVES_PER_STAGE):
            proposed = points + scale.unsqueeze(-1) * torch.randn_like(points) @ root.mT
            new_fit = fit_of(proposed)
            gain = power * (new_fit - fit) + (points.square() - proposed.square()).sum(-1) / 2
            accepted = torch.rand_like(gain).log() < gain
            points = torch.where(accepted.unsqueeze(-1), proposed, points)
            fit = torch.where(accepted, new_fit, fit)
            scale = scale * (2 * (accepted.double().mean(-1, keepdim=True) - 0.25)).exp()
        if (power >= 1).all():
            break
    return resampled(1 - power)[0][:, torch.randint(population, ())]


def _weights(fit: Tensor, rise: Tensor) -> Tensor:
    return torch.where(fit.isfinite(), rise * fit, -math.inf).softmax(-1)


def _largest_rise(fit: Tensor, most: Tensor) -> Tensor:
    """For each population, the largest rise ``(C, 1)`` on a grid that keeps it diverse."""
    rises = most * 2 ** -torch.arange(0, 50, 0.25, dtype=fit.dtype, device=fit.device)
    sizes = effective_size(_weights(fit.unsqueeze(1), rises.unsqueeze(-1)))
    enough = sizes >= _KEPT_SHARE * fit.isfinite().sum(-1, keepdim=True)
    enough[:, -1] = True
    return rises.gather(-1, enough.int().argmax(-1, keepdim=True))
