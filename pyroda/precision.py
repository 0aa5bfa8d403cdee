"""The dtype and device to work in, which follow the data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from pyroda.devices import any_true
from pyroda.trees import flatten

_LARGEST_IN_FLOAT32 = 2**16  # beyond it, float32 keeps less than two decimal places


def precision_of(values: Iterable[Any]) -> torch.dtype | None:
    """The real dtype to work in for these tensors; None if they leave that open."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    dtypes = {own.dtype.to_real() for own in tensors if own.is_floating_point() or own.is_complex()}
    if not dtypes:
        return torch.float64 if any(map(_needs_float64, tensors)) else None
    return torch.float64 if torch.float64 in dtypes else torch.float32


def _needs_float64(integers: Tensor) -> bool:
    wide = integers.dtype in (torch.int32, torch.int64) and integers.layout == torch.strided
    return wide and any_true(integers.abs() > _LARGEST_IN_FLOAT32)


@contextmanager
def default_dtype(dtype: torch.dtype | None) -> Iterator[None]:
    """Make the literals of a model, as in ``Normal(0.0, 0.1)``, take the data's precision."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype or previous)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


def precision_of_arguments(args: Sequence[Any], kwargs: dict[str, Any]) -> torch.dtype | None:
    return precision_of(flatten((tuple(args), kwargs)).values())


def device_of_arguments(args: Sequence[Any], kwargs: dict[str, Any]) -> torch.device:
    """The accelerator that any argument is on, or the CPU."""
    values = flatten((tuple(args), kwargs)).values()
    devices = [value.device for value in values if isinstance(value, Tensor) and not value.is_cpu]
    return devices[0] if devices else torch.device("cpu")
