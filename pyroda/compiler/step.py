"""A step, its arguments, and the plain loop that compiled code must agree with."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]
#: ``function(carry, row, constants) -> (carry, outputs)``.
Function = Callable[..., Any]


class NotCompilable(Exception):
    """The step must run eagerly. The message says why."""


class StepFailed(Exception):
    """A step met a bad index or the like. Running the block eagerly gives torch's own error."""


class Arguments(NamedTuple):
    """The arguments of one step, or with rows ``(count, ...)`` those of a block."""

    carry: Tensors
    rows: Tensors
    constants: Tensors

    def flat(self) -> Tensors:
        return self.carry + self.rows + self.constants

    def like(self, flat: Sequence[Tensor]) -> Arguments:
        first, second = len(self.carry), len(self.carry) + len(self.rows)
        return Arguments(tuple(flat[:first]), tuple(flat[first:second]), tuple(flat[second:]))

    def map(self, change: Callable[[Tensor], Tensor]) -> Arguments:
        return self.like([change(tensor) for tensor in self.flat()])

    def select(self, steps: int | slice | None) -> Arguments:
        """Index the rows."""
        return self._replace(rows=tuple([row[steps] for row in self.rows]))


def evaluate(function: Function, arguments: Arguments) -> Tensors:
    """The new carry and then the outputs of one step."""
    carry, outputs = function(*arguments)
    return (*carry, *outputs)


def without_carry(function: Function, size: int) -> Function:
    """The step with its carry as the first ``size`` constants, and the new one as outputs."""

    def step(_: Tensors, row: Tensors, given: Tensors) -> tuple[Tensors, Tensors]:
        return (), evaluate(function, Arguments(given[:size], row, given[size:]))

    return step


def run_eagerly(function: Function, block: Arguments, count: int) -> Tensors:
    """The last carry, and then each output stacked as ``(count, ...)``."""
    carry, columns, collected = block.carry, [row.unbind(0) for row in block.rows], []
    for index in range(count):
        row = tuple([column[index] for column in columns])
        carry, outputs = function(tuple(carry), row, block.constants)
        collected.append(outputs)
    return (*carry, *[torch.stack(parts) for parts in zip(*collected, strict=True)])
