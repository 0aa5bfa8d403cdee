"""Gathers the outputs of blocks into tensors over all steps."""

from __future__ import annotations

from typing import Generic

import torch
from torch import Tensor

from pyroda.engines.runtime.driver import Output, Tensors
from pyroda.trees import flatten, refill


class Collector(Generic[Output]):
    """Takes trees of ``(count, ...)`` tensors, and gives one tree of ``(steps, ...)`` ones.

    Attributes:
        filled: How many steps it holds.
    """

    def __init__(self, num_steps: int) -> None:
        self.num_steps, self.filled = num_steps, 0
        self._whole: Tensors = {}
        self._blocks: dict[str, list[Tensor]] = {}

    def add(self, outputs: Output) -> None:
        start, self._latest = self.filled, outputs
        for name, block in flatten(outputs).items():
            self.filled = start + len(block)
            if block.requires_grad and name not in self._blocks:
                # Writing into one tensor would make the backward pass quadratic in the blocks.
                self._blocks[name] = [self._whole.pop(name)[:start]] if start else []
            if name in self._blocks:
                self._blocks[name].append(block)
                continue
            if not start:
                self._whole[name] = block.new_empty(self.num_steps, *block.shape[1:])
            self._whole[name][start : self.filled] = block

    def result(self, num_steps: int | None = None) -> Output:
        joined = self._whole | {name: torch.cat(blocks) for name, blocks in self._blocks.items()}
        stop = self.filled if num_steps is None else num_steps
        return refill(self._latest, (joined[name][:stop] for name in flatten(self._latest)))
