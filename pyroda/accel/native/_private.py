"""The private torch names that the step compiler uses."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import _engine_run_backward
from torch.overrides import _get_current_function_mode_stack
from torch.utils._device import DeviceContext
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

dispatch_modes_off = _disable_current_modes
function_modes_off = torch._C.DisableTorchFunction
has_storage = torch._C._has_storage
is_zero_tensor = torch._is_zerotensor


class DispatchMode(TorchDispatchMode):
    """A dispatch mode that does not import dynamo, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def schema_of(op: Any) -> Any:
    return op._schema


@functools.cache
def lapack_routine(name: str) -> int | None:
    """The address of a routine in the LAPACK that torch uses, if this build exposes it."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__)[f"{name}_"], ctypes.c_void_p).value
    except (AttributeError, OSError):
        return None


def are_plain(tensors: Sequence[Tensor]) -> bool:
    """Whether the tensors are ordinary CPU memory, and nothing needs to see calls on them."""
    return not _is_intercepted() and all(
        type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.is_cpu
        and has_storage(tensor)
        and not is_zero_tensor(tensor)
        for tensor in tensors
    )


def _is_intercepted() -> bool:
    return (
        torch._C._are_functorch_transforms_active()
        or torch.is_autocast_enabled("cpu")
        or forward_ad._current_level >= 0
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._get_tracing_state() is not None
        or any(type(mode) is not DeviceContext for mode in _get_current_function_mode_stack())
    )


def pull_back(
    outputs: Sequence[Tensor], cotangents: Sequence[Tensor], inputs: Sequence[Tensor], graph: bool
) -> tuple[Tensor | None, ...]:
    """``torch.autograd.grad``, but it neither imports sympy nor suspends function modes."""
    return _engine_run_backward(
        tuple(outputs), tuple(cotangents), graph, graph, tuple(inputs), True, accumulate_grad=False
    )
