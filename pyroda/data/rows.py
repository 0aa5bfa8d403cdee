"""One row of a scan's inputs, as a user hands it to a stream."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyroda.data import arrays
from pyroda.data.conversion import as_pandas, is_columnar, is_labelled
from pyroda.data.sources import require_same_order
from pyroda.errors import DataError


class RowReader:
    """Gives the leaves of a row the shapes, dtypes and device of those of ``example``.

    Args:
        coords: The labels of the earlier data's dimensions, whose order a row has to keep.
    """

    def __init__(self, example: Any, coords: Iterable[np.ndarray]) -> None:
        self.example, self.coords = example, list(coords)

    def __call__(self, row: Any) -> list[Tensor]:
        like = self.example
        if type(row) is Tensor and type(like) is Tensor and _is_like(row, like):
            return [row.detach() if row.requires_grad else row]
        return list(self._leaves(row, like, "The row"))

    def _leaves(self, row: Any, like: Any, name: str) -> Iterator[Tensor]:
        if isinstance(like, Tensor):
            yield self._tensor(row, like, name)
        elif isinstance(like, dict):
            if not hasattr(row, "keys") or not like.keys() <= set(row.keys()):
                raise DataError(f"{name} must be a dict with {list(like)}, as the step gets it.")
            for key, part in like.items():
                yield from self._leaves(row[key], part, f"Part {key!r} of the row")
        elif like:
            if not isinstance(row, tuple | list) or len(row) != len(like):
                raise DataError(f"{name} must be a tuple of {len(like)}, as the step gets it.")
            for number, (own, part) in enumerate(zip(row, like, strict=True)):
                yield from self._leaves(own, part, f"Part {number} of the row")

    def _tensor(self, value: Any, like: Tensor, name: str) -> Tensor:
        if arrays.is_missing(value):
            value = torch.full(like.shape, math.nan)
        elif isinstance(value, float | int):
            value = torch.tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
        elif not isinstance(value, Tensor):
            value = torch.from_numpy(np.array(self._numbers(value, name)))
        if value.shape != like.shape:
            raise DataError(
                f"{name} has shape {tuple(value.shape)}, but the step gets {tuple(like.shape)}. "
                "Pass one row, with no dimension for time."
            )
        cast = value.detach().to(like) if like.is_complex() or not value.is_complex() else None
        exact = like.is_floating_point() or like.is_complex()
        if cast is None or not (exact or torch.equal(cast.to(value), value)):
            raise DataError(
                f"{name} is {value.tolist()}, but the first rows were of {like.dtype}. Start the "
                "stream with floating data, in which NaN marks what is missing."
            )
        return cast

    def _numbers(self, value: Any, name: str) -> np.ndarray:
        if hasattr(value, "_fields"):  # as from itertuples
            for known in self.coords:
                require_same_order("the row", "the earlier data", np.array(value._fields), known)
        elif is_labelled(value):
            value = as_pandas(value) if is_columnar(value) else value
            indexes = value.indexes.values() if hasattr(value, "indexes") else [value.index]
            for index in map(np.asarray, indexes):
                for known in self.coords:
                    require_same_order("the row", "the earlier data", index, known)
            value = value.to_numpy()
        if isinstance(value, list | tuple):
            if (numbers := arrays.from_list(list(value), name.lower())) is None:
                raise DataError(f"{name} is not numeric: {value!r}.")
            return numbers.array
        return arrays.from_array(np.asanyarray(value), name.lower()).array


def _is_like(tensor: Tensor, like: Tensor) -> bool:
    return (
        tensor.shape == like.shape and tensor.dtype == like.dtype and tensor.device == like.device
    )
