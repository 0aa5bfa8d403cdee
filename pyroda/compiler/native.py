"""Calls of compiled functions, which a traced step repeats without going through Python.

Every such function is ``int f(const i64* words)``, and returns 0 unless it failed.
"""

from __future__ import annotations

import array
import ctypes
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyroda.compiler import workspace
from pyroda.compiler.graph import Call, Layout, Table, View, dense
from pyroda.compiler.step import NotCompilable, StepFailed, Tensors
from pyroda.compiler.toolchain import Build

Entry = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)


class Address(NamedTuple):
    """A word that points into one of a call's arrays: its operands, results and tables."""

    array: int
    offset: int = 0  #: bytes


SCRATCH = Address(-1)


@dataclass
class Native:
    """A function with the words of one call. Give it to ``host_call``, with dense operands."""

    entry: Any
    words: Sequence[int | Address]
    results: Sequence[Layout]
    tables: Sequence[Tensor] = ()
    scratch: int = 0  #: bytes

    def __call__(self, *operands: Tensor) -> Tensors:
        results = [
            torch.empty(shape, dtype=dtype, device="cpu") for shape, dtype, _ in self.results
        ]
        arrays = [*(operand.contiguous() for operand in operands), *results, *self.tables]
        with workspace.borrow(self.scratch) as work:
            starts = [*(own.data_ptr() for own in arrays), work]
            words = [starts[w[0]] + w[1] if isinstance(w, Address) else w for w in self.words]
            packed = array.array("q", words)
            failed = self.entry(packed.buffer_info()[0])
        if failed:
            raise StepFailed
        return tuple(results)

    def lower(self, operands: Sequence[View]) -> list[View]:
        """The results, as part of a traced step."""
        # The address is data, because it differs between the processes that share a library.
        entry = Table(torch.tensor([address_of(self.entry)], device="cpu")).view()
        tables = [Table(table).view() for table in self.tables]
        given = [*(operand.contiguous() for operand in operands), *tables, entry]
        first, count = len(operands), len(self.results)
        places = [*range(first), *range(len(given), len(given) + count)]
        places += [*range(first, first + len(tables)), len(given) + count]
        words = ", ".join(
            f"i64({{{places[word.array]}}}) + {word.offset}"
            if isinstance(word, Address)
            else str(word)
            for word in self.words
        )
        function = f"((int (*)(const i64*))*({{{len(given) - 1}}}))"
        statement = (
            f"{{{{ const i64 own[] = {{{{{words}}}}}; if (bad || {function}(own)) return 1; }}}}"
        )
        layouts = [*self.results, dense([self.scratch // 8 + 1], torch.float64)]
        return Call(statement, given, layouts).results[:count]


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@functools.cache
def load(package: str, header: str, name: str, definitions: str = "") -> Any:
    """The function ``name`` of one of pyroda's own C++ files; None if that cannot be built."""
    try:
        build = Build(definitions + (resources.files(package) / header).read_text())
        return Entry((name, build.cached() or build.compile()))
    except NotCompilable:
        return None
