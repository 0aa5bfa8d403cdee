"""Solve a ``LinearSystem``: pick Numba, torch or the parallel scan, and attach derivatives.

Values always come from the square-root pass, in float64, and are returned in the dtype of the
observations. First derivatives of the log-likelihoods come from the Numba adjoint when Numba ran,
and first derivatives of the scan from the scan. All others come from the covariance-form twin.

Failure is a value. From the step at which a series overflows the dtype, its log-likelihoods and
moments are NaN, as are all its smoothed moments and draws. A step whose noise-free observation
contradicts what is known exactly has a log-likelihood of ``-inf``, and that observation is left
out.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from pyroda.devices import any_true, has_values, is_free_to_read
from pyroda.errors import ModelError
from pyroda.ops.kalman import parallel as scanned
from pyroda.ops.kalman import smoother as sequential
from pyroda.ops.kalman.filter import find_exact
from pyroda.ops.kalman.system import LinearSystem, Moments
from pyroda.ops.kalman.twin import find_disagreement, twin_moments
from pyroda.options import Switch

if TYPE_CHECKING:
    from pyroda.kernels.kalman.passes import FilterPass

__all__ = ["Moments", "log_likelihoods", "moments", "sample_paths"]

#: A value for ``parallel`` that means on the CPU what "auto" means on an accelerator.
SCAN_IF_SAFE = "if safe"
#: Beyond this many states plus observations, blocked LAPACK beats the loops.
_NUMBA_MAX_ROWS = 256
_STEPS_PER_THREAD = 10_000
#: The scan holds a few dozen arrays for all steps at once; "auto" allows each this many numbers.
_SCAN_MAX_NUMBERS = 2**26
#: Where the floating fields are in a ``LinearSystem``.
_FLOATING = (0, 1, 2, 3, 5, 6, 7)


class _Request(NamedTuple):
    fast: bool
    marginals: bool = False
    smooth: bool = False
    covariances: bool = False
    parallel: Switch = "auto"


def _check(system: LinearSystem) -> None:
    """The kernels do not check bounds, so a malformed system must not reach them."""
    size, num_steps, n = system.drift.shape
    num_sets, k, m = (
        system.transition.shape[1],
        system.process_root.shape[-1],
        system.bias.shape[-1],
    )
    shapes = [(num_sets, n, n), (num_sets, n, k), (num_sets, m, n), (num_sets, m, m)]
    for name, matrix, shape in zip(system._fields, system, shapes, strict=False):
        if matrix.shape not in ((1, *shape), (size, *shape)):
            raise ValueError(f"{name} has shape {tuple(matrix.shape)}, not {(size, *shape)}.")
    for name in ("bias", "observations", "present"):
        if (found := tuple(getattr(system, name).shape)) != (size, num_steps, m):
            raise ValueError(f"{name} has shape {found}, not {(size, num_steps, m)}.")
    if system.which.shape != (num_steps,):
        raise ValueError(f"which has shape {tuple(system.which.shape)}, not {(num_steps,)}.")
    if num_steps and has_values(system.which):
        lowest, highest = torch.aminmax(system.which)
        if int(lowest) < 0 or int(highest) >= num_sets:
            raise ValueError(f"which must lie in range({num_sets}).")


def _suits_numba(system: LinearSystem, fast: bool) -> bool:
    rows = system.drift.shape[-1] + system.bias.shape[-1]
    return fast and is_free_to_read(system.observations) and rows <= _NUMBA_MAX_ROWS


def _run_numba(system: LinearSystem, *, fast: bool, keep: bool) -> "FilterPass | None":
    """The forward pass in Numba, or None where torch is to be used."""
    if not _suits_numba(system, fast):
        return None
    from pyroda.kernels.kalman.passes import FilterPass  # Importing Numba is slow.

    return FilterPass(system, keep=keep)


def _wants_scan(system: LinearSystem, parallel: Switch, columns: int = 1) -> bool:
    """Whether to run the parallel scan, on ``columns`` sets of data at once."""
    if parallel is False or (parallel == "auto" and system.observations.is_cpu):
        return False
    size, num_steps, n = system.drift.shape
    rows = 2 * n + system.bias.shape[-1]
    numbers = size * num_steps * rows * (rows + columns)
    if not numbers or (parallel is not True and numbers > _SCAN_MAX_NUMBERS):
        return False
    if not any_true(find_exact(system)):
        return True
    if parallel is True:
        raise ModelError(
            "parallel=True cannot run this model: an observation is noise-free, which the parallel "
            'scan cannot represent. Give it some noise, or use parallel="auto" or False.'
        )
    return False


def _accepts_scan(system: LinearSystem, accurate: Tensor, parallel: Switch, fast: bool) -> bool:
    """Whether to keep the scan's result. A failure that is the model's own is left to the loop."""
    if not any_true(~accurate):
        return True
    if parallel is True:
        with torch.no_grad():
            finite = log_likelihoods(system, fast=fast, parallel=False).isfinite().all()
        if finite:
            raise ModelError(
                "parallel=True cannot run this model: the parallel scan loses accuracy on it. The "
                "usual causes are unstable dynamics with no noise, and a forecast variance over "
                '1e18 times that of its observation. Use parallel="auto" or False.'
            )
    return False


def _run_scan(system: LinearSystem, request: _Request) -> tuple[Tensor, ...] | None:
    """Like ``_evaluate``, or None where a sequential pass is to be used."""
    if not _wants_scan(system, request.parallel):
        return None
    result, accurate = scanned.moments(
        system, smooth=request.smooth, covariances=request.covariances
    )
    if not _accepts_scan(system, accurate, request.parallel, request.fast):
        return None
    return tuple(field for field in result if field is not None)[: None if request.marginals else 1]


def _evaluate(
    system: LinearSystem, request: _Request, forward: "FilterPass | None", used: Tensor | None
) -> tuple[Tensor, ...]:
    """The leading fields of ``Moments`` that were asked for, in float64."""
    if not request.marginals:
        if forward is None:
            return (sequential.log_likelihoods(system, used),)
        return (forward.log_likelihoods(),)
    smooth, covariances = request.smooth, request.covariances
    if forward is None:
        result = sequential.moments(system, smooth=smooth, covariances=covariances, used=used)
    else:
        result = forward.moments(smooth=smooth, covariances=covariances)
    return tuple(field for field in result if field is not None)


def _needs_smoother(ctx: Any, cotangents: dict[str, Tensor]) -> bool:
    return ctx.request.smooth and bool(cotangents.keys() & {"mean", "variance", "covariance"})


def _scan_gradients(
    ctx: Any, system: LinearSystem, cotangents: dict[str, Tensor]
) -> list[Tensor | None]:
    """First derivatives, from running the scan again; its graph is too large to keep."""
    with torch.enable_grad():
        system = LinearSystem(*(f.detach().requires_grad_(f.requires_grad) for f in system))
        result, _ = scanned.moments(
            system, smooth=_needs_smoother(ctx, cotangents), covariances=ctx.request.covariances
        )
    return _pull_back(ctx, system, result, cotangents)


def _twin_gradients(
    ctx: Any, system: LinearSystem, reference: dict[str, Tensor], cotangents: dict[str, Tensor]
) -> list[Tensor | None]:
    """Gradients in the fields of ``system``, themselves differentiable under ``create_graph``."""
    smooth = _needs_smoother(ctx, cotangents)
    last_root = reference["last_root"] if "last_root" in cotangents else None
    used = ctx.used if ctx.forward_pass is None else ctx.forward_pass.used()
    with torch.enable_grad():
        # Aliases keep the fields apart when one is another, or was computed from another.
        system = LinearSystem(*(field.view_as(field) for field in system))
        twin = twin_moments(system, used, smooth=smooth, last_root=last_root)
    with torch.no_grad():
        name = find_disagreement(system, twin, reference, cotangents)
    if name is not None:
        raise RuntimeError(
            f"Cannot differentiate this Kalman result: the covariance form that supplies its "
            f"derivatives has lost the accuracy of {name!r}. The usual cause is a prior variance "
            "many orders of magnitude above the noise, so narrow the prior. The values themselves "
            "are accurate, as is the first derivative of the log-likelihood on the Numba path."
        )
    return _pull_back(ctx, system, twin, cotangents)


def _pull_back(
    ctx: Any, system: LinearSystem, result: Moments, cotangents: dict[str, Tensor]
) -> list[Tensor | None]:
    wanted = ctx.needs_input_grad[1:]
    names = [name for name in cotangents if getattr(result, name).requires_grad]
    if not names:
        return [None] * len(system)
    found = iter(
        torch.autograd.grad(
            [getattr(result, name) for name in names],
            [field for field, needed in zip(system, wanted, strict=True) if needed],
            [cotangents[name] for name in names],
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
    )
    return [next(found) if needed else None for needed in wanted]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, request: _Request, *fields: Tensor) -> tuple[Tensor, ...]:
        system = LinearSystem(*fields)
        ctx.request = request
        outputs = _run_scan(system, request)
        ctx.scanned, ctx.forward_pass, ctx.used = outputs is not None, None, system.present
        if outputs is None:
            ctx.forward_pass = _run_numba(system, fast=request.fast, keep=True)
            ctx.used = torch.empty_like(system.present) if ctx.forward_pass is None else None
            outputs = _evaluate(system, request, ctx.forward_pass, ctx.used)
        ctx.save_for_backward(*fields, *outputs)
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(LinearSystem._fields)
        system = LinearSystem(*saved[:count])
        named = zip(Moments._fields, incoming, strict=False)
        cotangents = {name: value for name, value in named if value is not None}
        gradients: list[Tensor | None] = [None] * count
        if not cotangents or system.which.numel() == 0:
            return None, *gradients
        # The scan's derivative of a root is right only for the root's square.
        if ctx.scanned and "last_root" not in cotangents and not torch.is_grad_enabled():
            return None, *_scan_gradients(ctx, system, cotangents)
        only_likelihood = cotangents.keys() == {"log_likelihoods"}
        if only_likelihood and ctx.forward_pass is not None and not torch.is_grad_enabled():
            found = ctx.forward_pass.adjoint(cotangents["log_likelihoods"])
            for position, gradient in zip(_FLOATING, found, strict=True):
                gradients[position] = gradient
            return None, *gradients
        reference = dict(zip(Moments._fields, saved[count:], strict=False))
        return None, *_twin_gradients(ctx, system, reference, cotangents)


def _solve(system: LinearSystem, request: _Request) -> list[Tensor]:
    _check(system)
    # torch.jit.trace records a Function, but would take a kernel's results for constants.
    if torch.jit.is_tracing() or (torch.is_grad_enabled() and any(f.requires_grad for f in system)):
        outputs = _Solve.apply(request, *system)
    elif (outputs := _run_scan(system, request)) is None:
        outputs = _run_in_threads(system, request)
    return [output.to(system.observations.dtype) for output in outputs]


def _run_in_threads(system: LinearSystem, request: _Request) -> tuple[Tensor, ...]:
    """Share many series out among threads, which the Numba kernels allow."""

    def run(part: LinearSystem) -> tuple[Tensor, ...]:
        forward = _run_numba(part, fast=request.fast, keep=request.marginals)
        return _evaluate(part, request, forward, None)

    size, num_steps, _ = system.drift.shape
    count = min(torch.get_num_threads(), size, size * num_steps // _STEPS_PER_THREAD)
    if count < 2 or not _suits_numba(system, request.fast):
        return run(system)

    def share(number: int) -> LinearSystem:
        own = slice(size * number // count, size * (number + 1) // count)
        fields = (f if f is system.which or len(f) == 1 else f[own] for f in system)
        return LinearSystem(*(field.detach() for field in fields))

    with ThreadPoolExecutor(count) as pool:
        return tuple(map(torch.cat, zip(*pool.map(run, map(share, range(count))), strict=True)))


def log_likelihoods(system: LinearSystem, *, fast: bool, parallel: Switch = "auto") -> Tensor:
    """``(B, T)``: the log density of each step's observations, given the earlier ones.

    ``fast`` allows Numba, which is used on the CPU for all but large systems. ``parallel``
    asks for the scan, which "auto" uses on accelerators wherever it is accurate.
    """
    return _solve(system, _Request(fast, parallel=parallel))[0]


def moments(
    system: LinearSystem,
    *,
    smooth: bool,
    covariances: bool = False,
    fast: bool,
    parallel: Switch = "auto",
) -> Moments:
    """Filtered or smoothed marginals and one-step forecasts, all differentiable."""
    return Moments(*_solve(system, _Request(fast, True, smooth, covariances, parallel)))


@torch.no_grad()
def sample_paths(
    system: LinearSystem,
    num_samples: int,
    normal: Callable[[tuple[int, ...]], Tensor],
    *,
    fast: bool,
    parallel: Switch = "auto",
) -> Tensor:
    """``(num_samples, B, T, n)``: joint smoothing draws, without gradients.

    ``normal(shape)`` is called once for standard normals. The draws do not depend on the method.
    """
    _check(system)
    size, num_steps, m = system.observations.shape
    noise = normal((size, num_steps, system.process_root.shape[-1] + m, num_samples))
    if num_samples and _wants_scan(system, parallel, num_samples):
        paths, accurate = scanned.sample_paths(system, noise.to(system.observations.device))
        if _accepts_scan(system, accurate, parallel, fast):
            return paths.to(system.observations.dtype).contiguous()
    forward = _run_numba(system, fast=fast, keep=True)
    if forward is None:
        paths = sequential.sample_paths(system, noise.to(system.observations.device))
    else:
        paths = forward.sample_paths(noise)
    return paths.to(system.observations.dtype).contiguous()
