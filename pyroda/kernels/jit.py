"""How the Numba kernels are compiled, and the small dense algebra that they share.

Kernels allocate nothing and use explicit loops, which keeps both calls and compilation short.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numpy.typing import NDArray

from pyroda.kernels.lanes import LANES, between, fused, load, store, wide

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
    folder = Path(__file__).parent
    paths = [*sorted(folder.rglob("*.py")), *folder.parent.glob("ops/kalman/system.py")]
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
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(**options)(function)


@subroutine
def fill(out: Array, value: float) -> None:
    """Set every entry of a matrix."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = value


@subroutine
def add_product(out: Array, left: Array, right: Array) -> None:
    """``out += left @ right``, over as many rows of ``left`` as ``out`` has."""
    rows, width = out.shape
    if width < LANES:
        for i in range(rows):
            for r in range(width):
                total = out[i, r]
                for j in range(len(right)):
                    total += left[i, j] * right[j, r]
                out[i, r] = total
        return
    zero = wide()
    for first in range(0, rows, 4):
        # Four rows share each load of ``right``. Past the end, the last row is worked out again.
        own = left[first], left[min(first + 1, rows - 1)], left[min(first + 2, rows - 1)]
        last = left[min(first + 3, rows - 1)]
        for end in range(width, 0, -LANES):
            start = max(end - LANES, 0)
            a = b = c = d = zero
            for j in range(len(right)):
                lanes = load(right, j, start, zero)
                a, b = fused(own[0][j], lanes, a), fused(own[1][j], lanes, b)
                c, d = fused(own[2][j], lanes, c), fused(last[j], lanes, d)
            for i in range(first, min(first + 4, rows)):
                new, a, b, c = between(a, 0, end - start), b, c, d
                store(out, i, start, fused(1.0, new, load(out, i, start, zero)))
