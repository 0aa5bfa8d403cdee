"""Python functions that stand in for operations without a rule."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyroda import _private
from pyroda.compiler.graph import Layout, View
from pyroda.compiler.nesting import leaves, substitute, tensors_in


class _Hole:
    """Where a tensor goes among the arguments of an operation."""


def replay(op: Any, args: Any, kwargs: Any) -> Callable[..., Any]:
    """The operation as a pure function of its views: what it wrote, then what it made."""
    mutable, count = _private.schema_of(op).is_mutable, len(list(leaves((args, kwargs), View)))
    if not mutable and all(isinstance(arg, View) for arg in args[:count]) and count <= len(args):
        rest = args[count:]
        return lambda *tensors: op(*tensors, *rest, **kwargs)
    template = substitute((args, kwargs), lambda _: _Hole(), View)

    def run(*tensors: Tensor) -> list[Tensor]:
        values = (tensor.clone() if mutable else tensor for tensor in tensors)
        args, kwargs = substitute(template, lambda _: next(values), _Hole)
        written = written_by(op, args, kwargs)
        made = tensors_in(op(*args, **kwargs))
        return [*written, *[t for t in made if not any(t is target for target in written)]]

    return run


def written_by(op: Any, args: Any, kwargs: Any) -> list[Tensor]:
    schema = _private.schema_of(op)
    if not schema.is_mutable:
        return []
    given = dict(zip([argument.name for argument in schema.arguments], args, strict=False)) | kwargs
    names = [a.name for a in schema.arguments if a.alias_info and a.alias_info.is_write]
    return list(tensors_in([given.get(name) for name in names]))


def reinterpret(tensor: Tensor) -> Callable[[Tensor], Tensor]:
    """From the contents of the storage of ``tensor`` to its value."""
    (shape, dtype, strides), offset = Layout.of(tensor), int(tensor.storage_offset())
    conjugate, negate = tensor.is_conj(), tensor.is_neg()

    def convert(stored: Tensor) -> Tensor:
        raw = stored.reshape(-1).view(torch.uint8)
        value = raw[: len(raw) - len(raw) % dtype.itemsize].view(dtype)
        value = value.as_strided(shape, strides, offset)
        return value.conj() if conjugate else -value if negate else value

    return convert
