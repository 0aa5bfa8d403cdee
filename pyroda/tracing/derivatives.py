"""Makes derivatives of a recording mean what the user means.

``no_grad`` and ``detach`` freeze weights. They do not say that a value is independent of the state,
whose sensitivity the engines need. A custom ``autograd.Function`` keeps its own ``backward``.
"""

from __future__ import annotations

import functools
import operator
import sys
import types
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import Function
from torch.autograd.function import FunctionCtx

from pyroda.devices import equal_values
from pyroda.tracing.graph import UNKNOWN, Node, Template, freeze, thaw, with_inputs
from pyroda.tracing.snapshot import Snapshot
from pyroda.trees import leaves_of

_APPLY = Function.apply.__func__.__code__  # type: ignore[attr-defined]


class Freezer:
    """Copies the calls between the sites and a value, with their weights detached."""

    def __init__(self) -> None:
        self._frozen: dict[Node, Node] = {}

    def __call__(self, root: Node) -> Node:
        frozen, pending = self._frozen, [root]
        while pending:
            node = pending.pop()
            if node in frozen:
                continue
            if not node.taint & UNKNOWN:
                twin = _detached(node)
            elif node.func is None or node.label is not None:
                twin = node
            elif waiting := [source for source in node.inputs if source not in frozen]:
                pending += [node, *waiting]
                continue
            else:
                twin = with_inputs(node, [frozen[source] for source in node.inputs])
            frozen[node] = frozen[twin] = twin
        return frozen[root]


def _detached(node: Node) -> Node:
    if not getattr(node.value, "requires_grad", False):
        return node
    return Node(node.value.detach(), node.taint, Tensor.detach, None, [node])


def function_frame() -> types.FrameType | None:
    """The outermost running ``apply`` of an ``autograd.Function``."""
    found, frame = None, cast(types.FrameType | None, sys._getframe())
    while frame is not None:
        if frame.f_code is _APPLY:
            found = frame
        frame = frame.f_back
    return found


class FunctionCall:
    """One call of a user's ``autograd.Function``, whose forward pass the tape records as it is."""

    def __init__(self, frame: types.FrameType) -> None:
        self.frame, self.kind = frame, frame.f_locals["cls"]
        self.tensors: list[Tensor] = []
        self.template = freeze(tuple(frame.f_locals["args"]), self.tensors)
        self.inputs: list[Node] = []  # the tensors' nodes

    def output(self, node: Node) -> Node:
        """What a value from the forward pass becomes, once it is used outside."""
        with torch.no_grad():
            outputs = _forward(
                self.kind, _arguments(self.template, [n.value for n in self.inputs])
            )[0]
        places = [
            place
            for place, own in enumerate(outputs)
            if isinstance(own, Tensor) and (len(outputs) == 1 or equal_values(own, node.value))
        ]
        if not places or not node.value.is_floating_point():
            return node
        if len(places) > 1 and node.value.requires_grad:
            places = [node.value.output_nr]
        rule = Backward(self.kind, self.template, places[0], tuple(Snapshot(self.kind).marks))
        inputs = [node, *self.inputs]
        template = freeze(((rule, *[torch.empty(())] * len(inputs)), {}), [])
        taint = functools.reduce(operator.or_, [source.taint for source in inputs])
        return Node(node.value, taint, with_backward, template, inputs)


@dataclass(frozen=True)
class Backward:
    """Which output of which function; ``source`` is the Python state that its code reads."""

    kind: Any
    template: Template
    place: int
    source: Hashable


def with_backward(rule: Backward, value: Tensor, *inputs: Tensor) -> Tensor:
    """``value``, whose derivatives in the function's ``inputs`` are those of its ``backward``."""
    return _Rederived.apply(rule, value.detach(), *inputs)


class _Rederived(Function):
    """Unlike most users' functions, it works under ``vmap`` and ``torch.func``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(rule: Backward, value: Tensor, *inputs: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.rule = inputs[0]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        rule, tensors = ctx.rule, ctx.saved_tensors
        args = _arguments(rule.template, tensors)
        outputs, own = _forward(rule.kind, args)
        cotangents = [torch.zeros_like(x) if isinstance(x, Tensor) else None for x in outputs]
        cotangents[rule.place] = cotangent
        backward = rule.kind.vjp if rule.kind.backward is Function.backward else rule.kind.backward
        found = backward(own, *cotangents)
        gradients: list[Tensor | None] = []
        for arg, gradient in zip(
            args, found if isinstance(found, tuple) else [found], strict=False
        ):
            if isinstance(arg, Tensor):
                gradients.append(gradient if arg.is_floating_point() else None)
            else:
                gradients += [None for leaf in leaves_of(arg) if isinstance(leaf, Tensor)]
        return None, None, *gradients


class _Context(FunctionCtx):
    @property
    def saved_tensors(self) -> tuple[Tensor, ...]:
        return tuple(getattr(self, "to_save", ()))


def _arguments(template: Template, tensors: Iterable[Tensor]) -> tuple[Any, ...]:
    return thaw(template, (tensor.clone() for tensor in tensors))


def _forward(kind: Any, args: tuple[Any, ...]) -> tuple[tuple[Any, ...], _Context]:
    """The outputs of the function's forward pass, and the context that it fills."""
    ctx: Any = _Context()
    ctx.needs_input_grad = tuple(isinstance(x, Tensor) and x.is_floating_point() for x in args)
    if kind.setup_context is Function.setup_context:
        outputs = kind.forward(ctx, *args)
    else:
        kind.setup_context(ctx, args, outputs := kind.forward(*args))
    return outputs if isinstance(outputs, tuple) else (outputs,), ctx
