"""The nested tuples, lists and dicts that operations take and return."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from pyroda.compiler.graph import View


def leaves(item: Any, kind: Any) -> Iterator[Any]:
    if isinstance(item, kind):
        yield item
    elif isinstance(item, tuple | list | dict):
        for part in item.values() if isinstance(item, dict) else item:
            yield from leaves(part, kind)


def tensors_in(item: Any) -> Iterator[Tensor]:
    return leaves(item, Tensor)


def substitute(item: Any, change: Callable[[Any], Any], kind: Any = Tensor) -> Any:
    if isinstance(item, kind):
        return change(item)
    if isinstance(item, dict):
        return {key: substitute(part, change, kind) for key, part in item.items()}
    if isinstance(item, tuple | list):
        parts = [substitute(part, change, kind) for part in item]
        return parts if isinstance(item, list) else tuple(parts)
    return item


def hashable(item: Any) -> Any:
    if isinstance(item, View):
        return item
    if isinstance(item, tuple | list | dict):
        return tuple(map(hashable, item.items() if isinstance(item, dict) else item))
    return repr(item)  # unlike equality, it tells 1 from 1.0 and 0.0 from -0.0
