"""Shares the observations among the ranks, and condenses them for a global analysis."""

from __future__ import annotations

import math

import torch
import torch.distributed as dist
from torch import Tensor

from pyroda.distributed.group import gather
from pyroda.distributed.partition import Partition, shares
from pyroda.ops.ensemble import Innovation


class Halos:
    """Each rank holds the observations that it asks for, and each observation has one owner.

    Attributes:
        held: What each rank gets: its halo, then a share of the observations that are in none.
        owned: What each rank accounts for in sums over the observations.
        places: Where this rank's own observations lie among those that it holds.
    """

    def __init__(self, num_members: int, size: int, halo: Tensor) -> None:
        widths = torch.cat(gather(halo.new_tensor([len(halo)]))).tolist()
        halos, free = gather(halo, widths), halo.new_ones(size, dtype=torch.bool)
        claimed = []
        for own in halos:
            claimed.append(free[own])
            free[own] = False
        rest = free.nonzero()[:, 0]
        spare = rest.split([len(share) for share in shares(len(rest))])
        held = [torch.cat(parts) for parts in zip(halos, spare, strict=True)]
        mine = [torch.cat([a, a.new_ones(len(b))]) for a, b in zip(claimed, spare, strict=True)]
        self.held = Partition(num_members, held)
        self.owned = Partition(num_members, [a[b] for a, b in zip(held, mine, strict=True)])
        self.places = mine[dist.get_rank()].nonzero()[:, 0]


def condense(
    innovation: Innovation, places: Tensor, perturbation: Tensor | None
) -> tuple[Innovation, Tensor | None, Tensor]:
    """Stand ``N + 1`` observations a rank in for all the independent observations of all ranks.

    An analysis in ensemble space needs only the Gram matrix of the whitened anomalies, residual
    and perturbations ``(B, N, m)``. Each rank sends a triangular root of its term, from the
    observations at ``places``, as a root keeps digits that the matrix itself would lose.

    Returns:
        The innovation and perturbations of the stand-ins, and what to add to their log
        likelihood ``(B,)``.
    """
    own = Innovation(*(part[..., places] for part in innovation))
    count = own.anomalies.shape[-2]
    rows = [own.whiten(own.anomalies), own.whiten(own.residual.unsqueeze(-2))]
    rows += [] if perturbation is None else [perturbation[..., places].double()]
    root = torch.linalg.qr(torch.cat(rows, -2).mT, "r")[1].mT[..., : count + 1]
    root = torch.nn.functional.pad(root, (0, count + 1 - root.shape[-1]))
    roots = torch.cat(gather(root), -1)
    ones = torch.ones_like(roots[:, count])
    constants = gather(own.log_density(ones.new_zeros(()), own.log_noise_scale()))
    offset = torch.stack(constants).sum(0) + 0.5 * math.log(2 * math.pi) * ones.shape[-1]
    condensed = Innovation(roots[:, :count], roots[:, count], ones, ones.bool())
    return condensed, None if perturbation is None else roots[:, count + 1 :], offset
