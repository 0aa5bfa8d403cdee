"""What may be asked of a tensor, given where it lives."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from pyroda import _private
from pyroda.errors import DataError

# Tests set this, to send CPU tensors down the routes of an accelerator.
_CPU_AS_ACCELERATOR = False


def is_host(device: torch.device) -> bool:
    """Whether to take the CPU's routes rather than an accelerator's."""
    return device.type == "cpu" and not _CPU_AS_ACCELERATOR


def require_float64(device: torch.device, owner: str) -> None:
    """Refuse a device that has no float64, before torch does so from deep inside a step."""
    if device.type in ("cpu", "cuda"):
        return
    try:
        torch.ones(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        if not any(word in str(error).lower() for word in ("float64", "fp64", "double")):
            raise
        raise DataError(
            f"{owner} cannot run on the device '{device}', which has no float64. Small solves and "
            "long sums need it, even for float32 data. Move the data and the model's tensors to "
            "the CPU, as in y.cpu() and network.cpu(). A network that runs before the model, such "
            "as an encoder, can stay where it is: gradients flow back through .cpu()."
        ) from error


def has_values(tensor: Tensor) -> bool:
    """False for fake and meta tensors, which have only a shape, a dtype and a device."""
    return not (tensor.is_meta or _private.is_fake(tensor))


def any_true(flags: Tensor) -> bool:
    """Whether a check fires. It waits for the device, so it belongs outside the time loop.

    Tensors without values pass every check.
    """
    return has_values(flags) and bool(flags.any())


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether Python can look at the values without stalling an accelerator."""
    return tensor.is_cpu and not _CPU_AS_ACCELERATOR and has_values(tensor)


def equal_values(one: Tensor, other: Tensor) -> bool:
    if one is other or not (has_values(one) and has_values(other)) or torch.equal(one, other):
        return True
    return one.shape == other.shape and bool(
        ((one == other) | (one != one) & (other != other)).all()
    )


@cache
def capacity(device: torch.device) -> float:
    """The bytes of memory on a device; infinite if that cannot be told."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return float("inf")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container, or no limit
        return total
