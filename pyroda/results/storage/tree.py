"""Nested dicts and lists of numbers, text and tensors, as JSON beside named tensors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor


def encode(item: Any, path: str, tensors: dict[str, Tensor]) -> Any:
    """JSON for ``item``. Its tensors go into ``tensors``, named by their paths."""
    if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biufc":
        item = torch.tensor(item) if isinstance(item, np.ndarray) else item.item()
    if isinstance(item, Tensor):
        while path in tensors:  # a key with a slash in it
            path += "'"
        value = item.detach().cpu().resolve_conj()
        value = torch.view_as_real(value) if item.is_complex() else value
        tensors[path] = value.clone(memory_format=torch.contiguous_format)
        return {"complex" if item.is_complex() else "tensor": path}
    if isinstance(item, dict) and all(isinstance(key, str) for key in item):
        return {"dict": {key: encode(v, f"{path}/{key}", tensors) for key, v in item.items()}}
    if isinstance(item, list | tuple):
        return [encode(part, f"{path}/{place}", tensors) for place, part in enumerate(item)]
    if isinstance(item, float) and not math.isfinite(item):
        return {"float": str(item)}
    if item is None or isinstance(item, bool | int | float | str):
        return item
    raise TypeError(f"Cannot save the {type(item).__name__} at '{path}': only numbers and text.")


def decode(item: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(item, list):
        return [decode(part, tensors) for part in item]
    if not isinstance(item, dict):
        return item
    ((kind, content),) = item.items()
    if kind == "dict":
        return {key: decode(part, tensors) for key, part in content.items()}
    if kind == "float":
        return float(content)
    return torch.view_as_complex(tensors[content]) if kind == "complex" else tensors[content]
