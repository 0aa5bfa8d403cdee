"""The group of ranks: joining it, passing tensors through it, and leaving it on failure."""

from __future__ import annotations

import atexit
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor

from pyroda.options import check_choice, check_number

_ENVIRONMENT = ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")


def initialize(device: str = "auto", *, timeout: float = 300.0) -> torch.device:
    """Join the ranks that ``torchrun`` started, and return the device for this rank's data.

    Args:
        device: "cpu" uses gloo. "cuda" uses NCCL, with one GPU for each rank of a machine.
            "auto" is "cuda" if there is a GPU.
        timeout: The seconds that a rank waits for the others before it fails. It must exceed
            the longest time by which one rank can fall behind, also when they start.
    """
    check_choice("device", device, ["auto", "cpu", "cuda"])
    patience = timedelta(seconds=check_number("timeout", timeout, above=True))
    if missing := [name for name in _ENVIRONMENT if name not in os.environ]:
        raise RuntimeError(
            f"This program was not started by torchrun: {', '.join(missing)} not set. Run it as "
            "`torchrun --standalone --nproc-per-node=2 program.py`."
        )
    if dist.is_initialized():
        raise RuntimeError("This rank has already joined a group. Call initialize only once.")
    if device == "cpu" or (device == "auto" and not torch.cuda.is_available()):
        own, backend = torch.device("cpu"), "gloo"
    else:
        own, backend = torch.device("cuda", int(os.environ["LOCAL_RANK"])), "cpu:gloo,cuda:nccl"
        if own.index >= torch.cuda.device_count():
            raise RuntimeError(
                f"Local rank {own.index} needs a GPU of its own, and this machine has "
                f'{torch.cuda.device_count()}. Lower --nproc-per-node, or use device="cpu".'
            )
        torch.cuda.set_device(own)
    dist.init_process_group(backend, timeout=patience)
    atexit.register(leave)
    return own


def leave() -> None:
    """Close this rank's connections, so that no other rank goes on waiting for it."""
    if dist.is_initialized():
        dist.destroy_process_group()


def require_group(user: str) -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            f"{user} needs a group of ranks. Start the program with torchrun and call "
            "pyroda.distributed.initialize() first. A rank leaves its group when it fails."
        )


@contextmanager
def talking() -> Iterator[None]:
    """Put a failure of the transport in plain words."""
    try:
        yield
    except RuntimeError as error:
        raise RuntimeError(
            f"Rank {dist.get_rank()} lost contact with another rank, which has failed or did not "
            f"answer within the timeout. See that rank's output. torch said: {error}"
        ) from error


def exchange(parts: Sequence[Tensor], shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """Send ``parts[r]`` to rank ``r``, and receive a tensor of ``shapes[r]`` from it."""
    sent, sizes = [part.numel() for part in parts], [math.prod(shape) for shape in shapes]
    outgoing, incoming = parts[0].new_empty(sum(sent)), parts[0].new_empty(sum(sizes))
    for place, part in zip(outgoing.split(sent), parts, strict=True):
        place.view(part.shape).copy_(part)
    del parts, part  # they may be copies as large as the buffers
    with talking():
        dist.all_to_all_single(incoming, outgoing, sizes, sent)
    return [part.view(*shape) for part, shape in zip(incoming.split(sizes), shapes, strict=True)]


def gather(own: Tensor, widths: Sequence[int] | None = None) -> list[Tensor]:
    """Every rank's tensor. They differ in shape only by their last dimensions, ``widths``."""
    widths = widths or [own.shape[-1]] * dist.get_world_size()
    return exchange([own] * len(widths), [(*own.shape[:-1], width) for width in widths])
