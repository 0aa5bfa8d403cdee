"""Side-effect-free stand-ins for torch calls that cannot be replayed as they were written."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def same(value: Tensor) -> Tensor:
    """Stands for ``detach`` on a latent value, whose sensitivity must pass."""
    return value


def pick(results: tuple[Tensor, ...], position: int) -> Tensor:
    """One result of a call that returns several."""
    return results[position]


def assemble(index: Tensor, *sources: Tensor) -> Tensor:
    """Read ``index`` from the flattened sources laid end to end."""
    flat = [source.reshape(-1) for source in sources]
    return (flat[0] if len(flat) == 1 else torch.cat(flat))[index]


def index_by_scalars(value: Tensor, index: Any) -> Tensor:
    """``value[index]`` without passing zero-dimensional indices to Python."""
    parts = list(index) if isinstance(index, tuple) else [index]

    def width(part: Any) -> int:
        if isinstance(part, Tensor) and part.dtype == torch.bool:
            return part.dim()
        return 0 if part is None or part is Ellipsis else 1

    dim = 0
    for position, part in enumerate(parts):
        if is_scalar_index(part):
            wrapped = torch.where(part < 0, part + value.shape[dim], part)
            value = value.index_select(dim, wrapped.reshape(1))
            parts[position] = 0
        dim += value.dim() - sum(map(width, parts)) if part is Ellipsis else width(part)
    return value[tuple(parts)]


def is_scalar_index(part: Any) -> bool:
    return isinstance(part, Tensor) and part.dim() == 0 and part.dtype != torch.bool


def with_items(target: Tensor, index: Any, value: Tensor) -> Tensor:
    """``target`` after ``target[index] = value``, where the index is itself computed."""
    if isinstance(index, Tensor) and index.dtype == torch.bool and value.dim() == 0:
        mask = index.reshape(index.shape + (1,) * (target.dim() - index.dim()))
        return torch.where(mask, value, target)
    places = torch.arange(target.numel(), device=target.device).reshape(target.shape)
    places = index_by_scalars(places, index)
    filled = target.reshape(-1).scatter(0, places.reshape(-1), value.expand_as(places).reshape(-1))
    return filled.reshape(target.shape)


def on_copy(func: Callable[..., Any], target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Apply an in-place method that has no out-of-place twin."""
    target = target.clone()
    func(target, *args, **kwargs)
    return target


def covariance_root(covariance: Tensor) -> Tensor:
    """The Cholesky factor ``(..., d, d)``; NaN, not an exception, for an invalid matrix."""
    root, failed = torch.linalg.cholesky_ex(covariance)
    return _checked(root, covariance, failed == 0)


def singular_covariance_root(covariance: Tensor) -> Tensor:
    """Like ``covariance_root``, also for matrices that are only semidefinite."""
    size = covariance.shape[-1]
    rows = torch.arange(size, device=covariance.device)
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    round_off = 4 * size * torch.finfo(covariance.dtype).eps * variances
    rest, columns = covariance, []
    for j in range(size):
        pivot = rest[..., j, j : j + 1]
        live = pivot > round_off[..., j : j + 1]
        column = rest[..., j] * torch.where(live, pivot, 1.0).rsqrt()
        columns.append(torch.where(live & (rows >= j), column, 0.0))
        rest = rest - columns[-1].unsqueeze(-1) * columns[-1].unsqueeze(-2)
    return _checked(torch.stack(columns, -1), covariance, _negligible(rest, covariance))


def _checked(root: Tensor, covariance: Tensor, valid: Tensor) -> Tensor:
    valid = valid & _negligible(covariance - covariance.mT, covariance)
    return torch.where(valid[..., None, None], root, torch.nan)


def _negligible(difference: Tensor, covariance: Tensor) -> Tensor:
    deviations = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    # Wide enough for a matrix that was built in float32, and free of units.
    bound = 1e-5 * deviations.unsqueeze(-1) * deviations.unsqueeze(-2)
    return (difference.abs() <= bound).flatten(-2).all(-1)
