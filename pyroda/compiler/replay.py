"""Replays a small tensor function as the few ATen calls that depend on its inputs.

For work that is done once in each call, such as finding the Kalman matrices, ``vmap`` and
Python cost far more than the arithmetic, and compiling would take too long to repay.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyroda import _private

Function = Callable[..., Sequence[Tensor]]
_LARGEST_CONSTANT = 2**14  # elements; beyond that the arithmetic dominates, and memory matters
_UNSAFE_TAGS = {
    torch.Tag.nondeterministic_seeded,
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
}
_BY_SHAPE = (torch.ops.aten.new_zeros.default, torch.ops.aten.zeros_like.default)


class _Place(int):
    """An index into the values of a replay."""


class _Call(NamedTuple):
    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def replayed(
    function: Function, cache: dict[Any, Any], key: Hashable, inputs: Sequence[Tensor]
) -> Sequence[Tensor]:
    """``function(*inputs)``, which must depend on nothing but ``key`` and the inputs.

    The results may be shared between calls, so they must not be changed in place.
    """
    if not _private.are_plain(inputs) or torch.is_inference_mode_enabled():
        return function(*inputs)
    key = ("replay", key, *[(t.shape, t.stride(), t.dtype) for t in inputs])
    script = cache.get(key)
    if script is None:  # a first call is often the only one
        cache[key] = True
    elif script is True:
        script = cache[key] = _Script.record(function, inputs)
    return script.run(inputs) if isinstance(script, _Script) else function(*inputs)


class _Script(_private.DispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.places = {id(tensor): _Place(place) for place, tensor in enumerate(inputs)}
        self.alive, self.size = list(inputs), len(inputs)
        self.calls: list[_Call] = []
        self.outputs: list[Any] = []
        self.safe = True
        self._latest: Any = None

    @classmethod
    def record(cls, function: Function, inputs: Sequence[Tensor]) -> _Script | bool:
        own = [tensor.detach() for tensor in inputs]
        with cls(own) as script:
            results = function(*own)
        script.outputs = list(script._symbolic(results, []))
        script.alive, script.places, script._latest = [], {}, None
        return script.safe and script

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        used: list[Tensor] = []
        symbolic = self._symbolic(args, used)
        named = {name: self._symbolic(value, used) for name, value in (kwargs or {}).items()}
        # matmul reshapes its own result in place. Any other write might reach a kept constant.
        writes = _private.schema_of(op).is_mutable
        writes &= not (torch.Tag.inplace_view in op.tags and args[0] is self._latest)
        self.safe &= not (writes or _UNSAFE_TAGS.intersection(op.tags))
        self._latest = result
        if used and op not in _BY_SHAPE:
            results = list(result) if isinstance(result, tuple | list) else [result]
            self.safe &= all(isinstance(each, Tensor) for each in results)
            places = range(self.size, self.size + len(results))
            self.places.update(zip(map(id, results), map(_Place, places), strict=True))
            self.alive += results
            self.size += len(results)
            self.calls.append(_Call(_private.kernel_of(op), symbolic, named))
        return result

    def _symbolic(self, item: Any, used: list[Tensor]) -> Any:
        if isinstance(item, tuple | list):
            before, parts = len(used), [self._symbolic(part, used) for part in item]
            return _Places(parts) if len(used) > before else parts
        if not isinstance(item, Tensor):
            return item
        if id(item) in self.places:
            used.append(item)
            return self.places[id(item)]
        self.safe &= item.numel() <= _LARGEST_CONSTANT
        return item

    def run(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        values = list(inputs)
        for op, args, kwargs in self.calls:
            named = dict(zip(kwargs, _fill(kwargs.values(), values), strict=True)) if kwargs else {}
            result = op(*_fill(args, values), **named)
            values += [result] if isinstance(result, Tensor) else result
        return _fill(self.outputs, values)


class _Places(tuple[Any, ...]):
    """A sequence with a ``_Place`` somewhere in it."""


def _fill(items: Any, values: list[Tensor]) -> list[Any]:
    return [
        values[item]
        if type(item) is _Place
        else _fill(item, values)
        if type(item) is _Places
        else item
        for item in items
    ]
