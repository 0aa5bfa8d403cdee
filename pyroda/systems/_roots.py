"""Square roots of variances that may be zero, with finite gradients and no branching."""

from __future__ import annotations

import torch
from torch import Tensor


def square_root(variance: Tensor) -> Tensor:
    """``sqrt``, whose gradient at zero is zero. Negative entries give NaN."""
    zero = variance == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, variance).sqrt())


def covariance_root(covariance: Tensor) -> Tensor:
    """``G`` with ``G Gᴴ = covariance``, ``(..., n, n)``, by Cholesky steps with pivoting.

    Columns beyond the rank are zero. The rank is judged on correlations, so units do not matter.
    """
    size = covariance.shape[-1]
    scale = square_root(covariance.diagonal(dim1=-2, dim2=-1).real.clamp(min=0)).unsqueeze(-1)
    divisor = torch.where(scale == 0, 1.0, scale)
    rest = covariance / divisor / divisor.mT
    tolerance = 4 * size * torch.finfo(scale.dtype).eps
    # Breaks ties by position, so that round-off cannot reorder the noise.
    preference = torch.linspace(1, 0.9, size, dtype=scale.dtype, device=scale.device)
    places, columns = torch.arange(size, device=scale.device), []
    for _ in range(size):
        left = rest.diagonal(dim1=-2, dim2=-1).real
        chosen = places == (left * preference).argmax(-1, keepdim=True)
        pivot = (left * chosen).sum(-1, keepdim=True)
        spent = pivot <= tolerance
        column = (rest * chosen.unsqueeze(-2)).sum(-1) / torch.where(spent, 1.0, pivot).sqrt()
        columns.append(column * ~spent)
        rest = rest - columns[-1].unsqueeze(-1) * columns[-1].conj().unsqueeze(-2)
    return scale * torch.stack(columns, -1)
