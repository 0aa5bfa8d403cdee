"""One step of the square-root Kalman filter, as an LQ factorisation.

Write the previous state as ``mean + L u``. The observations and the new state are then linear in
the standard normals ``(u, eps, eta)``, through the pre-array::

    [ H A L   H G   R ]     [ S   0    0 ]
    [   A L     G   0 ]  =  [ K   L'   0 ] Theta^T

The orthogonal Theta trades them for ``(e, u', w)``: the whitened innovation, the new state's own
noise, and a remainder that nothing later depends on. No covariance is formed, subtracted or
inverted. Pivoting on each row's largest entry keeps small entries accurate beside a flat prior.

So that every series has the same shapes, ``m`` more columns give a unit pivot to each observation
that is left out. That makes ``w = n + k + 2 m`` columns, and ``n`` more when factoring row by row.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyroda.devices import is_free_to_read
from pyroda.ops.kalman.reflect import reflect_rows
from pyroda.ops.kalman.system import (
    FLAT,
    REDUNDANT_ENTRY,
    ROUND_OFF_ENTRY,
    ROUND_OFF_ROW,
    SETTLED_DIAGONAL,
    SETTLED_ROW,
)

_TINY = torch.finfo(torch.float64).tiny


class Factorisation(NamedTuple):
    """The post-array of one step, for ``B`` series."""

    innovation_root: Tensor  #: ``S``, ``(B, m, m)``
    gain: Tensor  #: ``K``, ``(B, n, m)``
    root: Tensor  #: ``L'``, ``(B, n, n)``
    theta: Tensor  #: ``(B, tracked, w)``: the leading rows of Theta
    used: Tensor  #: ``(B, m)``, bool: present and not redundant
    predicted_variance: Tensor  #: ``(B, n)``
    observation_variance: Tensor  #: ``(B, m)``


def _largest(values: Tensor) -> Tensor:
    """The largest absolute value along the last dimension, which may be empty."""
    return values.abs().amax(-1) if values.shape[-1] else values.sum(-1)


def is_noise_free(observation_root: Tensor) -> Tensor:
    """``(..., m)``: which observations have no noise of their own."""
    diagonal = observation_root.diagonal(dim1=-2, dim2=-1)
    return diagonal.abs() <= ROUND_OFF_ROW * _largest(observation_root)


def has_settled(new: Tensor, old: Tensor) -> bool:
    """Whether the roots ``(B, n, n)`` of all series have stopped changing, if it is free to ask."""
    if not is_free_to_read(new):
        return False
    change = new - old
    diagonal = change.diagonal(dim1=-2, dim2=-1).abs()
    if not (diagonal <= SETTLED_DIAGONAL * old.diagonal(dim1=-2, dim2=-1)).all():
        return False
    return bool((_largest(change) <= SETTLED_ROW * _largest(old)).all())


def triangularise(array: Tensor, tracked: int = 0) -> tuple[Tensor, Tensor]:
    """LQ-factor ``(B, r, w)``, ``r <= w``, into ``(B, r, r)`` and ``tracked`` rows of Theta."""
    size, rows, width = array.shape
    basis = torch.eye(tracked, width, dtype=array.dtype, device=array.device).expand(size, -1, -1)
    if rows == 0 or size == 0:
        return array[..., :rows], basis
    if not is_free_to_read(array):
        reflected = reflect_rows(torch.cat([array, basis], 1), rows)
        return reflected[:, :rows, :rows], reflected[:, rows:]
    # LAPACK's QR does not pivot, but its LU finds the order that pivoting would, in any units.
    packed, swaps, _ = torch.linalg.lu_factor_ex(array.mT)
    order = torch.lu_unpack(packed, swaps, unpack_data=False)[0].argmax(-2).unsqueeze(-2)
    reflectors, weights = torch.geqrf(array.take_along_dim(order, -1).mT)
    lower = reflectors[:, :rows].mT.tril()
    signs = torch.where(lower.diagonal(dim1=-2, dim2=-1) < 0, -1.0, 1.0).unsqueeze(-2)
    if tracked:
        basis = torch.ormqr(reflectors, weights, basis.take_along_dim(order, -1), left=False)
        basis[..., :rows] *= signs
    return lower * signs, basis


def _largest_term(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` with each sum replaced by its largest absolute term."""
    result = left.new_zeros(*left.shape[:-1], right.shape[-1])
    for column, row in zip(left.unbind(-1), right.unbind(-2), strict=True):
        result = torch.maximum(result, (column.unsqueeze(-1) * row.unsqueeze(-2)).abs())
    return result


def _reflect(array: Tensor, magnitude: Tensor, row: int, is_observation: bool) -> None:
    """Gather a row into its diagonal in place, and follow the reflection in ``magnitude``."""
    block, sizes = array[:, row:, row:], magnitude[:, row:, row:]
    pivot = block[:, :1].abs().argmax(-1, keepdim=True)
    for part in (block, sizes):
        chosen = part.take_along_dim(pivot, -1)
        part.scatter_(-1, pivot.expand_as(chosen), part[..., :1].clone())
        part[..., :1] = chosen
    head = block[:, :1, :1].clone()
    live = head.abs() >= _TINY
    ratios = torch.where(live, block[:, :1] / head, 0.0)
    norm = torch.linalg.vector_norm(ratios, dim=-1, keepdim=True)
    reflector = ratios / (1 + norm)
    reflector[..., :1].fill_(1.0)
    block -= torch.where(live, (1 + norm) / norm, 0.0) * (block @ reflector.mT) * reflector
    block[..., :1] *= torch.where(head > 0, -1.0, 1.0)
    block[:, :1, 1:].zero_()

    # Maxima stand for sums, whose bounds would grow exponentially.
    mixed = (sizes * ratios.abs()).amax(-1, keepdim=True) * ratios.abs()
    if is_observation:
        # An observation that was mostly cancelled hands its own error on to the later rows.
        share = block[:, : sizes.shape[1], :1].abs() / block[:, :1, :1] / 64
        mixed = torch.maximum(mixed, share * sizes[:, :1])
    sizes.copy_(torch.maximum(sizes, mixed))


def _triangularise_carefully(
    array: Tensor,
    matrices: tuple[Tensor, ...],
    root: Tensor,
    present: Tensor,
    careful: Tensor,
    tracked: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """``triangularise`` row by row, telling round-off from variance; also returns ``used``.

    With noise-free observations, round-off left in a direction that is known exactly would be taken
    for a tiny variance and give an arbitrary gain; with a flat prior, it would swamp a real one.
    """
    transition, _, observation, observation_root = matrices
    size, rows, width = array.shape
    m, n = observation.shape[-2:]
    magnitude = array.abs()
    magnitude[:, m:, :n] = torch.maximum(magnitude[:, m:, :n], _largest_term(transition, root))
    terms = _largest_term(observation, magnitude[:, m:]).where(present.unsqueeze(-1), 0.0)
    magnitude[:, :m] = torch.maximum(magnitude[:, :m], terms)
    inherited = _largest(magnitude[:, :m, :n])
    basis = torch.eye(tracked, width, dtype=array.dtype, device=array.device)
    array = torch.cat([array, basis.expand(size, -1, -1)], 1)
    array, magnitude = (torch.nn.functional.pad(part, (0, n)) for part in (array, magnitude))
    suspect, used = is_noise_free(observation_root) & present, present.clone()

    for row in range(m):
        rest = array[:, row, row:]
        by_entry = (rest.abs() <= REDUNDANT_ENTRY * magnitude[:, row, row:]).all(-1)
        by_row = _largest(rest) <= ROUND_OFF_ROW * inherited[:, row]
        redundant = suspect[:, row] & (by_entry | by_row)
        if not is_free_to_read(redundant) or redundant.any():
            used[:, row] &= ~redundant
            if n:
                # Left in the states, it would outlast the variances that it is now small beside.
                weights = observation[:, row].unsqueeze(-1)
                term, state = (weights.abs() * magnitude[:, m:, row:]).max(1, keepdim=True)
                clean = (redundant & (observation_root[:, row] == 0).all(-1))[:, None, None]
                excess = rest.unsqueeze(1) / weights.take_along_dim(state, 1)
                excess = excess.where(clean & (term > 0), 0.0)
                array[:, m:rows, row:].scatter_add_(1, state, -excess)
            # Earlier pivots only move columns to the left, so this one is still spare.
            rest.masked_fill_(redundant.unsqueeze(-1), 0.0)
            magnitude[:, row].masked_fill_(redundant.unsqueeze(-1), 0.0)
            array[:, row, width - m + row].masked_fill_(redundant, 1.0)
        _reflect(array, magnitude, row, True)
    for row in range(m, rows):
        round_off = array[:, row, m:].abs() <= ROUND_OFF_ENTRY * magnitude[:, row, m:]
        array[:, row, m:].masked_fill_(round_off & careful.unsqueeze(-1), 0.0)
        # A state with nothing left takes an empty column, leaving the others to be reflected.
        spare, empty = width + row - m, _largest(array[:, row, row:]) < _TINY
        array[:, row, spare] = empty
        _reflect(array, magnitude, row, False)
        array[:, row, row].masked_fill_(empty, 0.0)
    return array[:, :rows, :rows], array[:, rows:], used


def factor(
    matrices: tuple[Tensor, ...], root: Tensor, present: Tensor, exact: Tensor, tracked: int
) -> Factorisation:
    """Factor one step, given ``A, G, H, R``, the previous root and ``present``, ``(B, m)``.

    ``exact``, ``(B,)``, marks the series that have a noise-free observation at any step.
    """
    transition, process_root, observation, observation_root = matrices
    m = present.shape[-1]
    states = torch.cat([transition @ root, process_root], -1)
    observations = torch.cat([observation @ states, observation_root], -1)
    padding = torch.diag_embed((~present).to(root.dtype))
    top = torch.cat([observations.where(present.unsqueeze(-1), 0.0), padding], -1)
    array = torch.cat([top, torch.nn.functional.pad(states, (0, 2 * m))], -2)
    # The variances report an overflow; LAPACK need not see it.
    array = array.nan_to_num(0.0, 0.0, 0.0)
    variances = states.square().sum(-1), observations.square().sum(-1)
    noise = observation_root.diagonal(dim1=-2, dim2=-1).square()
    careful = exact | ((variances[1] > FLAT * noise) & (noise > 0)).any(-1)
    if not is_free_to_read(careful) or careful.any():
        lower, theta, used = _triangularise_carefully(
            array, matrices, root, present, careful, tracked
        )
    else:
        (lower, theta), used = triangularise(array, tracked), present
    blocks = lower[:, :m, :m], lower[:, m:, :m], lower[:, m:, m:]
    return Factorisation(*blocks, theta, used, *variances)
