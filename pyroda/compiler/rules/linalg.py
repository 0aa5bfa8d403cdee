"""Matrix products and factorisations, up to the sizes at which BLAS and LAPACK repay a callback.

Eigenvectors come from torch's own LAPACK: their signs are arbitrary, and a step may depend on them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from pyroda import _private
from pyroda.compiler.graph import Call, Layout, Table, View, dense
from pyroda.compiler.rules.movement import upper_triangle
from pyroda.compiler.rules.pointwise import apply
from pyroda.compiler.rules.reductions import reduce
from pyroda.compiler.rules.registry import rule

_LARGEST_PRODUCT = 128**3  # multiplications
_LONGEST_FLOAT32_SUM = 4096
_LARGEST_FACTOR = 96


def _batched(x: View, batch: Sequence[int]) -> View:
    """``x`` as ``(matrices, rows, columns)``."""
    return x.expand((*batch, *x.shape[-2:])).reshape((math.prod(batch), *x.shape[-2:]))


def _with_dense_rows(x: View) -> View:
    return x if x.strides[-1] == 1 or x.shape[-1] == 1 else x.copy()


def _statement(name: str, numbers: Sequence[int], num_pointers: int) -> str:
    pointers = ", ".join(f"{{{i}}}" for i in range(num_pointers))
    return f"{name}<{', '.join(str(int(n)) for n in numbers)}>({pointers})"


@rule("mm bmm")
def _multiply(out: Layout, a: View, b: View) -> View | None:
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    tiny = inner <= 4 and min(rows, columns) <= 4
    if not tiny and rows * inner * columns > _LARGEST_PRODUCT:
        return None
    if tiny or min(rows, columns) == 1 or max(rows, columns) <= 3:
        return reduce(apply("{0} * {1}", a.dtype, a.unsqueeze(-1), b.unsqueeze(-3)), -2)
    if a.dtype != torch.float64 and (a.dtype != torch.float32 or inner > _LONGEST_FLOAT32_SUM):
        return None
    a, b = _batched(a, a.shape[:-2]), _batched(b, a.shape[:-2])
    # The kernel runs along the rows of the right factor.
    flipped = b.strides[-1] != 1 and a.strides[-2] == 1
    if flipped:
        a, b = b.transpose(), a.transpose()
    b = _with_dense_rows(b)
    statement = _statement("multiply", [*a.shape, b.shape[2], *a.strides, *b.strides[:2]], 3)
    product = Call(statement, [a, b], [dense((*a.shape[:2], b.shape[2]), a.dtype)]).results[0]
    return product.transpose() if flipped else product


@rule("mv")
def _multiply_vector(out: Layout, a: View, x: View) -> View | None:
    return _multiply(out, a, x.unsqueeze(-1))


@rule("dot")
def _dot(out: Layout, a: View, b: View) -> View:
    return reduce(apply("{0} * {1}", a.dtype, a, b), 0)


@rule("addmm baddbmm addmv")
def _add_product(
    out: Layout, x: View, a: View, b: View, beta: Any = 1, alpha: Any = 1
) -> View | None:
    product = _multiply(out, a, b if len(b.shape) > 1 else b.unsqueeze(-1))
    if product is None:
        return None
    template = "{0} * {1} + {2} * {3}" if beta else "{2} * {3}"
    return apply(template, out.dtype, beta, x, alpha, product.reshape(out.shape))


@rule("linalg_cholesky_ex")
def _cholesky(
    out: list[Layout], x: View, upper: bool = False, check_errors: bool = False
) -> list[View] | None:
    if check_errors or x.shape[-1] > _LARGEST_FACTOR:
        return None
    x = _batched(x if upper else x.transpose(), x.shape[:-2])
    statement = _statement("cholesky", [*x.shape[:2], *x.strides], 3)
    root, info = Call(statement, [x], [dense(x.shape, x.dtype), out[1]]).results
    return [root if upper else root.transpose(), info]


def require_success(info: View) -> Call:
    """Fails the step unless all the status codes of a factorisation are zero."""
    statement = f"for (i64 i = 0; i < {info.size}; i++) bad |= ({{0}})[i] != 0"
    return Call(statement, [info.contiguous()], [])


def _substitute(a: View, b: View, batch: Sequence[int], upper: bool, unit: bool = False) -> View:
    """Solve ``a @ x == b`` for a triangular ``a``."""
    a, b = _batched(a, batch), _with_dense_rows(_batched(b, batch))
    statement = _statement("substitute", [upper, unit, *b.shape, *a.strides, *b.strides[:2]], 3)
    solution = Call(statement, [a, b], [dense(b.shape, b.dtype)]).results[0]
    return solution.reshape((*batch, *b.shape[1:]))


def _suits_solving(a: View, b: View, out: Layout) -> bool:
    size = a.shape[-1]
    small = size <= _LARGEST_FACTOR and size * math.prod(out.shape[-2:]) <= 2 * _LARGEST_PRODUCT
    return small and a.dtype == b.dtype


@rule("linalg_solve_triangular")
def _solve_triangular(
    out: Layout, a: View, b: View, upper: bool, left: bool = True, unitriangular: bool = False
) -> View | None:
    if not _suits_solving(a, b, out):
        return None
    if left:
        return _substitute(a, b, out.shape[:-2], upper, unitriangular)
    flipped = _substitute(a.transpose(), b.transpose(), out.shape[:-2], not upper, unitriangular)
    return flipped.transpose()


@rule("cholesky_solve")
def _cholesky_solve(out: Layout, b: View, root: View, upper: bool = False) -> View | None:
    if not _suits_solving(root, b, out):
        return None
    lower, batch = root.transpose() if upper else root, out.shape[:-2]
    return _substitute(lower.transpose(), _substitute(lower, b, batch, False), batch, True)


@rule("linalg_qr")
def _qr(out: list[Layout], x: View, mode: str = "reduced") -> list[View] | None:
    rows, columns = x.shape[-2:]
    rank = min(rows, columns)
    if mode == "complete" or rank > _LARGEST_FACTOR or rows * columns * rank > _LARGEST_PRODUCT:
        return None
    x = _batched(x, x.shape[:-2])
    width = rank if mode == "reduced" else 0
    layouts = [dense((x.shape[0], n, rows), x.dtype) for n in (width, columns)]
    statement = _statement("householder", [*x.shape, width, *x.strides], 3)
    q, packed = Call(statement, [x], layouts).results
    return [q.transpose(), upper_triangle(out[1], packed.transpose().narrow(1, 0, rank))]


def inverse_root(gram: View) -> Call | None:
    """The kernel for ``pyroda.ops.linalg.inverse_root``, which is no single ATen operation."""
    size, address = gram.shape[-1], _private.lapack_routine("dsyevd")
    if address is None or gram.dtype != torch.float64 or not 0 < size <= _LARGEST_FACTOR:
        return None
    x, work = _batched(gram, gram.shape[:-2]), 1 + 64 * size + 2 * size**2
    routine = Table(torch.tensor([address], device="cpu")).view()
    layouts = [dense(gram.shape, x.dtype), dense([work + 3 * size**2], x.dtype)]
    numbers = [*x.shape[:2], *x.strides, work]
    return Call("bad |= !" + _statement("inverse_root", numbers, 4), [x, routine], layouts)


#: Host calls that have a kernel, by the name of the function.
KERNELS = {"pyroda.ops.linalg._inverse_root": inverse_root}


@rule("_linalg_eigh")
def _eigenpairs(
    out: list[Layout], x: View, triangle: str = "L", compute_v: bool = True
) -> list[View] | None:
    size = x.shape[-1]
    address = _private.lapack_routine("dsyevd" if x.dtype == torch.float64 else "ssyevd")
    if address is None or size > _LARGEST_FACTOR:
        return None
    x, work = _batched(x, x.shape[:-2]), 1 + 64 * size + 2 * size**2
    numbers = [triangle.upper() == "U", compute_v, *x.shape[:2], *x.strides, work]
    # The address is data, because it differs between the processes that share a library.
    routine = Table(torch.tensor([address], device="cpu")).view()
    layouts = [dense(shape, x.dtype) for shape in (x.shape[:2], x.shape, [work])]
    call = Call("bad |= !" + _statement("eigenpairs", numbers, 5), [x, routine], layouts)
    values, vectors, _ = call.results
    return [values, vectors.transpose() if compute_v else vectors.narrow(0, 0, 0)]
