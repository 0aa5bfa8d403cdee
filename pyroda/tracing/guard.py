"""Notices ATen calls that did not pass through Python, such as TorchScript's.

The tape sees only Python-level calls. While it makes one, the guard is off, so whatever reaches the
guard went past the tape.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from pyroda import _private
from pyroda.trees import leaves_of


class Guard(_private.DispatchMode):
    """Calls ``notice(op, tensors, result)`` after each such call."""

    def __init__(self, notice: Callable[[Any, list[Tensor], Any], None]) -> None:
        super().__init__()
        self.notice = notice

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with unwatched():
            result = op(*args, **(kwargs or {}))
            tensors = [leaf for leaf in leaves_of((args, kwargs)) if isinstance(leaf, Tensor)]
            self.notice(op, tensors, result)
        return result


def lower_guards() -> list[Any]:
    lowered = []
    while count := _private.count_dispatch_modes():
        if not isinstance(_private.dispatch_mode_at(count - 1), Guard):
            break
        lowered.append(_private.pop_dispatch_mode(None))
    return lowered


def raise_guards(lowered: list[Any]) -> None:
    for guard in reversed(lowered):
        _private.push_dispatch_mode(guard)


class unwatched:
    """A context in which neither tapes nor guards see anything."""

    def __enter__(self) -> None:
        self._unrecorded = _private.unrecorded()
        self._unrecorded.__enter__()
        self._lowered = lower_guards()

    def __exit__(self, *error: Any) -> None:
        raise_guards(self._lowered)
        self._unrecorded.__exit__(*error)
