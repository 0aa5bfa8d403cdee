"""Runs a step once and records it as a graph.

Values are tracked by storage, so every view, however it was made, is just its strides. Writing
to a tensor gives its storage a new node.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tag, Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode

from pyroda.accel import tracing
from pyroda.accel.native import _private
from pyroda.accel.native.expressions import C_TYPES
from pyroda.accel.native.graph import (
    Call,
    Graph,
    Input,
    Layout,
    Node,
    Patchwork,
    Table,
    View,
    dense_strides,
    full,
    memory_order,
)
from pyroda.accel.native.rules import lower
from pyroda.accel.native.rules.indexing import is_mask
from pyroda.accel.native.step import Arguments, Function, NotCompilable, evaluate

_LARGEST_TABLE = 256
_BY_SHAPE_ALONE = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "_new_zeros_with_same_feature_meta"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
    *("is_same_size", "_has_same_storage_numel"),
}
_RESIZING = {"resize_", "resize_as_", "set_"}


def record(function: Function, arguments: Arguments, backward: bool = False) -> Graph:
    """The graph of one step. With ``backward``, the step takes a gradient within itself."""
    recorder, grad_enabled = _Recorder(backward), torch.is_grad_enabled()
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
            with torch.random.fork_rng([]), _LeakGuard(recorder), recorder:
                results = evaluate(function, own)
        finally:
            tracing.active.recorder = previous
    if recorder.refusal is not None:
        raise NotCompilable(recorder.refusal)
    views = [recorder.read(tensor) for tensor in results]
    return Graph(inputs, views, recorder.effects, len(own.carry), len(own.rows))


class _Recorder(_private.DispatchMode):
    """After a refusal the step runs on unrecorded: its own code could catch an exception."""

    def __init__(self, backward: bool) -> None:
        super().__init__()
        self.backward = backward
        self.nodes: dict[StorageWeakRef, Node] = {}
        self.read_only: set[StorageWeakRef] = set()
        self.effects: list[Call] = []
        self.refusal: str | None = None
        self._seen: set[Node] = set()
        self._results: dict[Any, list[View]] = {}

    def refuse(self, reason: str) -> None:
        self.refusal = self.refusal or reason

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with _private.function_modes_off():
            written = _written(op, args, kwargs)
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
        name, outputs = op.__name__.partition(".")[0], list(_tensors(result))
        operands = [] if name in _BY_SHAPE_ALONE else list(_tensors((args, kwargs)))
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
        self._require_static(op, name, args, result, known)
        fresh = [t for t in outputs if not any(t is target for target in written)]
        layouts = [Layout.of(tensor) for tensor in (*written, *fresh)]
        symbolic = _substitute((args, kwargs), lambda t: views.get(id(t)))
        key = (op, _hashable(symbolic), *layouts)
        if key not in self._results:
            self._results[key] = self._translate(op, symbolic, layouts, bool(written))
        for position, view in enumerate(self._results[key]):
            if position < len(written):
                self._write(written[position], view)
            else:
                self._bind(fresh[position - len(written)], view)
        if not written:
            self._seen.update(view.node for view in views.values())

    def _require_static(self, op: Any, name: str, args: Any, result: Any, known: bool) -> None:
        if known:
            return
        if result is not None and not isinstance(result, Tensor | tuple | list):
            raise NotCompilable("it reads the value of a tensor into Python")
        if name == "index":
            ragged = any(is_mask(i) and not self.read(i).node.known for i in args[1])
        else:
            ragged = Tag.dynamic_output_shape in op.tags
        if ragged:
            raise NotCompilable(f"the shape of a tensor depends on values ({op})")

    def _translate(self, op: Any, symbolic: Any, layouts: list[Layout], writes: bool) -> list[View]:
        name, _, overload = op.__name__.partition(".")
        args, kwargs = symbolic
        if layouts and all(0 in layout.shape for layout in layouts):
            return [full(layout.shape, layout.dtype, 0) for layout in layouts]
        if name == "cat":
            args = ([part for part in args[0] if part.size], *args[1:])
        elif name == "_new_zeros_with_same_feature_meta":
            name, kwargs = "zeros", {}
        views = list(_leaves((args, kwargs), View))
        native = all(x.dtype in C_TYPES for x in (*views, *layouts)) and op.namespace == "aten"
        if native and all(view.size for view in views) and (not writes or name.endswith("_")):
            results = lower(name.removesuffix("_"), overload, layouts, args, kwargs)
            if results is not None:
                return results
        if name in _BY_SHAPE_ALONE:
            return self._translate_fill(args, name, layouts[0])
        call = Call(_replay(op, symbolic), list(_leaves(symbolic, View)), layouts)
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
            with _private.dispatch_modes_off(), _private.function_modes_off():
                result = function(*tensors)
                result = _substitute(
                    result, lambda t: t.clone(memory_format=torch.contiguous_format)
                )
                self._record_host_call(function, tensors, list(_tensors(result)))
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
            layout = Layout(shape, tensor.dtype, dense_strides(shape))
            return Call(_reinterpret(tensor), [node.view()], [layout]).results[0]
        return _geometry(tensor, node)

    def _bind(self, tensor: Tensor, view: View) -> None:
        """Make ``view`` the value of a new tensor."""
        if tensor.numel():
            size = tensor.untyped_storage().nbytes() // tensor.itemsize
            self.nodes[_key(tensor)] = full([size], tensor.dtype, 0).node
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


class _LeakGuard(TorchFunctionMode):
    """Notices the ways into Python that pass the dispatcher by."""

    _EXPORTS = frozenset({"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "apply_"})
    _FROM_LISTS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor", "new"})
    _NUMBERS = frozenset({"item", "__float__", "__int__", "__index__", "__bool__", "__complex__"})

    def __init__(self, recorder: _Recorder) -> None:
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        leaked: Any = ()
        if name in self._EXPORTS or name in self._NUMBERS:
            leaked = args[:1]
        elif name in self._FROM_LISTS:
            leaked = [x for x in (*args, *kwargs.values()) if not isinstance(x, Tensor)]
        elif name in ("__getitem__", "__setitem__"):
            parts = args[1] if isinstance(args[1], tuple) else [args[1]]
            leaked = [part for part in parts if isinstance(part, list | tuple)]
        for tensor in _tensors(leaked):
            try:
                known = self.recorder.nodes[_key(tensor)].known
            except (KeyError, RuntimeError):
                known = False
            if not known or name not in self._NUMBERS | self._FROM_LISTS | {"tolist"}:
                self.recorder.refuse("it reads the value of a tensor into Python")
        return func(*args, **kwargs)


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


def _reinterpret(tensor: Tensor) -> Callable[[Tensor], Tensor]:
    """From the contents of the storage of ``tensor`` to its value."""
    (shape, dtype, strides), offset = Layout.of(tensor), int(tensor.storage_offset())
    conjugate, negate = tensor.is_conj(), tensor.is_neg()

    def convert(stored: Tensor) -> Tensor:
        raw = stored.reshape(-1).view(torch.uint8)
        value = raw[: len(raw) - len(raw) % dtype.itemsize].view(dtype)
        value = value.as_strided(shape, strides, offset)
        return value.conj() if conjugate else -value if negate else value

    return convert


def _written(op: Any, args: Any, kwargs: Any) -> list[Tensor]:
    schema = _private.schema_of(op)
    if not schema.is_mutable:
        return []
    given = dict(zip([argument.name for argument in schema.arguments], args, strict=False)) | kwargs
    names = [a.name for a in schema.arguments if a.alias_info and a.alias_info.is_write]
    return list(_tensors([given.get(name) for name in names]))


def _replay(op: Any, symbolic: Any) -> Callable[..., Any]:
    """The operation as a pure function of its tensors: what it wrote, then what it made."""
    mutable = _private.schema_of(op).is_mutable
    template = _substitute(symbolic, lambda _: _Hole(), View)

    def run(*tensors: Tensor) -> list[Tensor]:
        values = (tensor.clone() if mutable else tensor for tensor in tensors)
        args, kwargs = _substitute(template, lambda _: next(values), _Hole)
        written = _written(op, args, kwargs)
        made = _tensors(op(*args, **kwargs))
        return [*written, *[t for t in made if not any(t is target for target in written)]]

    return run


class _Hole:
    """Where a tensor goes among the arguments of an operation."""


def _leaves(item: Any, kind: Any) -> Iterator[Any]:
    if isinstance(item, kind):
        yield item
    elif isinstance(item, tuple | list | dict):
        for part in item.values() if isinstance(item, dict) else item:
            yield from _leaves(part, kind)


def _tensors(item: Any) -> Iterator[Tensor]:
    return _leaves(item, Tensor)


def _substitute(item: Any, change: Callable[[Any], Any], kind: Any = Tensor) -> Any:
    if isinstance(item, kind):
        return change(item)
    if isinstance(item, dict):
        return {key: _substitute(part, change, kind) for key, part in item.items()}
    if isinstance(item, tuple | list):
        parts = [_substitute(part, change, kind) for part in item]
        return parts if isinstance(item, list) else tuple(parts)
    return item


def _hashable(item: Any) -> Any:
    if isinstance(item, View):
        return item
    if isinstance(item, tuple | list | dict):
        return tuple(map(_hashable, item.items() if isinstance(item, dict) else item))
    return repr(item)  # unlike equality, it tells 1 from 1.0 and 0.0 from -0.0
