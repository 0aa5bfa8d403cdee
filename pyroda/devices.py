"""What may be asked of a tensor, given where it lives."""

from __future__ import annotations

import torch
from torch import Tensor

from pyroda import _private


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
    return tensor.is_cpu and has_values(tensor)


def equal_values(one: Tensor, other: Tensor) -> bool:
    if one is other or not (has_values(one) and has_values(other)) or torch.equal(one, other):
        return True
    return one.shape == other.shape and bool(
        ((one == other) | (one != one) & (other != other)).all()
    )
