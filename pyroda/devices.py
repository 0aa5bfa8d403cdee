"""What may be asked of a tensor, given where it lives."""

from __future__ import annotations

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
