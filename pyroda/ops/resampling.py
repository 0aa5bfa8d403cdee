"""Resampling schemes: from weights ``(..., N)`` and uniforms to ancestor indices ``(..., N)``.

Each picks member ``i`` ``N * weights[i]`` times on average, and never one without weight. Sums
are taken in float64, so that float32 round-off cannot reach past the last live member.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_BELOW_ONE = 1 - 2.0**-53


def systematic(weights: Tensor, uniforms: Tensor) -> Tensor:
    """One offset ``(..., 1)`` shared by N evenly spaced points. Linear in N."""
    size, mass = weights.shape[-1], _cumulative(weights)
    points_below = (size * mass - uniforms.double().clamp(max=_BELOW_ONE)).ceil()
    return _from_counts(torch.where(mass < 1, points_below, size))


def stratified(weights: Tensor, uniforms: Tensor) -> Tensor:
    """One point in each of N equal strata; ``uniforms`` is ``(..., N)``. Linear in N."""
    size, mass = weights.shape[-1], _cumulative(weights)
    stratum = (size * mass).floor().clamp(max=size - 1)
    inside = uniforms.double().gather(-1, stratum.long()) < size * mass - stratum
    return _from_counts(torch.where(mass < 1, stratum + inside, size))


def multinomial(weights: Tensor, uniforms: Tensor) -> Tensor:
    """Independent draws, one for each of ``uniforms``."""
    points = uniforms.double().clamp(max=_BELOW_ONE)
    return torch.searchsorted(_cumulative(weights), points, right=True)


def residual(weights: Tensor, uniforms: Tensor) -> Tensor:
    """The whole part of each expected count, and independent draws for the rest."""
    size = weights.shape[-1]
    expected = size * weights.double() / weights.double().sum(-1, keepdim=True)
    # The nudge keeps an expected count of 1 from being read as 0.999...
    whole = (expected * (1 + 1e-12)).floor().nan_to_num(0.0)
    ends = whole.cumsum(-1)
    drawn = multinomial((expected - whole).clamp(min=0), uniforms)
    places = torch.arange(size, device=weights.device)
    return torch.where(places < ends[..., -1:], _from_counts(ends), drawn)


def _cumulative(weights: Tensor) -> Tensor:
    mass = weights.double().cumsum(-1)
    return torch.where(mass < mass[..., -1:], mass / mass[..., -1:], 1.0)


def _from_counts(ends: Tensor) -> Tensor:
    """Ancestors from the running total of offspring."""
    size = ends.shape[-1]
    places = ends.long().clamp(0, size)
    starts = places.new_zeros(*ends.shape[:-1], size + 1)
    starts = starts.scatter_add(-1, places, torch.ones_like(places))
    return starts[..., :size].cumsum(-1).clamp(max=size - 1)


SCHEMES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}
