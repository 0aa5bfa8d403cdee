"""The scratch memory of compiled steps: where arrays lie in it, and its reuse between calls."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

Key = TypeVar("Key")

_ALIGNMENT = 64
_LARGEST_KEPT = 2**26  # bytes
_spare: list[Tensor] = []


def arrange(arrays: Mapping[Key, tuple[int, float, float]]) -> tuple[dict[Key, int], int]:
    """Offsets for arrays given as ``(bytes, first use, last use)``, and the total size."""
    offsets, total = {}, 0
    live: list[tuple[int, int, float]] = []
    for key, (size, first, last) in sorted(arrays.items(), key=lambda item: item[1][1]):
        size = -(-size // _ALIGNMENT) * _ALIGNMENT
        live = sorted(block for block in live if block[2] >= first)
        start = 0
        for begin, end, _ in live:
            if begin - start >= size:
                break
            start = end
        live.append((start, start + size, last))
        offsets[key], total = start, max(total, start + size)
    return offsets, total


@contextmanager
def borrow(size: int) -> Iterator[int]:
    """The address of ``size`` bytes that no other call uses meanwhile."""
    try:
        memory = _spare.pop()
    except IndexError:
        memory = None
    if memory is None or memory.numel() < size:
        memory = torch.empty(size, dtype=torch.uint8, device="cpu")
    yield memory.data_ptr()
    # Fresh pages fault on first use, which costs more than most steps do.
    if memory.numel() <= _LARGEST_KEPT:
        _spare[:] = [memory]
