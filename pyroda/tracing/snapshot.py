"""The Python state that a function can reach, to tell whether a call changes it, and to undo that.

The walk follows closures, the globals that the code names, attributes and containers. It stops at
the objects of libraries, apart from those that users keep their own values in.
"""

from __future__ import annotations

import argparse
import dis
import gc
import inspect
import io
import itertools
import operator
import random
import sys
import types
from collections import UserDict, UserList, deque
from collections.abc import Callable, Iterable, Iterator, Reversible
from functools import lru_cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn

from pyroda import _private
from pyroda.devices import equal_values, is_free_to_read

_LIBRARIES = sys.stdlib_module_names - {"__main__"} | {
    *("torch", "pyro", "pyroda", "numpy", "scipy", "pandas", "xarray", "matplotlib", "numba"),
    *("tqdm", "dask", "_pytest", "IPython"),
}
_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, range, torch.dtype})
_HOLDERS = (nn.Module, types.SimpleNamespace, argparse.Namespace, UserDict, UserList)
_MOST_OBJECTS = 20_000
_ENDS = 128  # of a long container, only so many entries at each end are followed
_SMALL = 4096  # elements; a larger array is not copied
_ABSENT = object()

#: Marks a function whose state is its own affair, such as an outside simulator.
OPAQUE = "_pyroda_opaque"


def is_library(kind: Any) -> bool:
    """Whether a class, function or module comes from Python or from a well-known package."""
    name = kind.__name__ if isinstance(kind, types.ModuleType) else kind.__module__
    return (name or "").partition(".")[0] in _LIBRARIES


def global_draws() -> list[Any]:
    """The states of Python's and NumPy's global generators."""
    return [random.getstate(), _numpy_state(np.random)]


class Snapshot:
    """The state behind ``root``, now.

    Args:
        view: Gives what counts of a tensor: itself, other values, or None for nothing.

    Attributes:
        marks: Equal between two snapshots if nothing that they saw has changed.
        draws: The same for random generators, NumPy's and Python's global ones included.
        tensors: All that were reached.
        iterators: All that were reached, each with how far it has got.
    """

    def __init__(self, root: Any, view: Callable[[Tensor], Tensor | None] | None = None) -> None:
        self.marks: list[Any] = []
        self.draws: list[Any] = global_draws()
        self.tensors: list[Tensor] = []
        self.iterators: list[tuple[Any, Any]] = []
        self._view, self._saved = view, cast(list[tuple[Any, Any]], [])
        pending, seen = deque([root]), cast(dict[int, Any], {})
        while pending and len(seen) < _MOST_OBJECTS:
            item = pending.popleft()
            if type(item) in _ATOMS:
                self.marks.append(item)
            elif isinstance(item, Tensor):
                self._note_tensor(item)
            elif id(item) not in seen:
                seen[id(item)] = item
                pending.extend(self._parts(item))

    def restore(self, before_write: Callable[[Tensor], object] = id) -> None:
        """Put back what can be. Iterators, large arrays and new weights stay as they are."""
        for holder, before in self._saved:
            if not isinstance(holder, Tensor):
                _put_back(holder, before)
            elif not equal_values(holder.detach(), before.copy):
                before_write(holder)
                holder.data = before.copy.clone()

    def _note_tensor(self, tensor: Tensor) -> None:
        self.tensors.append(tensor)
        shown = tensor if self._view is None else self._view(tensor)
        contents = None if shown is None else _Contents(shown)
        self.marks.append(contents)
        if contents is not None and shown is tensor and contents.copy is not None:
            self._saved.append((tensor, contents))

    def _parts(self, item: Any) -> Iterable[Any]:
        if isinstance(item, tuple | frozenset):
            return _ends(item)
        if isinstance(item, dict | list | set | deque | bytearray):
            return self._contents(item)
        if isinstance(item, types.FunctionType):
            return () if hasattr(item, OPAQUE) else self._function(item)
        if isinstance(item, types.CellType):
            self._saved.append((item, content := _content(item)))
            return (content,)
        if isinstance(item, types.MethodType):
            return item.__self__, item.__func__
        if isinstance(item, types.BuiltinMethodType | types.MethodWrapperType):
            return (item.__self__,)
        if isinstance(item, partial):
            return item.func, item.args, item.keywords
        if isinstance(item, property | staticmethod | classmethod):
            return (item.fget if isinstance(item, property) else item.__func__,)
        if isinstance(item, np.ndarray | np.generic):
            return self._array(item)
        if isinstance(item, np.random.Generator | np.random.RandomState):
            self.draws.append(_numpy_state(item))
        elif isinstance(item, random.Random) and not isinstance(item, random.SystemRandom):
            self.draws.append(item.getstate())
        elif isinstance(item, torch.Generator):
            self.draws.append(item.get_state().numpy().tobytes())
        elif isinstance(item, type | types.ModuleType):
            return () if is_library(item) else self._namespace(item)
        elif not is_library(type(item)) or isinstance(item, _HOLDERS):
            return self._instance(item)
        elif isinstance(item, Iterator) and not isinstance(item, io.IOBase):
            return self._iterator(item)
        elif callable(item) and not isinstance(item, Messenger):  # a library's wrapper
            return [part for part in getattr(item, "__dict__", {}).values() if callable(part)]
        return ()

    def _contents(self, container: Any) -> Iterable[Any]:
        self.marks.append(len(container))
        # A long list can only be cut back to its length.
        long = isinstance(container, list) and len(container) > _SMALL
        if long or len(container) <= _SMALL:
            plain = dict(container) if isinstance(container, dict) else long or list(container)
            self._saved.append((container, len(container) if long else plain))
        parts = [
            *_ends(container),
            *(_ends(container.values()) if isinstance(container, dict) else ()),
        ]
        return parts if is_library(type(container)) else [*parts, *self._instance(container)]

    def _function(self, function: types.FunctionType) -> Iterable[Any]:
        self.marks.append(function.__code__)
        if (
            is_library(function)
            and function.__globals__.get("__name__", "").partition(".")[0] in _LIBRARIES
        ):
            cells = map(_content, function.__closure__ or ())
            return [part for part in cells if callable(part)]
        scope = function.__globals__
        named = {name: scope.get(name, _ABSENT) for name in _names_in(function.__code__)}
        self._saved.append((_Globals(scope), named))
        held = function.__defaults__, function.__kwdefaults__, function.__dict__
        return *(function.__closure__ or ()), *held, *named.values()

    def _namespace(self, owner: type | types.ModuleType) -> Iterable[Any]:
        own = {k: v for k, v in vars(owner).items() if k[:2] != "__" or callable(v)}
        self._saved.append((_Attributes(owner), own))
        return *own.values(), *getattr(owner, "__bases__", ())

    def _instance(self, item: Any) -> Iterable[Any]:
        slots = [
            name
            for kind in type(item).__mro__
            for name, member in (vars(kind).items() if "__slots__" in vars(kind) else ())
            if isinstance(member, types.MemberDescriptorType)
        ]
        own = {name: getattr(item, name, _ABSENT) for name in slots}
        if own:
            self._saved.append((_Attributes(item), own))
        attributes = getattr(item, "__dict__", {})
        self.marks.append(len(attributes))
        self._saved.append((attributes, dict(attributes)))
        kept = [v for k, v in attributes.items() if not (k[:1] == "_" and "hook" in k and not v)]
        return *own.values(), *kept, type(item)

    def _array(self, array: Any) -> Iterable[Any]:
        if array.dtype.hasobject:
            return ()
        if array.size > _SMALL:
            self.marks += [array.flat[:_SMALL].tobytes(), array.flat[-_SMALL:].tobytes()]
            return ()
        self.marks.append(array.tobytes())
        if isinstance(array, np.ndarray):
            self._saved.append((array, array.copy()))
        return ()

    def _iterator(self, iterator: Iterator[Any]) -> Iterable[Any]:
        frame = getattr(iterator, "gi_frame", None)
        place = repr(iterator), operator.length_hint(iterator), frame and frame.f_lasti
        parts = [part for part in gc.get_referents(iterator) if type(part) is not dict]
        self.iterators.append((iterator, (place, [p for p in parts if type(p) in _ATOMS])))
        self.marks.append(place)
        return parts


class _Contents:
    """A tensor's values if it is small and at hand, and otherwise which tensor it is."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.version = tensor, _private.version_of(tensor)
        self.copy = (
            tensor.detach().clone() if _is_plain(tensor) and tensor.numel() <= _SMALL else None
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Contents):
            return False
        if self.copy is not None and other.copy is not None:
            return equal_values(self.copy, other.copy)
        if self.tensor is other.tensor:
            return self.version == other.version
        dense = self.tensor.layout == other.tensor.layout == torch.strided
        return dense and equal_values(self.tensor, other.tensor)

    def __hash__(self) -> int:
        return 0


class _Globals(NamedTuple):
    scope: dict[str, Any]


class _Attributes(NamedTuple):
    owner: Any


def _put_back(holder: Any, before: Any) -> None:
    if isinstance(holder, np.ndarray):
        if holder.shape == before.shape and holder.tobytes() != before.tobytes():
            holder[...] = before
    elif isinstance(holder, types.CellType):
        if before is not _ABSENT and not _holds_weights(_content(holder)):
            holder.cell_contents = before
    elif isinstance(holder, _Attributes):
        for name, value in before.items():
            now = inspect.getattr_static(holder.owner, name, _ABSENT)
            if now is not value and value is not _ABSENT and not _holds_weights(now):
                setattr(holder.owner, name, value)
    elif isinstance(holder, _Globals | dict):
        entries = holder.scope if isinstance(holder, _Globals) else holder
        for key in list(before if entries is not holder else {**entries, **before}):
            value, now = before.get(key, _ABSENT), entries.get(key, _ABSENT)
            if now is not value and not _holds_weights(now):
                entries.pop(key) if value is _ABSENT else entries.__setitem__(key, value)
    elif isinstance(before, int):
        del holder[before:]
    elif len(holder) != len(before) or any(map(operator.is_not, holder, before)):
        holder.clear()
        (holder.update if isinstance(holder, set) else holder.extend)(before)


def _holds_weights(item: Any) -> bool:
    """A layer that was made on first use may be registered elsewhere by now."""
    return isinstance(item, nn.Module | nn.Parameter)


def _is_plain(tensor: Tensor) -> bool:
    ordinary = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return ordinary and is_free_to_read(tensor) and _private.has_storage(tensor)


def _ends(items: Any) -> Iterable[Any]:
    if len(items) <= 2 * _ENDS:
        return items
    last = itertools.islice(reversed(items), _ENDS) if isinstance(items, Reversible) else ()
    return *itertools.islice(items, _ENDS), *last


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _numpy_state(source: Any) -> Any:
    modern = isinstance(source, np.random.Generator)
    state = source.bit_generator.state if modern else source.get_state(legacy=False)
    inner = [
        part
        for own in state.values()
        for part in (own.values() if isinstance(own, dict) else [own])
    ]
    return [part.tobytes() if isinstance(part, np.ndarray) else part for part in inner]


@lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    """The globals that some code, or a function inside it, reads or writes."""
    own = [step.argval for step in dis.get_instructions(code) if step.opname.endswith("_GLOBAL")]
    inner = [_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType)]
    return tuple(dict.fromkeys(itertools.chain(own, *inner)))
