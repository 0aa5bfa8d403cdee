"""The time loop on an accelerator: a few steps at a time, each stretch as one compiled graph.

Every tensor is an input of the graph, so new parameters reuse it. A gradient keeps only the inputs
of each stretch, and a second graph runs the stretch again and pulls the cotangents back.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyroda import _private
from pyroda.compiler.capture import Captured, Flat
from pyroda.compiler.gradient import Gradients, eager_gradients
from pyroda.compiler.step import Arguments, Function, NotCompilable, Tensors, run_eagerly
from pyroda.errors import warn
from pyroda.precision import default_dtype

#: More steps to a graph mean fewer launches, but compiling takes longer in proportion.
STEPS_PER_GRAPH = 4


@dataclass
class _Variant:
    """All that is known of a step for one form of its arguments. It holds none of their values.

    Attributes:
        steady: Whether the new carry has the form of the old one.
        needed, tracked: Whether each argument, and each result, requires grad.
        graphs: By the number of steps, and for a reverse pass the results that have cotangents.
        reached: For each reverse graph, the arguments that get a gradient.
        refused: The passes, "forward" or "reverse", that cannot be compiled.
    """

    steady: bool
    needed: list[bool]
    tracked: list[bool]
    graphs: dict[Hashable, Captured] = field(default_factory=dict)
    reached: dict[Hashable, list[int]] = field(default_factory=dict)
    refused: set[str] = field(default_factory=set)


class GraphLoop:
    """A ``Loop`` that always compiles, through ``torch.compile``. Its arguments mean the same."""

    def __init__(
        self, function: Function, cache: dict[Any, Any], key: Hashable, recheck: bool = False
    ) -> None:
        self.function, self.cache, self.key = function, cache, key
        self._recheck = recheck
        self._checked: set[Captured] = set()

    def run(
        self,
        carry: Sequence[Tensor],
        rows: Sequence[Tensor],
        constants: Sequence[Tensor],
        *,
        count: int,
        remaining: int = 0,
    ) -> tuple[Tensors, Tensors]:
        """The last carry, and each output stacked as ``(count, ...)``, from as many rows."""
        block, first = Arguments(tuple(carry), tuple(rows), tuple(constants)), len(carry)
        if not _private.are_traceable(block.flat()):
            results = run_eagerly(self.function, block, count)
            return results[:first], results[first:]
        # Two lengths serve every block, so there are few graphs.
        whole, left = divmod(count, STEPS_PER_GRAPH)
        sizes = [STEPS_PER_GRAPH] * whole + [1] * left
        # Not slices, each of whose gradients would be as long as the block.
        pieces, parts = [row.split(sizes) for row in rows], []
        for index, size in enumerate(sizes):
            block = block._replace(rows=tuple([piece[index] for piece in pieces]))
            results = self._advance(block, size)
            block = block._replace(carry=results[:first])
            parts.append(results[first:])
        return block.carry, tuple(map(torch.cat, zip(*parts, strict=True)))

    def _advance(self, block: Arguments, count: int) -> Tensors:
        variant = self._variant(block)
        if count > 1 and (carry := _soon_tracked(block.carry, variant.tracked)) is not None:
            return self._advance(block._replace(carry=carry), count)
        # A step that changes the form of its carry runs once, which would not repay a graph.
        if variant.steady:
            stretch = _Stretch(self, variant, block, count)
            graph = self.graph(variant, "forward", count, stretch.forward, block.flat())
            if graph is not None:
                return _Differentiable.apply(stretch, graph, *block.flat())
        return run_eagerly(self.function, block, count)

    def _variant(self, block: Arguments) -> _Variant:
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        forms = _form(block.carry), _form(block.rows, 1), _form(block.constants)
        key = ("graphs", self.key, forms, modes, torch.get_default_dtype())
        if key not in self.cache:
            with torch.random.fork_rng([]):
                results = run_eagerly(self.function, block, 1)
            self.cache[key] = _Variant(
                _form(results[: len(block.carry)]) == forms[0],
                [x.requires_grad and torch.is_grad_enabled() for x in block.flat()],
                [x.requires_grad for x in results],
            )
        return self.cache[key]

    def graph(
        self, variant: _Variant, kind: str, key: Hashable, function: Flat, inputs: Tensors
    ) -> Captured | None:
        """The checked graph of a forward or reverse pass; None, with a warning, if it has none."""
        if kind in variant.refused:
            return None
        graph = variant.graphs.get(key)
        if graph is not None and self._recheck and graph not in self._checked:
            try:
                graph.check(function, inputs)
            except NotCompilable:
                variant.graphs.clear()
                graph = None
        if graph is None:
            try:
                graph = variant.graphs[key] = Captured(function, inputs)
            except NotCompilable as refusal:
                variant.refused.add(kind)
                self._report("in its reverse pass, " * (kind == "reverse") + str(refusal))
                return None
        self._checked.add(graph)
        return graph

    def _report(self, cause: str) -> None:
        if ("graph warning", cause) not in self.cache:
            self.cache["graph warning", cause] = True
            warn(
                f"The step cannot be captured as one graph, so it falls back to plain torch, "
                f"which is slower: {cause}. Use compile=False to silence this."
            )


class _Stretch:
    """``count`` steps and their reverse pass, as functions of flat tensors."""

    def __init__(self, loop: GraphLoop, variant: _Variant, block: Arguments, count: int) -> None:
        self.loop, self.variant, self.count = loop, variant, count
        self.form = Arguments(*[(None,) * len(part) for part in block])  # type: ignore[arg-type]
        self.grad_enabled, self.dtype = torch.is_grad_enabled(), torch.get_default_dtype()

    def _arguments(self, inputs: Tensors) -> Arguments:
        """They require grad as the real ones do, since a step may act on that."""
        pairs = zip(inputs, self.variant.needed, strict=True)
        return self.form.like([x.detach().requires_grad_(need) for x, need in pairs])

    def forward(self, *inputs: Tensor) -> Tensors:
        with torch.set_grad_enabled(self.grad_enabled):
            results = run_eagerly(self.loop.function, self._arguments(inputs), self.count)
        return tuple([result.detach() for result in results])

    def gradients(self, inputs: Tensors, cotangents: Gradients) -> Gradients:
        """One for each input; None where none arrives."""
        variant, function = self.variant, self.loop.function
        # Zeros cannot stand in for the others: they give NaN where a derivative is infinite.
        seeds = {i: x for i, x in enumerate(cotangents) if x is not None}
        key, given = (self.count, *seeds, "reverse"), (*inputs, *seeds.values())

        def reverse(*flat: Tensor) -> Tensors:
            own = dict(zip(seeds, flat[len(inputs) :], strict=True))
            block = self._arguments(flat[: len(inputs)])
            every = [own.get(i) for i in range(len(cotangents))]
            found = eager_gradients(function, block, self.count, every)
            variant.reached[key] = [i for i, x in enumerate(found) if x is not None]
            return tuple([x for x in found if x is not None])

        # A second derivative needs autograd's own record of the reverse pass.
        if seeds and not torch.is_grad_enabled() and _private.are_traceable(given):
            if (graph := self.loop.graph(variant, "reverse", key, reverse, given)) is not None:
                found = dict(zip(variant.reached[key], graph(given), strict=True))
                return [found.get(i) for i in range(len(inputs))]
        return eager_gradients(function, self.form.like(inputs), self.count, cotangents)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stretch: _Stretch, graph: Captured, *inputs: Tensor) -> Tensors:
        ctx.stretch, results = stretch, graph(inputs)
        if any(stretch.variant.tracked):
            ctx.save_for_backward(*inputs)
        pairs = zip(results, stretch.variant.tracked, strict=True)
        ctx.mark_non_differentiable(*[result for result, tracked in pairs if not tracked])
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        with default_dtype(ctx.stretch.dtype):  # the run that set it has ended
            return None, None, *ctx.stretch.gradients(ctx.saved_tensors, cotangents)


def _soon_tracked(carry: Tensors, tracked: Sequence[bool]) -> Tensors | None:
    """The carry, requiring grad where the next one will, so that one graph serves both steps.

    None if it already does.
    """
    late = [soon and not x.requires_grad for x, soon in zip(carry, tracked, strict=False)]
    if not any(late):
        return None
    pairs = zip(carry, late, strict=True)
    return tuple([x.detach().requires_grad_() if change else x for x, change in pairs])


def _form(tensors: Tensors, start: int = 0) -> tuple[Any, ...]:
    return tuple([(x.shape[start:], x.dtype, x.device, x.requires_grad) for x in tensors])
