"""How a step marks work that the compiler must call rather than look into."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from torch import Tensor


class _Active(threading.local):
    recorder: Callable[..., Any] | None = None


#: Holds the tracer's way of recording a host call, while this thread traces a step.
active = _Active()


def host_call(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """``function(*tensors)``, a tensor or a tuple of them, kept opaque in a compiled step.

    Compiled code calls ``function`` back at every step, so it may be NumPy, Numba or any
    simulator. It must return the same shapes and dtypes each time, and must neither keep nor
    change its arguments. No gradient flows through it in compiled code.
    """
    if active.recorder is None:
        return function(*tensors)
    return active.recorder(function, tensors)


def is_tracing() -> bool:
    return active.recorder is not None
