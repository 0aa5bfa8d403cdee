"""Factors of covariances that may be singular. Rank is judged on correlations, in no units."""

from __future__ import annotations

import torch
from torch import Tensor

from pyroda.errors import DataError, InvalidValueError


def round_off(size: int, eps: float) -> float:
    """The share of a variance that cannot be told from zero."""
    return 4 * max(size, 1) ** 0.5 * eps


@torch.no_grad()
def pivoted_root(
    name: str, covariance: Tensor, eps: float, floor: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """A root ``(n, rank)``, and the ``rank`` rows that form a lower triangle in it.

    ``floor`` ``(n,)`` is the part of each variance that is known to be independent of the rest,
    and so is no round-off however small.
    """
    size = len(covariance)
    scale = covariance.diagonal().real.sqrt().unsqueeze(-1)
    divisor = torch.where(scale == 0, 1.0, scale)
    correlation = covariance / divisor / divisor.mT
    tolerance = round_off(size, eps)
    limit = torch.full_like(scale[:, 0], tolerance)
    if floor is not None:
        limit = torch.where(floor > 0, 0.0, limit)
    root, failed = torch.linalg.cholesky_ex(correlation)
    # Without pivoting, a pivot that should vanish can come out well above round-off.
    if not failed and (root.diagonal().real.square() > limit.sqrt()).all():
        return scale * root, torch.arange(size, device=root.device)

    root, left, rows = torch.zeros_like(root), correlation.diagonal().real.clone(), []
    for rank in range(size):
        candidates = torch.where(left > limit, left, 0.0)
        row = int(candidates.argmax())
        if candidates[row] == 0:
            break
        column = correlation[:, row] - root[:, :rank] @ root[row, :rank].conj()
        root[:, rank] = column / left[row].sqrt()
        left -= root[:, rank].abs().square()
        left[row] = 0.0
        rows.append(row)
    root = root[:, : len(rows)]
    excess = (correlation - root @ root.mH).abs()
    if (excess > max(100 * tolerance, 1e-10)).any() or covariance[scale[:, 0] == 0].any():
        raise InvalidValueError(f"{name} must be positive semidefinite.")
    return scale * root, torch.tensor(rows, dtype=torch.long, device=root.device)


def lower_solve(triangle: Tensor, right: Tensor) -> Tensor:
    """``triangle⁻¹ right`` for a vector or a matrix."""
    if right.dim() == 1:
        return lower_solve(triangle, right.unsqueeze(-1)).squeeze(-1)
    return torch.linalg.solve_triangular(triangle, right, upper=False)


def require_agreement(misfit: Tensor, allowed: Tensor, numbers: Tensor) -> None:
    """Observations that the others determine must have the values that those imply."""
    wrong = misfit.abs() > allowed
    if wrong.any():
        raise DataError(
            f"Observation {int(numbers[wrong][0])} has no noise, to within round-off, but differs "
            f"by {float(misfit.detach()[wrong][0]):.3g} from the value that the prior and the "
            "other observations fix. Give it a larger observation_covariance."
        )
