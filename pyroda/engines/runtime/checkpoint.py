"""Gradients through long runs: keep the carry now and then, and run the steps between again."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyroda.engines.runtime.collector import Collector
from pyroda.engines.runtime.driver import Carry, Output, Recursion, drive
from pyroda.model.state_space import StateSpace
from pyroda.options import Switch
from pyroda.randomness import NoiseStream
from pyroda.trees import leaves_of, map_tree, refill


def span_length(checkpoint: bool | int, num_steps: int) -> int:
    """Steps between checkpoints; the square root makes memory least."""
    return math.isqrt(num_steps) + 1 if checkpoint is True else int(checkpoint)


def drive_in_spans(
    space: StateSpace,
    recursion: Recursion[Carry, Output],
    carry: Carry,
    noise: NoiseStream | None,
    compile: Switch,
    steps: range | None = None,
    *,
    checkpoint: bool | int = False,
    truncate: int | None = None,
) -> Iterator[tuple[int, Carry, Output]]:
    """``drive``, with checkpoints, and with no gradient across every ``truncate`` rows."""
    steps = range(space.num_steps) if steps is None else steps
    if not torch.is_grad_enabled() or not (checkpoint or truncate):
        yield from drive(space, recursion, carry, noise, compile, steps)
        return
    cuts = set(range(space.first_row + truncate, steps.stop, truncate)) if truncate else set()
    edges = {steps.start, steps.stop, *(cut for cut in cuts if cut in steps)}
    if checkpoint:
        edges.update(steps[:: span_length(checkpoint, len(steps))])
    ordered = sorted(edges)
    for span in map(range, ordered, ordered[1:]):
        if span.start in cuts:
            carry = map_tree(_cut_off, carry)
        if checkpoint:
            carry, outputs = _Span(space, recursion, carry, noise, compile, span).run()
            yield span.start, carry, outputs
        else:
            for first, carry, outputs in drive(space, recursion, carry, noise, compile, span):  # noqa: B020
                yield first, carry, outputs


def _cut_off(tensor: Tensor) -> Tensor:
    """Detached, yet still requiring grad, so that the same compiled step serves."""
    return tensor.detach().requires_grad_(tensor.requires_grad)


class _Span:
    """Some steps as a function of every tensor that a gradient could flow to."""

    def __init__(
        self,
        space: StateSpace,
        recursion: Recursion,
        carry: Any,
        noise: NoiseStream | None,
        compile: Switch,
        steps: range,
    ) -> None:
        self.space, self.recursion, self.carry = space, recursion, carry
        self.noise, self.compile, self.steps = noise, compile, steps
        self.noise_before = None if noise is None else noise.copy()
        pieces = [segment.steps[row : row + count] for segment, row, count in space.runs(steps)]
        self.rows = {own[0]: recursion.rows(slice(own[0], own[-1] + 1)) for own in pieces}
        self._results: Any = None

    def run(self) -> tuple[Any, Any]:
        inputs: dict[int, Tensor] = {}
        self._with_tensors(lambda t: inputs.setdefault(id(t), t) if t.requires_grad else t)
        self.inputs = list(inputs.values())
        results = _Recompute.apply(self, *self.inputs)
        return refill(self._results, iter(results))

    def evaluate(self, inputs: Sequence[Tensor], noise: NoiseStream | None) -> tuple[Tensor, ...]:
        swapped = {id(old): new for old, new in zip(self.inputs, inputs, strict=True)}
        space, recursion, carry = self._with_tensors(lambda t: swapped.get(id(t), t))
        collector: Collector[Any] = Collector(len(self.steps))
        for _, carry, outputs in drive(space, recursion, carry, noise, self.compile, self.steps):  # noqa: B007, B020
            collector.add(outputs)
        results = carry, collector.result()
        self._results = map_tree(lambda _: ..., results)
        return tuple(leaves_of(results))

    def _with_tensors(self, swap: Callable[[Tensor], Tensor]) -> tuple[StateSpace, Recursion, Any]:
        pieces = map_tree(swap, self.rows)

        def rows(steps: slice) -> Any:
            start = max(start for start in pieces if start <= steps.start)
            own = slice(steps.start - start, steps.stop - start)
            return map_tree(lambda tensor: tensor[own], pieces[start])

        constants = map_tree(swap, self.recursion.constants)
        recursion = replace(self.recursion, constants=constants, rows=rows)
        return self.space.with_tensors(swap), recursion, map_tree(swap, self.carry)


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, span: _Span, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.span = span
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return span.evaluate([tensor.detach() for tensor in inputs], span.noise)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "A checkpointed run has first derivatives only. Use checkpoint=False."
            )
        span, inputs = ctx.span, [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors]
        with torch.enable_grad():
            results = span.evaluate(inputs, span.noise_before and span.noise_before.copy())
        pairs = zip(results, cotangents, strict=True)
        live = [(result, x) for result, x in pairs if x is not None and result.requires_grad]
        if not live:
            return (None,) * (1 + len(inputs))
        outputs, gradients = zip(*live, strict=True)
        return None, *torch.autograd.grad(outputs, inputs, gradients, allow_unused=True)
