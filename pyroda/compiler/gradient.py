"""Gradients of a compiled block.

The forward pass keeps the carry of each step. The reverse pass is itself a step, run from the
last row to the first: it recomputes the forward step and pulls the cotangents back through it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyroda import _private
from pyroda.compiler.compilation import Draft
from pyroda.compiler.program import Program
from pyroda.compiler.recorder import paused
from pyroda.compiler.step import (
    Arguments,
    Function,
    NotCompilable,
    StepFailed,
    Tensors,
    evaluate,
    run_eagerly,
)
from pyroda.ops.host import is_tracing

Gradients = Sequence[Tensor | None]


def keeping_carry(function: Function) -> Function:
    """The step, with the carry that it was given as further outputs."""

    def step(carry: Tensors, row: Tensors, constants: Tensors) -> tuple[Tensors, Tensors]:
        new, outputs = function(carry, row, constants)
        return new, (*outputs, *carry)

    return step


class Differentiable:
    """A program made from ``keeping_carry(function)``, and its reverse passes.

    Attributes:
        tracked: Whether each result of the eager step requires grad.
        reverses: By which outputs have cotangents: a program and the inputs that it reaches.
    """

    def __init__(self, program: Program, tracked: Sequence[bool]) -> None:
        self.program, self.tracked = program, tracked
        self.reverses: dict[tuple[int, ...], tuple[Program, set[int]] | None] = {}

    def run(
        self, function: Function, block: Arguments, count: int, report: Callable[[str], None]
    ) -> Tensors:
        """As ``Program.run``. ``report`` is told why a reverse pass cannot be compiled."""
        return _Block.apply((self, function, block, count, report), *block.flat())


class _Block(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Any, *inputs: Tensor) -> Tensors:
        ctx.owner, ctx.function, block, ctx.count, ctx.report = call
        ctx.form = block.like([None] * len(inputs))
        results, tracked = ctx.owner.program.run(block, ctx.count), ctx.owner.tracked
        ctx.save_for_backward(*inputs, *results[len(tracked) :])
        ctx.mark_non_differentiable(*[results[i] for i, live in enumerate(tracked) if not live])
        ctx.set_materialize_grads(False)
        return results[: len(tracked)]

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        block, gradients = ctx.form.like(saved[: len(needed)]), None
        given = [tensor for tensor in cotangents if tensor is not None]
        if not given:
            return (None,) * (1 + len(needed))
        if not torch.is_grad_enabled() and (is_tracing() or _private.are_plain(given)):
            history, count = saved[len(needed) :], ctx.count
            gradients = _compiled_gradients(ctx, block, history, cotangents, count, count > 1)
        if gradients is None:
            gradients = eager_gradients(ctx.function, block, ctx.count, cotangents)
        return None, *gradients


def _pull_back(results: Tensors, cotangents: Gradients, inputs: Tensors, graph: bool) -> Gradients:
    """The gradient for each input; None if it does not require one or is not reached."""
    pairs = zip(results, cotangents, strict=True)
    live = [(result, x) for result, x in pairs if x is not None and result.requires_grad]
    if not live:
        return [None] * len(inputs)
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(_private.pull_back([a for a, _ in live], [b for _, b in live], wanted, graph))
    return [next(found) if tensor.requires_grad else None for tensor in inputs]


def eager_gradients(
    function: Function, block: Arguments, count: int, cotangents: Gradients
) -> Gradients:
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep the derivatives partial when one input was computed from another.
        block = block.map(lambda tensor: tensor.view_as(tensor))
        return _pull_back(run_eagerly(function, block, count), cotangents, block.flat(), graph)


def _compiled_gradients(
    ctx: Any, block: Arguments, history: Tensors, cotangents: Gradients, count: int, split: bool
) -> Gradients | None:
    """The gradients, or None if they have to be found eagerly."""
    inputs, first = block.flat(), len(block.carry)
    given = {i: x for i, x in enumerate(cotangents) if x is not None}
    seeded = tuple([i for i in given if i >= first])
    step = _ReverseStep(ctx.function, block, ctx.needs_input_grad[1:], ctx.owner.tracked, seeded)
    carry = [
        given[i] if i < first and i in given else inputs[i].new_zeros(inputs[i].shape)
        for i in step.carried + step.summed
    ]
    rows = (*history, *block.rows, *[given[i] for i in seeded])
    reverse = Arguments(tuple(carry), rows, block.constants)
    if seeded not in ctx.owner.reverses:
        try:
            with paused():
                last = reverse.select(count - 1).map(Tensor.detach)
                program = Draft(step, last, backward=True).finish(step, last)
            ctx.owner.reverses[seeded] = program, step.reached
        except NotCompilable as refusal:
            ctx.owner.reverses[seeded] = None
            ctx.report(f"in its reverse pass, {refusal}")
    if ctx.owner.reverses[seeded] is None:
        if is_tracing():
            raise NotCompilable("an inner loop has no compiled reverse pass")
        return None
    program, reached = ctx.owner.reverses[seeded]
    try:
        results = program.run(reverse, count, reverse=True)
    except StepFailed:
        return None
    found = dict(zip(step.carried + step.summed + step.stacked, results, strict=True))
    gradients = [found[i] if i in reached else None for i in range(len(inputs))]
    if all(i in given for i in step.carried) or is_tracing():  # a whole job checks its own
        return gradients
    if not any(x is not None and x.isnan().any() for x in gradients):
        return gradients
    # A zero that stands in for a missing cotangent gives NaN where a derivative is infinite.
    return _with_eager_last_step(ctx, block, history, cotangents, count) if split else None


def _with_eager_last_step(
    ctx: Any, block: Arguments, history: Tensors, cotangents: Gradients, count: int
) -> Gradients | None:
    """Let autograd take the last step, after which the carry usually has all its cotangents."""
    first, varying = len(block.carry), len(block.carry) + len(block.rows)
    starts = zip(history, ctx.needs_input_grad[1:], strict=False)
    carry = tuple([x[-1].detach().requires_grad_(need) for x, need in starts])
    with torch.enable_grad():
        last = block.select(slice(-1, None))._replace(carry=carry)

    def outputs(steps: slice) -> Gradients:
        return [x if x is None else x[steps] for x in cotangents[first:]]

    late = eager_gradients(ctx.function, last, 1, [*cotangents[:first], *outputs(slice(-1, None))])
    seeds, past = [*late[:first], *outputs(slice(-1))], tuple([x[:-1] for x in history])
    early = _compiled_gradients(ctx, block.select(slice(-1)), past, seeds, count - 1, False)
    if early is None:
        return None
    joined = list(early)
    for i, (a, b) in enumerate(zip(early, late, strict=True)):
        if i >= varying:
            joined[i] = a if b is None else b if a is None else a + b
        elif i >= first and a is not None:
            joined[i] = torch.cat([a, torch.zeros_like(a[:1]) if b is None else b])
    return joined


class _ReverseStep:
    """Carries the cotangents of the carry, then the gradients of the constants so far.

    Its row is the forward carry, the forward row, and the cotangents of the ``seeded`` results.
    Its outputs are the gradients of the row.
    """

    def __init__(
        self,
        function: Function,
        block: Arguments,
        needed: Sequence[bool],
        tracked: Sequence[bool],
        seeded: Sequence[int],
    ) -> None:
        self.function, self.needed, self.seeded, self.block = function, needed, seeded, block
        self.num_results = len(tracked)
        first, self.varying = len(block.carry), len(block.carry) + len(block.rows)
        self.carried = [i for i in range(first) if needed[i]]
        self.stacked = [i for i in range(first, self.varying) if needed[i]]
        self.summed = [i for i in range(self.varying, len(needed)) if needed[i]]
        self.reached: set[int] = set()

    def __call__(self, carry: Tensors, row: Tensors, constants: Tensors) -> tuple[Any, Any]:
        pairs = zip(row[: self.varying] + constants, self.needed, strict=True)
        inputs = tuple([tensor.detach().requires_grad_(need) for tensor, need in pairs])
        given = dict(zip(self.carried, carry, strict=False))
        given.update(zip(self.seeded, row[self.varying :], strict=True))
        with torch.enable_grad():
            results = evaluate(self.function, self.block.like(inputs))
        found = _pull_back(results, [given.get(i) for i in range(self.num_results)], inputs, False)
        self.reached.update(i for i, gradient in enumerate(found) if gradient is not None)

        def gradient(i: int) -> Tensor:
            value = found[i]
            return torch.zeros_like(inputs[i]) if value is None else value

        totals = zip(self.summed, carry[len(self.carried) :], strict=True)
        new = [*map(gradient, self.carried), *[total + gradient(i) for i, total in totals]]
        return new, [gradient(i) for i in self.stacked]
