"""The inputs of a scan: checked once, then handed out a row at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from pyroda.errors import DataError


def flatten(tree: Any, path: str = "") -> dict[str, Any]:
    """The leaves of nested tuples, lists and dicts, by path. None holds no leaves."""
    if isinstance(tree, dict):
        branches: Iterable[tuple[Any, Any]] = tree.items()
    elif isinstance(tree, tuple | list):
        branches = zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True)
    else:
        return {} if tree is None else {path: tree}
    leaves: dict[str, Any] = {}
    for key, branch in branches:
        leaves.update(flatten(branch, f"{path}.{key}" if path else str(key)))
    return leaves


def refill(tree: Any, leaves: Iterator[Any]) -> Any:
    """A tree like ``tree`` with new leaves, in the order of ``flatten``."""
    if isinstance(tree, dict):
        return {key: refill(branch, leaves) for key, branch in tree.items()}
    if isinstance(tree, tuple | list):
        branches = [refill(branch, leaves) for branch in tree]
        return type(tree)(*branches) if hasattr(tree, "_fields") else type(tree)(branches)
    return None if tree is None else next(leaves)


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
                "each; pad missing readings with NaN."
            )
        self.length = next(iter(lengths.values()))
        if self.length == 0:
            raise DataError("The inputs are empty. scan needs at least one step.")

    def row(self, values: Sequence[Tensor]) -> Any:
        return refill(self.tree, iter(values))


def precision_of(values: Iterable[Any]) -> torch.dtype | None:
    """The real dtype to work in for these tensors; None if none is floating."""
    dtypes = {
        value.dtype.to_real()
        for value in values
        if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())
    }
    if not dtypes:
        return None
    return torch.float64 if torch.float64 in dtypes else torch.float32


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
