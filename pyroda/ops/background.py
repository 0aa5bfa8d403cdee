"""A background covariance in any of its forms, as something to multiply by."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyroda.devices import any_true, is_free_to_read
from pyroda.errors import ModelError
from pyroda.layout import Slot
from pyroda.ops.linalg import identity_like

_SLACK = 0.1  # on the cosine between a vector and its product, which round-off can make negative


class Background:
    """A variance, variances, a matrix, or a function that multiplies one vector."""

    def __init__(self, covariance: Any) -> None:
        self.function = covariance if callable(covariance) else None
        if self.function is not None:
            return
        try:
            self.values = torch.as_tensor(covariance, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"background_covariance must be numbers or a function, not {covariance!r}."
            ) from error
        if any_true(~self.values.isfinite()) or (
            self.values.dim() < 2 and any_true(self.values < 0)
        ):
            raise ValueError("background_covariance must be finite, with no negative variance.")

    def tensors(self, slots: Sequence[Slot], device: torch.device) -> dict[str, Tensor]:
        """What ``multiply`` needs, if the covariance lists the state's slots in this order."""
        spans = [torch.arange(slot.start, slot.columns.stop, device=device) for slot in slots]
        columns = torch.cat([torch.arange(0, device=device), *spans])
        size, places = len(columns), columns.argsort()
        if self.function is not None:
            return {"background columns": columns, "background places": places}
        values = self.values.to(device)
        if values.shape == (size, size):
            _check_matrix(values.detach())
            return {"background matrix": values[places][:, places]}
        if len(slots) == 1 and values.shape == slots[0].own_shape:
            values = values.reshape(-1).repeat_interleave(2 if slots[0].kind == "complex" else 1)
        if values.shape not in ((), (size,)) or any_true(values < 0):
            layout = ", ".join(f"'{slot.name}' has {slot.size}" for slot in slots)
            raise ModelError(
                f"background_covariance has shape {tuple(self.values.shape)}, but the state has "
                f"{size} real components ({layout}). Give a variance, variances ({size},) or a "
                f"matrix ({size}, {size}), with no negative variance."
            )
        return {"background variances": values.expand(size)[places]}

    def multiply(self, rows: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        """Each row of ``(..., n)`` times the covariance."""
        if "background matrix" in tensors:
            return rows @ tensors["background matrix"]
        if "background variances" in tensors:
            return rows * tensors["background variances"]
        assert self.function is not None
        flat = rows.reshape(-1, rows.shape[-1]).to(torch.get_default_dtype())
        flat = flat[:, tensors["background columns"]]
        products = [torch.as_tensor(self.function(row)) for row in flat]
        if products[0].shape != flat[0].shape:
            raise ModelError(
                f"The background_covariance function got shape {tuple(flat[0].shape)} and "
                f"returned {tuple(products[0].shape)}. It must multiply one flat state."
            )
        stacked = torch.stack(products).to(flat)
        if is_free_to_read(flat) and (torch.cosine_similarity(flat, stacked, -1) < -_SLACK).any():
            raise ValueError("The background_covariance function is not positive semidefinite.")
        return stacked[:, tensors["background places"]].reshape(rows.shape).to(rows)


def _check_matrix(matrix: Tensor) -> None:
    variances = matrix.diagonal()
    deviations = torch.where(variances > 0, variances, 1.0).sqrt()
    correlation = matrix / deviations / deviations.unsqueeze(-1)
    # Wide enough for a matrix that was built in float32.
    padded = correlation + 1e-6 * len(matrix) * identity_like(matrix)
    asymmetric = (correlation - correlation.T).abs().max() > 1e-5
    if any_true(asymmetric | (variances < 0).any() | (torch.linalg.cholesky_ex(padded).info != 0)):
        raise ValueError("background_covariance must be symmetric and positive semidefinite.")
