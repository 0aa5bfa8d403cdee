"""Runs a step once and records it as a graph.

Values are tracked by storage, so every view, however it was made, is just its strides. Writing
to a tensor gives its storage a new node.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tag, Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from pyroda import _private
from pyroda.compiler.callbacks import reinterpret, replay, written_by
from pyroda.compiler.expressions import C_TYPES, Constant
from pyroda.compiler.graph import (
    Call,
    Graph,
    Input,
    Layout,
    Node,
    Patchwork,
    Table,
    View,
    dense,
    dense_strides,
    full,
    memory_order,
)
from pyroda.compiler.leaks import LeakGuard
from pyroda.compiler.native import Native
from pyroda.compiler.nesting import hashable, leaves, substitute, tensors_in
from pyroda.compiler.rules import lower
from pyroda.compiler.rules.indexing import is_mask
from pyroda.compiler.rules.linalg import KERNELS, require_success
from pyroda.compiler.step import Arguments, Function, NotCompilable, evaluate
from pyroda.ops import host as tracing

_LARGEST_TABLE = 256
_MOST_OPERATIONS = 20_000
_LEAK = "it reads the value of a tensor into Python"
_BY_SHAPE_ALONE = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "_new_zeros_with_same_feature_meta"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
    *("is_same_size", "_has_same_storage_numel"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_ZERO_IF_EMPTY = {"sum", "slice_backward", "select_backward"}
_RESIZING = {"resize_", "resize_as_", "set_"}


def record(
    function: Function, arguments: Arguments, backward: bool = False, guarded: bool = False
) -> Graph:
    """The graph of one step.

    Args:
        backward: Whether the step takes a gradient within itself.
        guarded: Whether it may branch on tensors. Its code then fails where it would go the other
            way.
    """
    recorder, grad_enabled = _Recorder(backward, guarded), torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad_enabled):
        # Copies, so that no two inputs share a storage.
        own = arguments.map(_own_copy)
        varying = len(own.carry) + len(own.rows)
        inputs = [Input(tensor, i >= varying) for i, tensor in enumerate(own.flat())]
        for tensor, node in zip(own.flat(), inputs, strict=True):
            recorder.nodes[_key(tensor)] = node
            recorder.read_only.add(_key(tensor))
        previous, tracing.active.recorder = tracing.active.recorder, recorder.host_call
        try:
            with torch.random.fork_rng([]), LeakGuard(recorder.notice_leak, guarded), recorder:
                results = evaluate(function, own)
        finally:
            tracing.active.recorder = previous
    if recorder.refusal is not None:
        raise NotCompilable(recorder.refusal)
    views = [recorder.read(tensor) for tensor in results]
    return Graph(inputs, views, recorder.effects, len(own.carry), len(own.rows))


@contextmanager
def paused() -> Iterator[None]:
    """Step outside the recording that is under way, if any, to compile a loop inside it."""
    if not tracing.is_tracing():
        yield
        return
    previous, tracing.active.recorder = tracing.active.recorder, None
    try:
        with _private.dispatch_modes_off(), _private.function_modes_off(LeakGuard):
            yield
    finally:
        tracing.active.recorder = previous


class _Recorder(_private.DispatchMode):
    """After a refusal the step runs on unrecorded: its own code could catch an exception."""

    def __init__(self, backward: bool, guarded: bool) -> None:
        super().__init__()
        self.backward, self.guarded = backward, guarded
        self.nodes: dict[StorageWeakRef, Node] = {}
        self.read_only: set[StorageWeakRef] = set()
        self.effects: list[Call] = []
        self.refusal: str | None = None
        self._seen: set[Node] = set()
        self._results: dict[Any, list[View]] = {}

    def refuse(self, reason: str) -> None:
        self.refusal = self.refusal or reason

    def notice_leak(self, tensor: Tensor, writable: bool) -> None:
        node = self.nodes.get(_key(tensor)) if _private.has_storage(tensor) else None
        if writable or node is None or not node.known:
            self.refuse(_LEAK)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with _private.unrecorded():
            written = written_by(op, args, kwargs)
            before = [Layout.of(tensor) for tensor in written]
            result = op(*args, **kwargs)
            if self.refusal is None:
                try:
                    self._record(op, args, kwargs, result, written, before)
                except NotCompilable as refusal:
                    self.refuse(str(refusal))
                except Exception as error:
                    self.refuse(f"{op} could not be translated: {error!r}")
        return result

    def _record(
        self, op: Any, args: Any, kwargs: Any, result: Any, written: list[Tensor], before: Any
    ) -> None:
        name, outputs = op.__name__.partition(".")[0], list(tensors_in(result))
        operands = [] if name in _BY_SHAPE_ALONE else list(tensors_in((args, kwargs)))
        if outputs and all(t.is_meta or _private.is_zero_tensor(t) for t in outputs):
            return
        if any(t.layout != torch.strided or not t.is_cpu for t in outputs):
            raise NotCompilable(f"{op} makes a tensor that is sparse or not on the CPU")
        if name == "lift_fresh" and _key(result) not in self.nodes:
            return self._bind(result, _table(result))
        if Tag.inplace_view in op.tags and name not in _RESIZING:
            return
        if not written and outputs and {*map(_key, outputs)} <= {*map(_key, operands)}:
            return
        if Tag.nondeterministic_seeded in op.tags:
            raise NotCompilable(f"it draws random numbers ({op})")
        if name in _RESIZING or before != [Layout.of(tensor) for tensor in written]:
            raise NotCompilable(f"it resizes a tensor ({op})")
        if "empty" in name:
            result.zero_()
        views = {id(tensor): self.read(tensor) for tensor in operands}
        known = all(view.node.known for view in views.values())
        if known and not written and all(t.numel() <= _LARGEST_TABLE for t in outputs):
            for tensor in outputs:
                self._bind(tensor, _table(tensor))
            return
        if len(self._results) > _MOST_OPERATIONS:
            raise NotCompilable(f"it has more than {_MOST_OPERATIONS:,} operations")
        if not known and result is not None and not isinstance(result, Tensor | tuple | list):
            return self._pin(list(views.values()), result)
        fresh = [t for t in outputs if not any(t is target for target in written)]
        layouts = [Layout.of(tensor) for tensor in (*written, *fresh)]
        symbolic = substitute((args, kwargs), lambda t: views.get(id(t)))
        if name in _INDEXING:
            first, _, *rest = symbolic[0]
            symbolic = (first, self._without_masks(args[1]), *rest), symbolic[1]
        ragged = any(map(is_mask, symbolic[0][1])) if name == "index" else not known
        if ragged and Tag.dynamic_output_shape in op.tags:
            raise NotCompilable(f"the shape of a tensor depends on values ({op})")
        key = (op, hashable(symbolic), *layouts)
        if key not in self._results:
            self._results[key] = self._translate(op, symbolic, layouts, bool(written))
        for position, view in enumerate(self._results[key]):
            if position < len(written):
                self._write(written[position], view)
            else:
                self._bind(fresh[position - len(written)], view)
        if not written:
            self._seen.update(view.node for view in views.values())

    def _pin(self, operands: list[View], value: Any) -> None:
        """Accept a branch, or a constant integer as in ``x[i]``, while it keeps its value."""
        steady = type(value) is int and all(x.node.invariant for x in operands)
        branch = type(value) is bool and self.guarded
        if not (steady or branch) or [x.size for x in operands] != [1]:
            raise NotCompilable(_LEAK)
        statement = f"bad |= *({{0}}) != {Constant(int(value), torch.int64).template}"
        self.effects.append(Call(statement, operands, []))

    def _without_masks(self, indices: Sequence[Tensor | None]) -> list[View | None]:
        """The indices, with masks that hold for a whole block turned into positions."""
        views: list[View | None] = []
        for index in indices:
            view = None if index is None else self.read(index)
            if index is None or view is None or not (is_mask(view) and view.node.invariant):
                views.append(view)
                continue
            # The call fails, and the block runs eagerly, if a later mask selects more or fewer.
            layout = dense((int(index.count_nonzero()), index.dim()), torch.int64)
            self.effects.append(Call(torch.nonzero, [view], [layout]))
            places = self.effects[-1].results[0]
            views += [places.narrow(1, d, 1).permute([0]) for d in range(index.dim())]
        return views

    def _translate(self, op: Any, symbolic: Any, layouts: list[Layout], writes: bool) -> list[View]:
        name, _, overload = op.__name__.partition(".")
        args, kwargs = symbolic
        of_nothing = name in _ZERO_IF_EMPTY and not args[0].size
        if of_nothing or (layouts and all(0 in layout.shape for layout in layouts)):
            return [full(layout.shape, layout.dtype, 0) for layout in layouts]
        if name == "cat":
            args = ([part for part in args[0] if part.size], *args[1:])
        elif name == "_new_zeros_with_same_feature_meta":
            name, kwargs = "zeros", {}
        views = list(leaves((args, kwargs), View))
        native = all(x.dtype in C_TYPES for x in (*views, *layouts)) and op.namespace == "aten"
        if name == "_linalg_check_errors" and views[0].size:
            self.effects.append(require_success(views[0]))
            return []
        if native and all(view.size for view in views) and (not writes or name.endswith("_")):
            results = lower(name.removesuffix("_"), overload, layouts, args, kwargs)
            if results is not None:
                return results
        if name in _BY_SHAPE_ALONE:
            return self._translate_fill(args, name, layouts[0])
        call = Call(replay(op, *symbolic), list(leaves(symbolic, View)), layouts)
        if not layouts:
            self.effects.append(call)
        return call.results

    def _translate_fill(self, args: Any, name: str, layout: Layout) -> list[View]:
        """A constant array of a dtype that the rules do not cover."""
        value = args[-1] if "full" in name else int("ones" in name)
        element = Table(torch.full((), value, dtype=layout.dtype, device="cpu"))
        return [element.view().expand(layout.shape)]

    def host_call(self, function: Callable[..., Any], tensors: Sequence[Tensor]) -> Any:
        tracing.active.recorder = None
        try:
            with _private.dispatch_modes_off(), _private.unrecorded():
                result = function(*tensors)
                result = substitute(
                    result, lambda t: t.clone(memory_format=torch.contiguous_format)
                )
                self._record_host_call(function, tensors, list(tensors_in(result)))
        finally:
            tracing.active.recorder = self.host_call
        return result

    def _record_host_call(self, function: Any, tensors: Any, outputs: list[Tensor]) -> None:
        if self.backward and any(tensor.requires_grad for tensor in outputs):
            self.refuse("a gradient flows through a call to Python")
        try:
            operands = [self.read(tensor) for tensor in tensors]
        except NotCompilable as refusal:
            return self.refuse(str(refusal))
        if isinstance(function, Native):
            for tensor, view in zip(outputs, function.lower(operands), strict=True):
                self._bind(tensor, view)
            return
        name = f"{getattr(function, '__module__', '')}.{getattr(function, '__name__', '')}"
        if name in KERNELS and (kernel := KERNELS[name](*operands)) is not None:
            return self._bind(outputs[0], kernel.results[0])
        call = Call(function, operands, [Layout.of(t) for t in outputs], every_step=True)
        if not self.backward:
            self.effects.append(call)
        for tensor, view in zip(outputs, call.results, strict=True):
            self._bind(tensor, view)

    def read(self, tensor: Tensor) -> View:
        shape = tuple(tensor.shape)
        if 0 in shape or _private.is_zero_tensor(tensor):
            return full(shape, tensor.dtype, 0)
        node = self.nodes.get(_key(tensor)) if tensor.layout == torch.strided else None
        if node is None:
            raise NotCompilable(f"it uses a tensor of shape {shape} that is not an argument")
        if _is_reinterpreted(tensor, node):
            layout = dense(shape, tensor.dtype)
            return Call(reinterpret(tensor), [node.view()], [layout]).results[0]
        return _geometry(tensor, node)

    def _bind(self, tensor: Tensor, view: View) -> None:
        """Make ``view`` the value of a new tensor."""
        if tensor.numel():
            size = tensor.untyped_storage().nbytes() // tensor.itemsize
            self.nodes.setdefault(_key(tensor), full([size], tensor.dtype, 0).node)
            self._write(tensor, view)

    def _write(self, tensor: Tensor, view: View) -> None:
        if not tensor.numel():
            return
        old = self.nodes[_key(tensor)]
        if _key(tensor) in self.read_only:
            raise NotCompilable("it changes an argument in place")
        place, order = _geometry(tensor, old), memory_order(tensor.stride())
        if _is_reinterpreted(tensor, old) or _may_overlap(place):
            raise NotCompilable("it writes through an overlapping or reinterpreted view")
        if place.fills(strides := dense_strides(place.shape, order)):
            new = (view if view.fills(strides) else view.copy(order)).node
        elif isinstance(old, Patchwork) and old not in self._seen:
            new = Patchwork(old.shape, old.dtype, [*old.pieces, (place, view)])
        else:
            new = Patchwork(old.shape, old.dtype, [(old.view(), old.view()), (place, view)])
        self.nodes[_key(tensor)] = new


def _own_copy(tensor: Tensor) -> Tensor:
    copy = tensor.detach().clone(memory_format=torch.contiguous_format)
    return copy.requires_grad_(tensor.requires_grad)


def _key(tensor: Tensor) -> StorageWeakRef:
    """Identifies a storage, even after it is freed, without keeping its memory."""
    return StorageWeakRef(tensor.untyped_storage())


def _geometry(tensor: Tensor, node: Node) -> View:
    return View(node, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))


def _table(tensor: Tensor) -> View:
    table = Table(tensor)
    values = table.values
    if table.size and table.dtype in C_TYPES:
        bits = values.view(torch.uint8).view(table.size, -1)
        if torch.equal(bits, bits[:1].expand_as(bits)):
            return full(table.shape, table.dtype, values[0].item())
    return table.view()


def _may_overlap(view: View) -> bool:
    reach = 0
    for stride, size in sorted(zip(view.strides, view.shape, strict=True)):
        if size > 1 and stride <= reach:
            return True
        reach += stride * (size - 1)
    return False


def _is_reinterpreted(tensor: Tensor, node: Node) -> bool:
    return tensor.dtype != node.dtype or tensor.is_conj() or tensor.is_neg()
