"""Data-parallel gradients for Pyro's param store, which ``DistributedDataParallel`` cannot see."""

from __future__ import annotations

import pyro
import torch
import torch.distributed as dist

from pyroda.distributed.agreement import agree, digest, share
from pyroda.distributed.group import require_group, talking


def average_gradients() -> None:
    """Replace the gradient of each ``pyro.param`` by its mean over the ranks.

    Every rank calls it between ``backward`` and the optimiser's step. A rank that did not use a
    parameter counts as zero. Ranks whose parameters differ in name or value get a ``DataError``.
    """
    require_group("average_gradients")
    store = dict(sorted(pyro.get_param_store().named_parameters()))
    agree({f"pyro.param '{name}'": f"hash {digest(value)}" for name, value in store.items()})
    if not store:
        raise ValueError(
            "Pyro's param store is empty, so there are no gradients to average. For the "
            "parameters of a module, use DistributedDataParallel."
        )
    used = set().union(*share([name for name, value in store.items() if value.grad is not None]))
    for name in sorted(used):
        value = store[name]
        total = torch.zeros_like(value) if value.grad is None else value.grad.detach()
        total = total.contiguous()
        with talking():
            dist.all_reduce(total)
        value.grad = total / dist.get_world_size()
