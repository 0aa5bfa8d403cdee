"""Weighted samples. Members lie along dimension -2 and their weights along -1."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from pyroda.ops.columns import by_columns


def normalize(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Log weights ``(..., N)`` that sum to one, and the log of their former sum ``(...)``.

    NaN counts as zero weight. If all weights are zero, the sum is minus infinity.
    """
    log_weights = torch.where(log_weights.isnan(), -math.inf, log_weights)
    log_total = log_weights.logsumexp(-1)
    return log_weights - log_total.unsqueeze(-1), log_total


def only_gradient(value: Tensor) -> Tensor:
    """Zero, with the gradient of ``value``: how a score enters a weight."""
    return torch.where(value.isfinite(), value - value.detach(), 0.0)


def effective_size(weights: Tensor) -> Tensor:
    """The effective sample size ``(...)`` of normalised weights ``(..., N)``."""
    return weights.square().sum(-1).reciprocal()


def moments(members: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean and variance ``(..., n)`` of members ``(..., N, n)``.

    Without weights the variance is the unbiased one, as ensemble filters use it.
    """

    def of_some(members: Tensor) -> tuple[Tensor, Tensor]:
        mean, anomalies = _anomalies(members, weights)
        if weights is None:
            return mean, anomalies.square().sum(-2) / max(members.shape[-2] - 1, 1)
        return mean, (weights.unsqueeze(-1) * anomalies.square()).sum(-2)

    mean, variance = by_columns(of_some, members)
    return mean, variance


def covariance(members: Tensor, weights: Tensor | None = None) -> Tensor:
    """The covariance ``(..., n, n)`` that goes with ``moments``."""
    _, anomalies = _anomalies(members, weights)
    if weights is None:
        return anomalies.mT @ anomalies / max(members.shape[-2] - 1, 1)
    return anomalies.mT @ (weights.unsqueeze(-1) * anomalies)


def _anomalies(members: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    if weights is None:
        mean = members.mean(-2)
        return mean, members - mean.unsqueeze(-2)
    alive = weights.unsqueeze(-1) > 0  # a member without weight may hold NaN
    mean = (weights.unsqueeze(-1) * torch.where(alive, members, 0.0)).sum(-2)
    return mean, torch.where(alive, members - mean.unsqueeze(-2), 0.0)


def quantile(members: Tensor, weights: Tensor | None, level: float) -> Tensor:
    """One quantile ``(..., n)``: interpolated without weights, and a member's value with them."""
    ordered, order = members.mT.sort(-1)
    if weights is None:
        place = level * (members.shape[-2] - 1)
        below, above = ordered[..., math.floor(place)], ordered[..., math.ceil(place)]
        return torch.lerp(below, above, place % 1)
    mass = weights.unsqueeze(-2).expand_as(order).gather(-1, order).double().cumsum(-1)
    short = (mass < level * mass[..., -1:]) | (mass == 0)
    return ordered.gather(-1, short.sum(-1, keepdim=True).clamp(max=order.shape[-1] - 1))[..., 0]
