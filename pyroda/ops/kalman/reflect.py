"""A batched LQ factorisation that never waits for its device, with a first derivative."""

import torch
from torch import Tensor

_TINY = torch.finfo(torch.float64).tiny


def reflect_rows(array: Tensor, rows: int) -> Tensor:
    """``array @ Theta``, ``(..., r, w)``, whose first ``rows <= w`` rows are lower triangular.

    Theta is orthogonal. Pivoting on each row's largest entry keeps small entries accurate.
    """
    array = array.detach().clone(memory_format=torch.contiguous_format)
    for row in range(rows):
        block = array[..., row:, row:]
        pivot = block[..., :1, :].abs().argmax(-1, keepdim=True).expand(*block.shape[:-1], 1)
        chosen = block.gather(-1, pivot)
        block.scatter_(-1, pivot, block[..., :1].clone())
        block[..., :1] = chosen
        head = chosen[..., :1, :]
        empty = head.abs() < _TINY
        ratios = (block[..., :1, :] / head).masked_fill(empty, 0.0)
        norm = torch.linalg.vector_norm(ratios, dim=-1, keepdim=True)
        reflector = ratios / (1 + norm)
        reflector[..., :1].fill_(1.0)
        weight = (1 + 1 / norm).masked_fill(empty, 0.0)
        block -= weight * (block * reflector).sum(-1, keepdim=True) * reflector
        block[..., :1] *= 1 - 2 * (head > 0).to(array.dtype)
        block[..., :1, 1:].zero_()
    return array


def compress(array: Tensor, rows: int, pivots: int = 0) -> Tensor:
    """The first ``rows`` columns of ``reflect_rows``, of which the first derivative is attached.

    A root has no derivative where it is singular, but its square has. With Theta held fixed, the
    dropped columns change that square only to second order. The first ``pivots`` rows must be
    independent, and are kept triangular to first order too. Second derivatives are wrong.
    """
    if (short := rows - array.shape[-1]) > 0:
        array = torch.nn.functional.pad(array, (0, short))
    if not (array.requires_grad and torch.is_grad_enabled()):
        return reflect_rows(array, rows)[..., :rows]
    height, width = array.shape[-2:]
    basis = torch.eye(width, dtype=array.dtype, device=array.device)
    stacked = torch.cat([array, basis.expand(*array.shape[:-2], -1, -1)], -2)
    lower, theta = reflect_rows(stacked, rows)[..., :rows].split([height, width], -2)
    change = (array - array.detach()) @ theta
    if pivots:
        leading = lower[..., :pivots, :pivots]
        turn = torch.linalg.solve_triangular(leading, change[..., :pivots, :], upper=False)
        turn = torch.nn.functional.pad(turn.triu(1), (0, 0, 0, rows - pivots))
        change = change + lower @ (turn.mT - turn)
    return lower + change
