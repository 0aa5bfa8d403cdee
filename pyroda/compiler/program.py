"""Calls a compiled step on tensors."""

from __future__ import annotations

import array
import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from pyroda.compiler import workspace
from pyroda.compiler.emit import Callback, Source
from pyroda.compiler.graph import Layout
from pyroda.compiler.nesting import tensors_in
from pyroda.compiler.step import Arguments, Tensors

_PYTHON_API = [
    ctypes.cast(function, ctypes.c_void_p).value or 0
    for function in (ctypes.pythonapi.PyObject_CallNoArgs, ctypes.pythonapi.Py_DecRef)
]


class StepFailed(Exception):
    """A step met a bad index or the like. Running the block eagerly gives torch's own error."""


class Program:
    """A compiled step. It holds no state, so threads can share it."""

    def __init__(self, source: Source, library: ctypes.CDLL) -> None:
        self.source, self._library = source, library
        # Code that calls Python keeps the interpreter lock; other code lets go of it.
        prototype = ctypes.PYFUNCTYPE if source.callbacks else ctypes.CFUNCTYPE
        self._run = prototype(ctypes.c_int, ctypes.c_void_p)(("run", library))
        self._tables = [word for table in source.tables for word in (table.data_ptr(), 0)]

    def run(self, block: Arguments, count: int, reverse: bool = False) -> Tensors:
        """The last carry, then each output as ``(count, ...)``; ``reverse`` starts at the end."""
        carry, constants = map(_dense, block.carry), map(_dense, block.constants)
        inputs = [*carry, *map(_dense_rows, block.rows), *constants]
        first = len(block.carry)
        results = [
            torch.empty(shape if i < first else (count, *shape), dtype=dtype, device="cpu")
            for i, (shape, dtype, _) in enumerate(self.source.results)
        ]
        last = first + len(block.rows)
        words: list[int] = []
        for i, tensor in enumerate(inputs + results):
            if first <= i < last or i >= len(inputs) + first:
                stride = tensor.stride(0) * tensor.itemsize
                start = tensor.data_ptr()
                words += (start + (count - 1) * stride, -stride) if reverse else (start, stride)
            else:
                words += (tensor.data_ptr(), 0)
        host = _Host(self.source.callbacks) if self.source.callbacks else None
        slots = host.slots.buffer_info()[0] if host else 0
        with workspace.borrow(self.source.work_size) as work:
            header = [count, work, slots, id(host), *_PYTHON_API]
            packed = array.array("q", header + words + self._tables)
            failed = self._run(packed.buffer_info()[0])
        if failed:
            raise StepFailed
        return tuple(results)


class _Host:
    """Serves the callbacks of one block."""

    def __init__(self, callbacks: Sequence[Callback]) -> None:
        self.callbacks = callbacks
        most = max(len(call.operands) + len(call.results) for call in callbacks)
        self.slots = array.array("q", [0] * (1 + most))
        self._known: dict[tuple[int, int], tuple[int, Tensor]] = {}

    def __call__(self) -> None:
        call = self.callbacks[self.slots[0]]
        tensors = [self._tensor(i, x) for i, x in enumerate(call.operands + call.results, 1)]
        operands, targets = tensors[: len(call.operands)], tensors[len(call.operands) :]
        with torch.no_grad():
            result = call.function(*operands)
            values = [result] if isinstance(result, Tensor) else list(tensors_in(result))
            if len(values) != len(targets):
                raise StepFailed
            for target, value in zip(targets, values, strict=True):
                if value.shape != target.shape or value.dtype != target.dtype:
                    raise StepFailed
                target.copy_(value)

    def _tensor(self, slot: int, layout: Layout) -> Tensor:
        key, address = (self.slots[0], slot), self.slots[slot]
        known = self._known.get(key)
        if known is None or known[0] != address:
            known = self._known[key] = address, _tensor_at(address, layout)
        return known[1]


def _tensor_at(address: int, layout: Layout) -> Tensor:
    shape, dtype, strides = layout
    if 0 in shape:
        return torch.empty(shape, dtype=dtype, device="cpu")
    reach = 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    memory = (ctypes.c_char * (reach * dtype.itemsize)).from_address(address)
    return torch.frombuffer(memory, dtype=dtype).as_strided(shape, strides)


def _dense(tensor: Tensor) -> Tensor:
    if tensor.is_conj() or tensor.is_neg():
        tensor = tensor.resolve_conj().resolve_neg()
    return tensor.contiguous()


def _dense_rows(rows: Tensor) -> Tensor:
    """Each row must be dense, but they may lie any distance apart."""
    if rows.is_conj() or rows.is_neg():
        return _dense(rows)
    if rows.is_contiguous() or rows[0].is_contiguous():
        return rows
    return rows[0].contiguous().expand_as(rows) if rows.stride(0) == 0 else rows.contiguous()
