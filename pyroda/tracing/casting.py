"""Second tries at a call that torch refused for the dtypes or devices of its arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyroda.tracing.graph import (
    Template,
    call,
    in_precision,
    name_of,
)

# Arithmetic that torch refuses on integers or booleans, which covariates often are.
_ON_REALS = """matmul rmatmul mm mv bmm dot inner linear einsum tensordot addmm addmv linalg_vecdot
    sub rsub neg mean std var norm lerp addcmul softmax"""


def retry_in_one_precision(func: Callable[..., Any], template: Any, tensors: list[Tensor]) -> Any:
    """Let float32 weights meet float64 data, and a constant made on the CPU meet GPU data."""
    floating = [t.dtype.to_real() for t in tensors if t.is_floating_point() or t.is_complex()]
    devices = {t.device for t in tensors}
    if len(set(floating)) < 2 and len(devices) < 2:
        raise
    device = max(devices, key=lambda device: device.type != "cpu")
    dtype = torch.float64 if torch.float64 in floating else torch.float32
    return call(func, template, [in_precision(t, dtype).to(device) for t in tensors])


def floating_dtype(
    func: Callable[..., Any], template: Template, tensors: list[Tensor]
) -> torch.dtype | None:
    """The dtype in which a call on integers or booleans succeeds, if there is one."""
    floating = [t.dtype for t in tensors if t.is_floating_point() or t.is_complex()]
    if len(floating) == len(tensors) or name_of(func).strip("_") not in _ON_REALS.split():
        return None
    dtype = max(floating, key=lambda own: own.itemsize, default=torch.get_default_dtype())
    try:
        call(func, template, [tensor.to(dtype) for tensor in tensors])
    except RuntimeError:
        return None
    return dtype
