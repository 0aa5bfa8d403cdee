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
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from pyroda.compiler import inductor
from pyroda.compiler.loop import Loop
from pyroda.devices import is_free_to_read, is_host
from pyroda.model.program import Program
from pyroda.model.state_space import Segment, StateSpace
from pyroda.model.step import Step
from pyroda.options import Switch
from pyroda.randomness import NoiseStream
from pyroda.trees import flatten, leaves_of, map_tree, refill

Tensors = dict[str, Tensor]
# Each of these is a tree of tensors, most often a NamedTuple.
Carry = TypeVar("Carry")
Output = TypeVar("Output")
Noise = TypeVar("Noise")
Constants = TypeVar("Constants")
Row = TypeVar("Row")

_BLOCK_STEPS = 1024
_BLOCK_NUMBERS = 2**18
_FIRST_BLOCK = 4
_PREFETCHED_NUMBERS = 2**15, 2**22


class Given(NamedTuple, Generic[Noise, Constants, Row]):
    """What a step gets besides its carry and the model; see ``Recursion``."""

    noise: Noise
    constants: Constants
    row: Row


def nothing(_: object) -> None:
    return None


def standard_normal(*shape: int) -> Tensor:
    """Stands for noise of this shape, in the tree that ``Recursion.noise`` gives."""
    return torch.empty((), device="meta").expand(shape)


@dataclass
class Recursion(Generic[Carry, Output]):
    """A computation to run along a ``StateSpace``.

    Attributes:
        advance: One step, as a pure function.
        key: Everything but tensors that ``advance`` depends on; compiled code is cached by it.
        constants: Tensors that every step gets.
        rows: For a slice of the steps, tensors ``(count, ...)`` with a row for each.
        noise: The ``standard_normal`` tensors that each step of a program gets.
        block_seconds: How long a block may take, if someone is waiting on each.
        repeated: Whether the whole run is one of many.
    """

    advance: Callable[[Carry, Step, Given], tuple[Carry, Output]]
    key: Hashable
    constants: Any = None
    rows: Callable[[slice], Any] = nothing
    noise: Callable[[Program], Any] = nothing
    block_seconds: float | None = None
    repeated: bool = False


def drive(
    space: StateSpace,
    recursion: Recursion[Carry, Output],
    carry: Carry,
    noise: NoiseStream | None,
    compile: Switch,
    steps: range | None = None,
) -> Iterator[tuple[int, Carry, Output]]:
    """Run the ``steps``, by default all, in blocks.

    Yields each block's first step, last carry and outputs.
    """
    steps = range(space.num_steps) if steps is None else steps
    carry_size = sum(tensor.numel() for tensor in leaves_of(carry))
    runners: dict[int, _Runner] = {}
    supply = _NoiseSupply(noise)
    for segment, first, count in space.runs(steps):
        stop = first + count
        if id(segment) not in runners:
            # Compiling a step that runs once, such as the initial one, pays only over many calls.
            once = len(segment.steps) == 1 and (len(steps) > 2 or segment.steps[0] == 0)
            wanted = False if once and compile is True and not recursion.repeated else compile
            runners[id(segment)] = _Runner(space, segment, recursion, carry, wanted)
        runner = runners[id(segment)]
        pace = runner.pace
        most = max(1, min(_BLOCK_STEPS, _BLOCK_NUMBERS // max(runner.noise_size, carry_size, 1)))
        most = most - most % pace.unit or most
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
    """Keeps blocks short in time, so that a slow run can show progress, save and be stopped.

    Blocks are whole ``unit``s of steps, so that the clock does not choose which graph runs a step.
    """

    def __init__(self, seconds: float | None, unit: int = 1) -> None:
        self.seconds, self.unit = seconds, 1 if seconds == 0 else unit
        self._aim_at(_BLOCK_STEPS if seconds is None else _FIRST_BLOCK if seconds else 1)

    def _aim_at(self, steps: int) -> None:
        self.size = max(1, steps // self.unit) * self.unit

    @contextmanager
    def timing(self, count: int) -> Iterator[None]:
        start = perf_counter()
        yield
        if self.seconds is not None:
            self._aim_at(int(count * self.seconds / (perf_counter() - start + 1e-6)))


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
            self._next = noise_worker(os.getpid()).submit(
                lambda: (twin.steps(following, size), twin)
            )
        return drawn


@cache
def noise_worker(process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(1, "pyroda-noise")


class _Runner:
    """Adapts one segment to the flat tuples that ``Loop`` takes."""

    def __init__(
        self, space: StateSpace, segment: Segment, recursion: Recursion, carry: Any, compile: Switch
    ) -> None:
        self.space, self.segment, self.recursion = space, segment, recursion
        program, self.compile = segment.program, compile
        self.carry_form, self.noise_form = _form(carry), recursion.noise(program)
        self.noise_shapes = [tensor.shape for tensor in leaves_of(self.noise_form)]
        self.noise_size = sum(map(math.prod, self.noise_shapes))
        self.moving = tuple([index for index in program.fixed if index in segment.varying])
        self.still = [index for index in program.fixed if index not in segment.varying]
        self.constants = [segment.values[i] for i in self.still] + leaves_of(recursion.constants)
        self.graphed = compile is True and not is_host(space.device)
        self.pace = _Pace(recursion.block_seconds, inductor.STEPS_PER_GRAPH if self.graphed else 1)
        self._loop: Loop | inductor.GraphLoop | None = None

    def run(
        self, carry: Any, row: int, count: int, noise: Tensor | None, remaining: int
    ) -> tuple[Any, Any]:
        space, segment, recursion = self.space, self.segment, self.recursion
        steps = slice(segment.steps[row], segment.steps[row] + count)
        own = recursion.rows(steps)
        if self._loop is None:
            self.row_form = _form(own)
            paths = flatten((carry, recursion.constants, own, self.noise_form))
            self.key = (recursion.key, self.moving, *paths)
            self._loop = self._new_loop()
        rows = [segment.values[index][row : row + count] for index in self.moving]
        rows += [space.observations[steps], space.present[steps], *leaves_of(own)]
        start = 0
        for shape in self.noise_shapes:
            stop = start + math.prod(shape)
            drawn = (
                space.observations.new_zeros(count, 0) if noise is None else noise[:, start:stop]
            )
            rows.append(drawn.reshape(count, *shape))
            start = stop
        last, outputs = self._loop.run(
            leaves_of(carry), rows, self.constants, count=count, remaining=remaining
        )
        output_form = segment.program.cache["outputs", self.key]
        return refill(self.carry_form, iter(last)), refill(output_form, iter(outputs))

    def _new_loop(self) -> Loop | inductor.GraphLoop:
        cache, recheck = self.segment.program.cache, self.segment.program.calls_user_code
        if self.graphed:
            return inductor.GraphLoop(self._step, cache, self.key, recheck)
        compile = is_host(self.space.device) and self.compile
        return Loop(self._step, cache, self.key, compile, recheck)

    def _step(
        self, carry: Sequence[Tensor], row: Sequence[Tensor], constants: Sequence[Tensor]
    ) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        recursion, program = self.recursion, self.segment.program
        fixed = dict(zip(self.moving, row, strict=False))
        fixed.update(zip(self.still, constants, strict=False))
        observations, present, *rest = row[len(self.moving) :]
        step = Step(program, [fixed[index] for index in program.fixed], observations, present)
        own, noise = refill((self.row_form, self.noise_form), iter(rest))
        given = Given(noise, refill(recursion.constants, iter(constants[len(self.still) :])), own)
        new, outputs = recursion.advance(refill(self.carry_form, iter(carry)), step, given)
        if ("outputs", self.key) not in program.cache:
            program.cache["outputs", self.key] = _form(outputs)
        return tuple(leaves_of(new)), tuple(leaves_of(outputs))


def _form(tree: Any) -> Any:
    """A tree without its tensors."""
    return map_tree(lambda _: ..., tree)
