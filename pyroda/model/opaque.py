"""Calls that take the whole ensemble at once and that torch cannot look into.

Under ``vmap`` the callee gets real batch dimensions. In compiled code it is one callback.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyroda import _private
from pyroda.ops.host import host_call

# callee(lead, tensors) gets tensors that all start with the dimensions ``lead``.
Callee = Callable[[tuple[int, ...], Sequence[Tensor]], Any]


def opaque_call(callee: Callee, *tensors: Tensor, lead: tuple[int, ...] = ()) -> Any:
    """Apply ``callee``, which returns a tensor or a tuple of them."""
    if any(_private.is_batched(tensor) for tensor in tensors):
        return _Unbatch.apply(callee, lead, *tensors)
    return host_call(lambda *plain: callee(lead, plain), *tensors)


class _Unbatch(torch.autograd.Function):
    """Peels one level of ``vmap``. Only the batching rule ever runs."""

    @staticmethod
    def forward(callee: Callee, lead: Any, *tensors: Tensor) -> Tensor:
        return callee(lead, tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, *args: Any) -> tuple[Any, int]:
        callee, lead, *tensors = args
        moved = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[2:], strict=True)
        ]
        return opaque_call(callee, *moved, lead=(info.batch_size, *lead)), 0
