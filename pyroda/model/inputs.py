"""The inputs of a scan: checked once, then handed out a row at a time."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from torch import Tensor

from pyroda.errors import DataError
from pyroda.trees import flatten, refill


class Inputs:
    """Tensors with time first, all of one length."""

    def __init__(self, tree: Any, length: int | None) -> None:
        self.tree = tree
        named = {f"input {p!r}" if p else "the input": v for p, v in flatten(tree).items()}
        for name, value in named.items():
            if not isinstance(value, Tensor):
                raise DataError(
                    f"The inputs of scan must be a tensor, or a tuple or dict of tensors, but "
                    f"{name} is of type {type(value).__name__}. Convert it with torch.as_tensor."
                )
            if value.dim() == 0:
                raise DataError(
                    f"Inputs need time as their first dimension, but {name} is a scalar. "
                    "Use a constant directly in the step instead."
                )
        self.tensors: list[Tensor] = list(named.values())
        for place, tensor in enumerate(self.tensors):  # a stream tells its inputs apart by identity
            if any(tensor is earlier for earlier in self.tensors[:place]):
                self.tensors[place] = tensor[:]
        lengths = {name: len(value) for name, value in named.items()}
        if length is not None:
            if isinstance(length, bool) or not isinstance(length, Integral) or length < 0:
                raise DataError(f"length must be a positive integer, not {length!r}.")
            lengths["length="] = int(length)
        if not lengths:
            raise DataError("scan needs inputs or length= to know the number of steps.")
        if len(set(lengths.values())) > 1:
            listing = ", ".join(f"{name} has {size}" for name, size in lengths.items())
            raise DataError(
                f"The inputs differ in length: {listing}. Time must be the first dimension of "
                "each; pad missing observations with NaN."
            )
        self.length = next(iter(lengths.values()))
        if self.length == 0:
            raise DataError("The inputs are empty. scan needs at least one step.")

    def row(self, values: Sequence[Tensor]) -> Any:
        return refill(self.tree, iter(values))
