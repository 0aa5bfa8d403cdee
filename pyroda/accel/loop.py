"""The time loop: a step run over a block of rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]


class Loop:
    """Runs ``function(carry, row, constants) -> (new_carry, outputs)`` over rows."""

    def __init__(
        self,
        function: Callable[..., Any],
        cache: dict[Any, Any],
        key: Hashable,
        compile: bool | Literal["auto"],
    ) -> None:
        self.function, self.cache, self.key, self.compile = function, cache, key, compile
        self.compiled = False

    def run(
        self,
        carry: Sequence[Tensor],
        rows: Sequence[Tensor],
        constants: Sequence[Tensor],
        *,
        count: int,
        remaining: int = 0,
    ) -> tuple[Tensors, Tensors]:
        """The last carry, and each output stacked as ``(count, ...)``."""
        carry, constants = tuple(carry), tuple(constants)
        columns = [row.unbind(0) for row in rows]
        collected = []
        for index in range(count):
            carry, outputs = self.function(carry, tuple(c[index] for c in columns), constants)
            collected.append(outputs)
        return tuple(carry), tuple(torch.stack(parts) for parts in zip(*collected, strict=True))
