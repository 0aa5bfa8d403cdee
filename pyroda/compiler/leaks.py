"""Notices the ways from a tensor into Python that pass the dispatcher by."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyroda.compiler.nesting import tensors_in

_MEMORY = {"numpy", "__array__", "__dlpack__", "data_ptr", "apply_"}
_NUMBERS = {"tolist", "item", "__float__", "__int__", "__index__", "__bool__", "__complex__"}
_FROM_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}


class LeakGuard(TorchFunctionMode):
    """Calls ``notice(tensor, writable)`` when Python gets the values or the memory of a tensor."""

    def __init__(self, notice: Callable[[Tensor, bool], None], guarded: bool) -> None:
        self.notice, self.numbers = notice, _NUMBERS - {"__bool__"} if guarded else _NUMBERS

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        leaked: Any = ()
        if name in _MEMORY or name in self.numbers:
            leaked = args[:1]
        elif name in _FROM_LISTS:
            leaked = [x for x in (*args, *kwargs.values()) if not isinstance(x, Tensor)]
        elif name in ("__getitem__", "__setitem__"):
            parts = args[1] if isinstance(args[1], tuple) else [args[1]]
            leaked = [part for part in parts if isinstance(part, list | tuple)]
        for tensor in tensors_in(leaked):
            self.notice(tensor, name in _MEMORY)
        return func(*args, **kwargs)
