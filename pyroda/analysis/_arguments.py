"""Arguments checked and brought to double precision."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyroda.errors import DataError, InvalidValueError

Array = float | Sequence[Any] | np.ndarray | Tensor


class Arguments:
    """The dtype and device of a call: those of the first floating tensor among ``values``.

    Attributes:
        eps: The round-off of the least precise argument converted so far.
    """

    def __init__(self, *values: Any, allow_complex: bool = False) -> None:
        arrays = [torch.tensor(v) if isinstance(v, np.ndarray) else v for v in map(_plain, values)]
        tensors = [v for v in arrays if isinstance(v, Tensor)]
        floating = [v for v in tensors if v.is_floating_point() or v.is_complex()]
        self.dtype = floating[0].dtype.to_real() if floating else torch.get_default_dtype()
        self.device = next((v.device for v in values if isinstance(v, Tensor)), torch.device("cpu"))
        self.eps = torch.finfo(torch.float64).eps
        self._allow_complex = allow_complex

    def tensor(self, name: str, value: Any, *shapes: tuple[int, ...], gaps: bool = False) -> Tensor:
        """A finite tensor of one of ``shapes``, if any are given. With ``gaps``, NaN may occur."""
        if not isinstance(value, Tensor):
            array = np.array(_plain(value))
            if array.dtype.kind not in "biufc":
                raise DataError(f"{name} must be a tensor or numbers, not {value!r}.")
            value = torch.from_numpy(array)
        if value.is_complex() and not self._allow_complex:
            raise DataError(f"{name} must be real. Split it with torch.view_as_real.")
        if shapes and value.shape not in shapes:
            allowed = " or ".join(map(str, dict.fromkeys(shapes)))
            raise DataError(f"{name} must have shape {allowed}, not {tuple(value.shape)}.")
        if gaps and value.isinf().any():
            raise DataError(
                f"{name} holds an infinite value. Use NaN to mark a missing observation."
            )
        if not gaps and not value.isfinite().all():
            raise InvalidValueError(
                f"{name} must be finite. NaN means missing only in observations."
            )
        if value.is_floating_point() or value.is_complex():
            self.eps = max(self.eps, torch.finfo(value.dtype).eps)
        return value.to(self.device, torch.complex128 if value.is_complex() else torch.float64)

    def vector(self, name: str, value: Any, *, gaps: bool = False) -> Tensor:
        """A number or a vector, in its own shape."""
        vector = self.tensor(name, value, gaps=gaps)
        if vector.dim() > 1:
            raise DataError(f"{name} must be a number or a vector, not {tuple(vector.shape)}.")
        return vector

    def covariance(self, name: str, value: Any, size: int, keep: Tensor | None = None) -> Tensor:
        """A symmetric matrix over the kept components. The others may have NaN variances."""
        matrix = self.tensor(name, value, (), (size,), (size, size), gaps=keep is not None)
        if keep is not None:
            matrix = matrix[keep][:, keep] if matrix.dim() == 2 else matrix.expand(size)[keep]
        elif matrix.dim() < 2:
            matrix = matrix.expand(size)
        matrix = self.tensor(name, matrix if matrix.dim() == 2 else matrix.diag_embed())
        variances = matrix.detach().diagonal().real
        if (variances < 0).any():
            raise InvalidValueError(f"{name} has a negative variance.")
        scale = variances.sqrt()
        if ((matrix - matrix.mH).abs() > self.eps**0.5 * scale.outer(scale)).any():
            raise InvalidValueError(f"{name} must be symmetric.")
        return (matrix + matrix.mH) / 2

    def operator(self, value: Any, size: int) -> Tensor:
        """The observation matrix ``(sensors, size)``. A vector is one sensor."""
        given = self.tensor("observation_matrix", value)
        matrix = torch.atleast_2d(given)
        if matrix.shape[1:] != (size,):
            raise DataError(
                f"observation_matrix must have shape (sensors, {size}), not {tuple(given.shape)}."
            )
        return matrix

    def result(self, value: Tensor) -> Tensor:
        return value.to(self.dtype.to_complex() if value.is_complex() else self.dtype)


def precision(*values: Any) -> float:
    """The round-off in the correlations of these covariances. Diagonal ones have none."""
    eps = torch.finfo(torch.float64).eps
    for value in values:
        if isinstance(value, Tensor | np.ndarray) and value.ndim >= 2:
            eps = max(eps, torch.finfo(Arguments(value[:0], torch.zeros(0).double()).dtype).eps)
    return eps


def _plain(value: Any) -> Any:
    """NumPy's masked entries become NaN, and its strides ones that torch accepts."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan).copy()
    return value.copy() if isinstance(value, np.ndarray) else value
