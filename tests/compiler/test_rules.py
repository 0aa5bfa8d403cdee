"""Each family of operations, compiled, against torch. One compiled step holds a whole family."""

import math
import random

import pytest
import torch
import torch.nn.functional as F
from torch import linalg

from pyroda._private import lapack_routine
from pyroda.compiler.emit import emit
from pyroda.compiler.program import Program
from pyroda.compiler.recorder import record
from pyroda.compiler.step import Arguments, run_eagerly
from pyroda.compiler.toolchain import Build

FLOATS = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, -3.0, 800.0, -800.0, math.inf, -math.inf, math.nan]


def check(function, *rows, constants=(), callbacks=0):
    """Compare ``function(*row, *constants)``, a list of tensors, without the built-in check."""

    def step(carry, row, constants):
        return (), tuple(function(*row, *constants))

    block, count = Arguments((), rows, constants), len(rows[0])
    source = emit(record(step, block.select(0)))
    assert callbacks is None or len(source.callbacks) == callbacks
    build = Build(source.text)
    found = Program(source, build.cached() or build.compile()).run(block, count)
    tolerance = 1e-11 if source.epsilon < 1e-10 else 2e-5
    for number, (a, b) in enumerate(zip(found, run_eagerly(step, block, count), strict=True)):
        message = lambda text, number=number: f"Result {number}: {text}"  # noqa: E731
        slack = tolerance if a.is_floating_point() or a.is_complex() else 0
        torch.testing.assert_close(a, b, rtol=slack, atol=slack, equal_nan=True, msg=message)


def special_pairs(dtype):
    """Rows of ordinary numbers, and of every pair of special ones."""
    pairs = torch.cartesian_prod(*[torch.tensor(SPECIAL, dtype=dtype)] * 2)
    return [torch.stack([torch.randn_like(x), x, 5 * torch.rand_like(x)]) for x in pairs.T]


@FLOATS
def test_elementwise(dtype):
    names = """sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp exp2 expm1 log log2
        log10 log1p erf erfc sqrt rsqrt floor ceil trunc round frac lgamma digamma reciprocal
        sigmoid abs neg sign relu square isnan isinf isfinite isposinf isneginf logical_not
        nan_to_num"""
    pairs = """add sub mul div pow atan2 hypot maximum minimum fmax fmin copysign fmod remainder
        logaddexp xlogy eq ne lt le gt ge logical_and logical_or logical_xor"""

    def function(x, y):
        yield from (getattr(torch, name)(x) for name in names.split())
        yield from (getattr(torch, name)(x, y) for name in pairs.split())
        yield from (x**power for power in (0, 1, 2, 3, 0.5, -0.5, -1, -2, 1.7))
        yield from (2**x, 1 - x, torch.sub(x, y, alpha=3), torch.special.ndtr(x), F.silu(x))
        yield from (x.clamp(-1, 2), x.clamp(min=y), x.clamp(max=0.5), F.softplus(x, 2, 5))
        yield from (x.addcmul(x, y, value=2), x.addcdiv(x, y), x.lerp(y, 0.3), x.lerp(y, 0.8))
        yield from (torch.where(x > y, x, -math.inf), x.masked_fill(y < 0, math.nan))
        yield F.binary_cross_entropy_with_logits(x, y, reduction="none")
        yield from (torch.special.xlog1py(x, y), x.nan_to_num(1, 2, 3), x.bool(), x == 0.1)

    check(function, *special_pairs(dtype))


def test_integers_truth_values_and_promotion():
    def function(i, j, p, q, x):
        yield from (i + j, i * j, -i, i.abs(), i.sign(), i / j, i // j, i % j, i % -3, i**2, ~i)
        yield from (i & j, i | j, i ^ j, i.clamp(-2, 3), i.maximum(j), i < 2.5, i.int() + j)
        yield from (p & q, p | q, p ^ q, ~p, p + q, p * q, p.maximum(q), p == q, p * x, p + i)
        yield from (i * x, i * 0.5, (9 * x).long(), x.double(), i.to(torch.uint8), i.exp())
        yield from (x * x[0].double(), x > x[0].double(), torch.where(p, i, x), i + 2**62)
        yield from (p.sum(), p.cumsum(0), i.sum(), i.int().cumsum(0), i.amax(), p.amax(), i.prod())
        yield from (p.int().argmax(), p.any(), p.all(), i.any(), (i > -99).all(), p[:3].all())
        yield from (torch.arange(40) * i, torch.arange(1, 3, 0.05) + x, torch.eye(40, 30) * x[:30])

    i, j = torch.randint(-9, 9, (2, 3, 40))
    check(
        function,
        i,
        j.masked_fill(j == 0, 4),
        *(torch.rand(2, 3, 40) < 0.5),
        torch.randn(3, 40).float(),
    )


@pytest.mark.parametrize(
    "shape, dtype",
    [((2, 3, 2), torch.float64), ((5, 19, 3), torch.float32), ((3, 7, 21), torch.float64)],
)
def test_reductions(shape, dtype):
    x = torch.randn(4, *shape, dtype=dtype)
    x[1] = x[1].round()  # ties
    x[2, 0, 1, 0], x[2, 1, 0, 1] = math.nan, math.inf
    x[3, 0], x[3, 1, :, 1] = -math.inf, -math.inf

    def function(x):
        for dim in (0, 1, -1):
            yield from (x.sum(dim), x.amin(dim), *x.max(dim), x.logsumexp(dim), x.cumsum(dim))
        yield from (x.sum(), x.mean((0, 2), keepdim=True), x.max(), x.argmin(), x.mT.mean(-1))
        yield from (x.var(1), x.std((1, 2), correction=0), x.prod(1), x.cumprod(0), x[0].trace())
        yield from (linalg.vector_norm(x, order, 1) for order in (1, 2, math.inf))
        yield from (x.softmax(1), x.log_softmax(-1), (x > 1).any(1), (x < 1).all((0, 1)))
        yield from (x[:, :1].sum(1), x[0, 0, 0].sum(), x[:, :1].expand(shape).sum(1))

    check(function, x)


def test_long_float32_sums_do_not_drift():
    def function(x):
        return x.sum(0), x[:, 0].mean(), x[:, :2].sum(0), x[:, 0].cumsum(0), x.var(0)

    check(function, torch.full((1, 300_000, 5), 0.1, dtype=torch.float32))


@pytest.mark.parametrize("shape", [(3, 4), (9, 22)])
def test_views_and_rearrangements(shape):
    def function(x, c):
        y = x.sin()
        yield from (y.T * 2, y[1:, ::2] + 1, y.T.reshape(-1) * c[0], y.diagonal(1), y[:, None] * c)
        yield from (y.roll(2, 1) - y.roll((-1, 1), (0, 1)), y.roll(5), y.flip(0, 1) + x)
        yield from (torch.cat([y, x[:, :2].float(), x[:, :0]], 1), torch.stack([y, x], -1) * 2)
        yield from (
            torch.stack([y[0], c]).T[:, 1],
            y.repeat(2, 1, 2),
            F.pad(y, (1, 2, 0, 1), value=7),
        )
        yield from (F.pad(y, (-1, 2, 1, -2)), F.pad(y, (0, -2)), F.pad(y, (-1, 1)))
        yield from (y.tril(-1), y.triu(1), y[0].diag_embed(1), y.unfold(1, 2, 1).sum(-1))
        yield from (
            y.contiguous().as_strided((2, 3), (1, 2), 1),
            *y.split(2),
            x,
            x,
            c,
            c.exp(),
            c.expand(2, -1),
        )
        yield from (y.slice_scatter(x[:, :2], 1, -3, None, 2), y.select_scatter(c, 0, -1))
        yield from (x * torch.tensor([*range(shape[1])]), x.new_ones(3), torch.full_like(x, -0.0))

    check(
        function, torch.randn(*shape[::-1], 3).permute(2, 1, 0), constants=(torch.randn(shape[1]),)
    )


@pytest.mark.parametrize("size", [3, 20])
def test_writes_reach_every_alias(size):
    def function(x):
        z = torch.zeros(size, size)
        row, before = z[1], z + 1
        z[0], z[:, 2] = x[0], 5.0
        row += x[1]
        z.diagonal().mul_(x[2])
        middle = z.clone()
        z.T[1:].add_(x[:-1], alpha=2).clamp_(min=-1)
        z[z > 2] = -7.0
        y = x.clone()
        y[1:] = y[:-1].clone()
        y.t_().unsqueeze_(0)
        chain = torch.empty(size)
        chain[0] = x[0, 0]
        for i in range(1, size):
            chain[i] = chain[i - 1] * 0.5 + x[0, i]
        out, low = torch.empty(size), x.float()
        torch.add(x[0], x[1], out=out)
        low *= x
        return before, middle, row, z, y, chain, out, low, x.clone().fill_(2), x.clone().zero_()

    check(function, torch.randn(2, size, size), callbacks=1)


@pytest.mark.parametrize("size", [3, 25])
def test_indexing(size):
    def function(x, i, order):
        grid, rising = i[:, None].expand(size, 4), x[:, 0, 0].abs().cumsum(0)
        yield from (x[i], x[:, i % 4], x[i - size, :, i % 2], x[i[:, None], i[:2] % 4], x[[2, 0]])
        yield from (x[..., 0].gather(0, grid), x.index_select(0, i).exp(), x[:, i % 4, i % 2])
        yield from (x.index_add(0, i, x, alpha=2), x.index_copy(0, order, x.exp()))
        yield from (x[..., 0].scatter_add(0, grid, x[..., 1]), x[:, 0, 0].scatter(0, i[:2], 3.0))
        yield from (x.index_put((i,), x[0], accumulate=True), x.index_put((order,), x * 2))
        for right in (False, True):
            for points in (
                rising,
                x[:, 1] * 9,
                torch.linspace(-1, 2, 9) * rising[-1],
                rising / 0 * 0,
            ):
                yield torch.searchsorted(rising, points.contiguous(), right=right)
        yield torch.searchsorted(x.abs().cumsum(-1), x * 2, out_int32=True)

    orders = torch.stack([torch.randperm(size) for _ in range(3)])
    check(function, torch.randn(3, size, 4, 2), torch.randint(size, (3, size)), orders)


@pytest.mark.parametrize(
    "n, m, dtype", [(3, 2, torch.float64), (7, 13, torch.float32), (41, 19, torch.float64)]
)
def test_linear_algebra(n, m, dtype):
    def function(a, b):
        square = a @ a.mT / n + torch.eye(n, dtype=dtype)
        root, info = linalg.cholesky_ex(square)
        yield from (root, info, linalg.cholesky_ex(square, upper=True).L)
        yield linalg.cholesky_ex(square - 2 * torch.eye(n, dtype=dtype)).info
        yield from (
            a @ b,
            b.T @ a[0].T,
            a[0] @ b[:, 0],
            b[:, 0] @ a,
            torch.addmm(b[0], a[0], b, beta=2),
        )
        yield from (torch.cholesky_solve(b, root), torch.cholesky_solve(b[:, :1], root[0].T, True))
        yield linalg.solve_triangular(root.mT, b, upper=True)
        yield linalg.solve_triangular(square / n, b.T, upper=False, left=False, unitriangular=True)
        yield from (*linalg.qr(b), *linalg.qr(b.T), linalg.qr(square, mode="r").R)
        yield from (linalg.eigvalsh(a), linalg.eigvalsh(a[0].T, "U"))
        yield from (*linalg.qr(b.triu()), linalg.qr(b * 1e-25).R * 1e25)

    rows = torch.randn(2, 2, n, n, dtype=dtype), torch.randn(2, n, m, dtype=dtype)
    check(function, *rows, callbacks=0 if lapack_routine("dsyevd") else 2)


@FLOATS
def test_eigenvectors_have_the_signs_that_torch_gives(dtype):
    def function(a):
        return *linalg.eigh(a), *linalg.eigh(a[0, :3, :3], "U")

    check(function, torch.randn(3, 2, 9, 9, dtype=dtype), callbacks=None)


def test_other_operations_are_called_back():
    def function(x, c):
        spectrum = torch.fft.rfft(x) * torch.fft.rfft(c)
        filled = torch.zeros(6, dtype=torch.complex128)
        filled[1:5] = spectrum[0]
        yield from (spectrum.conj(), spectrum.imag, torch.fft.irfft(spectrum.conj()), filled)
        yield from (*linalg.eigh(x @ x.T), *x.T.sort(0), linalg.solve(x, c), x.view(torch.int64))
        yield from (x.clone().erfinv_(), torch.ones_like(spectrum) + spectrum, x.cummax(0).values)
        yield from (x[:0].sum(0), x[:0] * 2, x[:, :0] @ x[:0], (x[:0] > 0).all(), x[:0].T.sum(0))

    check(function, torch.randn(3, 6, 6), constants=(torch.randn(6),), callbacks=None)


def test_function_transforms():
    def flow(x):
        return torch.stack([x[1] * x[2].tanh(), 1.5 - x[0] ** 2, (x @ x).sqrt()]) + x.roll(1)

    def function(x, many):
        yield from (torch.func.jacfwd(flow)(x), torch.func.jacrev(flow)(x))
        yield from torch.func.jvp(flow, (x,), (many[0],))
        yield torch.vmap(torch.func.jacfwd(flow))(many)
        yield torch.vmap(torch.func.grad(lambda x: flow(x).sigmoid().softmax(0)[0]))(many)

    check(function, torch.randn(2, 3), torch.randn(2, 11, 3))


def _random_operation(rng, x, y):
    dim, other = rng.randrange(x.dim()), rng.randrange(x.dim())
    size = x.shape[dim]
    start, shift = rng.randrange(size), rng.randrange(-3, 4)
    partner = y.flatten().repeat(x.numel() // y.numel() + 1)[: x.numel()].view(x.shape)

    def write():
        z = x.clone()
        z.transpose(0, dim)[start::2] += partner.transpose(0, dim)[start::2]
        return z

    choices = [
        lambda: x.sin() + x,
        lambda: x * (y if y.shape == x.shape else partner).tanh(),
        lambda: torch.where(x > 0.123, x, partner),
        lambda: x.transpose(dim, other),
        lambda: x.narrow(dim, start // 2, size - start // 2),
        lambda: x.roll(shift, dim) - x,
        lambda: x.flip(dim),
        lambda: x - x.mean(dim, keepdim=True),
        lambda: x.amax(dim) if x.dim() > 1 else x[:, None] * x[:3],
        lambda: x.cumsum(dim) / size,
        lambda: torch.cat([x, x.narrow(dim, start, 1).cos()], dim),
        lambda: torch.stack([x, partner], dim) if x.dim() < 4 else x.flatten(1),
        lambda: x.reshape(x.shape[::-1]),
        lambda: (
            (x @ x.mT).tanh() if x.dim() > 1 and x.shape[-2] < 30 else x.select(dim, start)[None]
        ),
        lambda: x.index_select(dim, torch.arange(size) * 3 % size),
        write,
    ]
    return rng.choice(choices)()


@pytest.mark.parametrize("seed", range(4))
def test_random_programs(seed):
    def function(*inputs):
        rng, values = random.Random(seed), list(inputs)
        for _ in range(60):
            values.append(
                _random_operation(rng, rng.choice(values[-5:] + values[:4]), rng.choice(values))
            )
        return values[5::4]

    rows = torch.randn(2, 2, 3), torch.randn(2, 18, 3), torch.randn(2, 2, 5, 6)
    check(function, *rows, constants=(torch.randn(7, 9),), callbacks=None)
