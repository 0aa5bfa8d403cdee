"""The one time loop. A recursive filter supplies a start and a step, and this runs them.

The step is a pure tensor function, so the loop can run it as it is or compiled. Noise is drawn
outside, in blocks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyroda.accel.loop import Loop
from pyroda.model.state_space import Segment, StateSpace
from pyroda.model.step import Step
from pyroda.options import Switch
from pyroda.randomness import NoiseStream

Tensors = dict[str, Tensor]
# advance(carry, step, given) -> (carry, outputs); ``given`` holds noise, rows and constants.
Advance = Callable[[Tensors, Step, Tensors], tuple[Tensors, Tensors]]

_BLOCK_STEPS = 1024
_BLOCK_NUMBERS = 2**18


@dataclass
class Recursion:
    """A computation to run along a ``StateSpace``.

    Attributes:
        key: Everything but tensors that ``advance`` depends on; compiled code is cached by it.
        constants: Tensors that every step gets.
        rows: Tensors ``(S, ...)`` of which each step gets its own row.
        noise_shapes: The standard normal tensors that each step gets.
    """

    advance: Advance
    key: Hashable
    constants: Tensors
    rows: Tensors
    noise_shapes: dict[str, tuple[int, ...]]


def drive(
    space: StateSpace,
    recursion: Recursion,
    carry: Tensors,
    noise: NoiseStream | None,
    compile: Switch,
) -> Iterator[tuple[int, Tensors, Tensors]]:
    """Run all steps in blocks, yielding each block's first step, last carry and outputs."""
    noise_size = sum(map(math.prod, recursion.noise_shapes.values()))
    width = max(noise_size, sum(tensor.numel() for tensor in carry.values()), 1)
    block = max(1, min(_BLOCK_STEPS, _BLOCK_NUMBERS // width))
    runners: dict[int, _Runner] = {}
    for segment, first, count in space.runs():
        if id(segment) not in runners:
            # Compiling a step that runs once, such as the initial one, pays only over many calls.
            wanted: Switch = "auto" if compile and len(segment.steps) == 1 else compile
            runners[id(segment)] = _Runner(space, segment, recursion, list(carry), wanted)
        for row in range(first, first + count, block):
            size = min(block, first + count - row)
            drawn = noise.steps(size, noise_size) if noise and noise_size else None
            carry, outputs = runners[id(segment)].run(carry, row, size, drawn)
            yield segment.steps[row], carry, outputs


class _Runner:
    """Adapts one segment to the flat tuples that ``Loop`` takes."""

    def __init__(
        self,
        space: StateSpace,
        segment: Segment,
        recursion: Recursion,
        carried: list[str],
        compile: Switch,
    ) -> None:
        self.space, self.segment, self.recursion, self.carried = space, segment, recursion, carried
        program = segment.program
        self.moving = tuple([index for index in program.fixed if index in segment.varying])
        self.still = [index for index in program.fixed if index not in segment.varying]
        self.constants = [segment.values[i] for i in self.still] + [*recursion.constants.values()]
        self.key = (recursion.key, self.moving, *carried, *recursion.constants, *recursion.rows)
        self.loop = Loop(self._step, program.cache, self.key, compile)

    def run(
        self, carry: Tensors, row: int, count: int, noise: Tensor | None
    ) -> tuple[Tensors, Tensors]:
        space, segment = self.space, self.segment
        steps = slice(segment.steps[row], segment.steps[row] + count)
        rows = [segment.values[index][row : row + count] for index in self.moving]
        rows += [t[steps] for t in (space.readings, space.present, *self.recursion.rows.values())]
        start = 0
        for shape in self.recursion.noise_shapes.values():
            stop = start + math.prod(shape)
            drawn = space.readings.new_zeros(count, 0) if noise is None else noise[:, start:stop]
            rows.append(drawn.reshape(count, *shape))
            start = stop
        last, outputs = self.loop.run(
            [carry[name] for name in self.carried],
            rows,
            self.constants,
            count=count,
            remaining=len(segment.steps) - row - count,
        )
        names = segment.program.cache["outputs", self.key]
        return dict(zip(self.carried, last, strict=True)), dict(zip(names, outputs, strict=True))

    def _step(
        self, carry: Sequence[Tensor], row: Sequence[Tensor], constants: Sequence[Tensor]
    ) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        recursion, program = self.recursion, self.segment.program
        fixed = dict(zip(self.moving, row, strict=False))
        fixed.update(zip(self.still, constants, strict=False))
        readings, present, *rest = row[len(self.moving) :]
        step = Step(program, [fixed[index] for index in program.fixed], readings, present)
        given = dict(zip(recursion.constants, constants[len(self.still) :], strict=True))
        given.update(zip([*recursion.rows, *recursion.noise_shapes], rest, strict=True))
        new, outputs = recursion.advance(dict(zip(self.carried, carry, strict=True)), step, given)
        program.cache["outputs", self.key] = list(outputs)
        return tuple([new[name] for name in self.carried]), tuple(outputs.values())


class Collector:
    """Gathers the outputs of blocks into tensors over all steps."""

    def __init__(self, num_steps: int) -> None:
        self.num_steps, self.filled = num_steps, 0
        self._whole: Tensors = {}
        self._blocks: dict[str, list[Tensor]] = {}

    def add(self, outputs: Tensors) -> None:
        start = self.filled
        for name, block in outputs.items():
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

    def result(self, num_steps: int | None = None) -> Tensors:
        joined = {name: torch.cat(blocks) for name, blocks in self._blocks.items()}
        stop = self.filled if num_steps is None else num_steps
        return {name: tensor[:stop] for name, tensor in (self._whole | joined).items()}


def settings_key(engine: Any) -> Hashable:
    """The class of an engine and its plain settings."""
    plain = (bool, int, float, str, type(None))
    unrelated = ("seed", "compile", "progress")
    settings = vars(engine).items()
    return type(engine), *[
        (k, v) for k, v in settings if isinstance(v, plain) and k not in unrelated
    ]
