"""How the Numba kernels are compiled, and the small dense algebra that they share.

Kernels allocate nothing and use explicit loops, which keeps both calls and compilation short.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numpy.typing import NDArray

Array = NDArray[Any]

#: Numba wraps negative indices, which stops a loop from vectorising unless its index is unsigned.
unsigned: Any = numba.uint64
signed: Any = numba.int64

# Without reassociation a factorisation repeats bit for bit, which the backward passes rely on.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def _digest_sources() -> int:
    package = Path(__file__).parents[1]
    paths = [
        *sorted(package.glob("accel/kalman*.py")),
        *package.glob("ops/kalman.py"),
        Path(__file__),
    ]
    return zlib.crc32(b"".join(path.read_bytes() for path in paths))


_DIGEST = _digest_sources()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, and cache on disk if any cache directory is writable."""
    # Numba's cache only watches the kernel's own file, not the files of what it calls.
    function.__qualname__ += f"_{_DIGEST:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(**_OPTIONS | {"no_cpython_wrapper": True})(function)


@subroutine
def fill(out: Array, value: float) -> None:
    """Set every entry of a matrix."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = value


@subroutine
def add_product(out: Array, left: Array, right: Array) -> None:
    """``out += left @ right``, over as many rows of ``left`` as ``out`` has."""
    inner = right.shape[0]
    blocked = inner - inner % 4
    for i in range(out.shape[0]):
        # Four terms a pass: loads and stores of ``out`` are the bottleneck.
        for block in range(blocked // 4):
            j = unsigned(4 * block)
            j1, j2, j3 = j + unsigned(1), j + unsigned(2), j + unsigned(3)
            a, b, c, d = left[i, j], left[i, j1], left[i, j2], left[i, j3]
            if a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0:
                for r in range(out.shape[1]):
                    total = out[i, r] + a * right[j, r] + b * right[j1, r]
                    out[i, r] = total + c * right[j2, r] + d * right[j3, r]
        for j in range(unsigned(blocked), unsigned(inner)):
            a = left[i, j]
            if a != 0.0:
                for r in range(out.shape[1]):
                    out[i, r] += a * right[j, r]
