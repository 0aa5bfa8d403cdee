"""Calls a compiled step on tensors."""

from __future__ import annotations

import array
import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from pyroda.compiler import workspace
from pyroda.compiler.emit import Callback, Source
from pyroda.compiler.graph import Layout, dense
from pyroda.compiler.native import SCRATCH, Address, Native, address_of
from pyroda.compiler.nesting import tensors_in
from pyroda.compiler.step import Arguments, NotCompilable, StepFailed, Tensors
from pyroda.ops.host import host_call, is_tracing

_PYTHON_API = [
    address_of(ctypes.pythonapi.PyObject_CallNoArgs),
    address_of(ctypes.pythonapi.Py_DecRef),
]


class Program:
    """A compiled step. It holds no state, so threads can share it."""

    def __init__(self, source: Source, library: ctypes.CDLL) -> None:
        self.source, self._library = source, library
        # Code that calls Python keeps the interpreter lock; other code lets go of it.
        prototype = ctypes.PYFUNCTYPE if source.callbacks else ctypes.CFUNCTYPE
        self.entry = prototype(ctypes.c_int, ctypes.c_void_p)(("run", library))
        self.tables = [word for table in source.tables for word in (table.data_ptr(), 0)]

    def run(self, block: Arguments, count: int, reverse: bool = False) -> Tensors:
        """The last carry, then each output as ``(count, ...)``; ``reverse`` starts at the end."""
        if is_tracing():
            return host_call(self._as_native(block, count, reverse), *block.flat())
        with workspace.borrow(self.source.work_size) as work:
            call = Bound(self, block, count, reverse, work)
            if call.fails():
                raise StepFailed
        return call.results

    def _layouts(self, first: int, count: int) -> list[Layout]:
        return [
            own if i < first else dense((count, *own.shape), own.dtype)
            for i, own in enumerate(self.source.results)
        ]

    def _as_native(self, block: Arguments, count: int, reverse: bool) -> Native:
        if self.source.callbacks:
            raise NotCompilable("an inner loop calls Python")
        results = self._layouts(len(block.carry), count)
        layouts = [*(dense(own.shape, own.dtype) for own in block.flat()), *results]
        words: list[int | Address] = [count, SCRATCH, 0, 0, 0, 0]
        for i, (own, rows) in enumerate(zip(layouts, _have_rows(block, len(results)), strict=True)):
            stride = own.strides[0] * own.dtype.itemsize if rows else 0
            words += (
                (Address(i, (count - 1) * stride), -stride) if reverse else (Address(i), stride)
            )
        for i in range(len(self.source.tables)):
            words += Address(len(layouts) + i), 0
        return Native(self.entry, words, results, self.source.tables, self.source.work_size)


def _have_rows(block: Arguments, num_results: int) -> list[bool]:
    """Which of the inputs and then the results have a row for each step."""
    carry = [False] * len(block.carry)
    inputs = carry + [True] * len(block.rows) + [False] * len(block.constants)
    return inputs + carry + [True] * (num_results - len(carry))


class Bound:
    """A program with its arrays, to be run as often as their contents change. One to a thread.

    Attributes:
        words: The address of what ``program.entry`` takes.
    """

    def __init__(
        self,
        program: Program,
        block: Arguments,
        count: int = 1,
        reverse: bool = False,
        work: int | None = None,
    ) -> None:
        source, first = program.source, len(block.carry)
        carry, constants = map(_dense, block.carry), map(_dense, block.constants)
        self.inputs = (*carry, *map(_dense_rows, block.rows), *constants)
        self.results = tuple(
            [
                torch.empty(shape if i < first else (count, *shape), dtype=dtype, device="cpu")
                for i, (shape, dtype, _) in enumerate(source.results)
            ]
        )
        if work is None:
            self._work = torch.empty(source.work_size, dtype=torch.uint8, device="cpu")
            work = self._work.data_ptr()
        self._host = host = _Host(source.callbacks) if source.callbacks else None
        words = [count, work, host.slots.buffer_info()[0] if host else 0, id(host), *_PYTHON_API]
        tensors = self.inputs + self.results
        for tensor, rows in zip(tensors, _have_rows(block, len(self.results)), strict=True):
            start, stride = tensor.data_ptr(), tensor.stride(0) * tensor.itemsize if rows else 0
            words += (start + (count - 1) * stride, -stride) if reverse else (start, stride)
        self.program, self._packed = program, array.array("q", words + program.tables)
        self.words = self._packed.buffer_info()[0]

    def fails(self) -> int:
        """Run it."""
        return self.program.entry(self.words)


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
