"""Checks on the parameters of a system and on the data given to its model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyroda.errors import DataError, ModelError

Model = Callable[..., Any]
Scalar = float | Tensor
Array = float | Sequence[Any] | Tensor
Shape = tuple[int, ...]


def as_tensor(name: str, value: Any, *shapes: Shape, real: bool = True) -> Tensor:
    """A tensor of one of ``shapes``, if any are given. Numbers keep double precision."""
    if not isinstance(value, Tensor):
        array = np.array(value)
        if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
            raise ModelError(f"{name} must be a tensor or finite numbers, not {value!r}.")
        value = torch.from_numpy(array.astype(np.result_type(array, np.float64)))
    if real and value.is_complex():
        raise ModelError(f"{name} must be real.")
    if shapes and value.shape not in shapes:
        allowed = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ModelError(f"{name} must have shape {allowed}, not {tuple(value.shape)}.")
    return value


def scalars(**values: Scalar) -> dict[str, Tensor]:
    return {name: as_tensor(name, value, ()) for name, value in values.items()}


def cast(values: dict[str, Tensor], like: Tensor) -> dict[str, Tensor]:
    return {name: value.to(like) for name, value in values.items()}


def check_observations(y: Any, count: int) -> Tensor:
    """Floating observations of shape ``(time, count)``, or ``(time,)`` from one sensor."""
    if not isinstance(y, Tensor):
        raise DataError(f"y must be a tensor, not {type(y).__name__}. Use torch.as_tensor.")
    if y.is_complex():
        raise DataError("y is complex, but this system is real.")
    if y.shape[1:] != (count,) and not (count == 1 and y.dim() == 1):
        expected = "(time,) or (time, 1)" if count == 1 else f"(time, {count})"
        raise DataError(f"y must have shape {expected}, not {tuple(y.shape)}.")
    return y if y.is_floating_point() else y.to(torch.get_default_dtype())


def check_intervals(intervals: Any, y: Tensor) -> Tensor:
    """The time before each row of ``y``, ``(time,)``."""
    if not isinstance(intervals, Tensor) or intervals.shape != y.shape[:1]:
        found = tuple(intervals.shape) if isinstance(intervals, Tensor) else type(intervals)
        raise DataError(f"intervals must be a tensor of shape ({len(y)},), not {found}.")
    if not (intervals.isfinite() & (intervals >= 0)).all():
        raise DataError("intervals must be finite and not negative. Are the times in order?")
    return intervals.to(y)
