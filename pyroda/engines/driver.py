"""The one time loop. A recursive filter supplies a start and a step, and this runs them.

The step is a pure tensor function, so the loop can run it as it is or compiled. Noise is drawn
outside, in blocks.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from pyroda.accel.loop import Loop
from pyroda.devices import is_free_to_read
from pyroda.model.program import Program
from pyroda.model.state_space import Segment, StateSpace
from pyroda.model.step import Step
from pyroda.options import Switch
from pyroda.randomness import NoiseStream

Tensors = dict[str, Tensor]
Shapes = dict[str, tuple[int, ...]]
# advance(carry, step, given) -> (carry, outputs); ``given`` holds noise, rows and constants.
Advance = Callable[[Tensors, Step, Tensors], tuple[Tensors, Tensors]]

_BLOCK_STEPS = 1024
_BLOCK_NUMBERS = 2**18
_FIRST_BLOCK = 4
_PREFETCHED_NUMBERS = 2**15, 2**22


def no_rows(_: Any) -> dict[str, Any]:
    return {}


@dataclass
class Recursion:
    """A computation to run along a ``StateSpace``.

    Attributes:
        key: Everything but tensors that ``advance`` depends on; compiled code is cached by it.
        constants: Tensors that every step gets.
        rows: For a slice of the steps, tensors ``(count, ...)`` with a row for each.
        noise_shapes: The standard normal tensors that each step of a program gets.
        block_seconds: How long a block may take, if someone is waiting on each.
        repeated: Whether the whole run is one of many.
    """

    advance: Advance
    key: Hashable
    constants: Tensors
    rows: Callable[[slice], Tensors] = no_rows
    noise_shapes: Callable[[Program], Shapes] = no_rows
    block_seconds: float | None = None
    repeated: bool = False


def drive(
    space: StateSpace,
    recursion: Recursion,
    carry: Tensors,
    noise: NoiseStream | None,
    compile: Switch,
    steps: range | None = None,
) -> Iterator[tuple[int, Tensors, Tensors]]:
    """Run the ``steps``, by default all, in blocks.

    Yields each block's first step, last carry and outputs.
    """
    steps = range(space.num_steps) if steps is None else steps
    carry_size = sum(tensor.numel() for tensor in carry.values())
    runners: dict[int, _Runner] = {}
    supply = _NoiseSupply(noise)
    for segment, first, count in space.runs(steps):
        stop = first + count
        if id(segment) not in runners:
            # Compiling a step that runs once, such as the initial one, pays only over many calls.
            once = len(segment.steps) == 1 and (len(steps) > 2 or segment.steps[0] == 0)
            wanted = False if once and compile is True and not recursion.repeated else compile
            runners[id(segment)] = _Runner(space, segment, recursion, list(carry), wanted)
        runner = runners[id(segment)]
        pace = runner.pace
        most = max(1, min(_BLOCK_STEPS, _BLOCK_NUMBERS // max(runner.noise_size, carry_size, 1)))
        row, size = first, min(pace.size, most, count)
        while row < stop:
            following = min(pace.size, most, stop - row - size)
            drawn = supply.take(size, following, runner.noise_size)
            remaining = min(len(segment.steps) - row, steps.stop - segment.steps[row]) - size
            with pace.timing(size):
                carry, outputs = runner.run(carry, row, size, drawn, remaining)
            yield segment.steps[row], carry, outputs
            row, size = row + size, following


class _Pace:
    """Keeps blocks short in time, so that a slow run can show progress, save and be stopped."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self.size = _BLOCK_STEPS if seconds is None else _FIRST_BLOCK if seconds else 1

    @contextmanager
    def timing(self, count: int) -> Iterator[None]:
        start = perf_counter()
        yield
        if self.seconds is not None:
            self.size = max(1, int(count * self.seconds / (perf_counter() - start + 1e-6)))


class _NoiseSupply:
    """Draws the next block's noise on a second thread while this block runs."""

    def __init__(self, noise: NoiseStream | None) -> None:
        self.noise = noise
        self._next: Future[tuple[Tensor, NoiseStream]] | None = None

    def take(self, count: int, following: int, size: int) -> Tensor | None:
        noise = self.noise
        if noise is None or not size:
            return None
        if self._next is None:
            drawn = noise.steps(count, size)
        else:  # the stream itself stays at the end of this block, where a run may be saved
            (drawn, twin), self._next = self._next.result(), None
            noise.restore(twin.state())
        worthwhile = _PREFETCHED_NUMBERS[0] <= following * size <= _PREFETCHED_NUMBERS[1]
        if worthwhile and torch.get_num_threads() > 1 and is_free_to_read(drawn):
            twin = noise.copy()
            self._next = _worker(os.getpid()).submit(lambda: (twin.steps(following, size), twin))
        return drawn


@cache
def _worker(process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(1, "pyroda-noise")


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
        program, self.compile = segment.program, compile
        self.noise_shapes = recursion.noise_shapes(program)
        self.noise_size = sum(map(math.prod, self.noise_shapes.values()))
        self.moving = tuple([index for index in program.fixed if index in segment.varying])
        self.still = [index for index in program.fixed if index not in segment.varying]
        self.constants = [segment.values[i] for i in self.still] + [*recursion.constants.values()]
        self.pace = _Pace(recursion.block_seconds)
        self._loop: Loop | None = None

    def run(
        self, carry: Tensors, row: int, count: int, noise: Tensor | None, remaining: int
    ) -> tuple[Tensors, Tensors]:
        space, segment, recursion = self.space, self.segment, self.recursion
        steps = slice(segment.steps[row], segment.steps[row] + count)
        own = recursion.rows(steps)
        if self._loop is None:
            self.row_names = [*own, *self.noise_shapes]
            self.key = (recursion.key, self.moving, *self.carried, *recursion.constants, *own)
            self._loop = Loop(self._step, segment.program.cache, self.key, self.compile)
        rows = [segment.values[index][row : row + count] for index in self.moving]
        rows += [space.readings[steps], space.present[steps], *own.values()]
        start = 0
        for shape in self.noise_shapes.values():
            stop = start + math.prod(shape)
            drawn = space.readings.new_zeros(count, 0) if noise is None else noise[:, start:stop]
            rows.append(drawn.reshape(count, *shape))
            start = stop
        carried = [carry[name] for name in self.carried]
        last, outputs = self._loop.run(
            carried, rows, self.constants, count=count, remaining=remaining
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
        given.update(zip(self.row_names, rest, strict=True))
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
    plain = (bool, int, float, str, tuple, type(None))
    unrelated = (
        "seed",
        "compile",
        "progress",
        "checkpoint",
        "truncate",
        "autosave",
        "autosave_seconds",
    )
    settings = vars(engine).items()
    return type(engine), *[
        (k, v) for k, v in settings if isinstance(v, plain) and k not in unrelated
    ]
