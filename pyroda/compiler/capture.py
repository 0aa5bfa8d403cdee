"""A pure function of tensors as one ``torch.compile`` graph, fit for CUDA graphs.

Dynamo cannot follow a step's Python, ``vmap`` and ``torch.func`` without breaks. So the function is
first traced to ATen calls, and Dynamo sees only those. A graph never takes part in autograd, and
its results are copied out at once, so nothing outlives a replay in memory that the graph owns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, cast

import torch
from torch import Tag, Tensor

from pyroda import _private
from pyroda.compiler.leaks import LeakGuard
from pyroda.compiler.nesting import tensors_in
from pyroda.compiler.program import Program
from pyroda.compiler.step import Arguments, NotCompilable, Tensors
from pyroda.compiler.verify import verify
from pyroda.ops import host

Flat = Callable[..., Tensors]

# "reduce-overhead" adds CUDA graphs on a device that has them.
_OPTIONS: dict[str, Any] = {"backend": "inductor", "mode": "reduce-overhead"}
_CALLS_TO_REPLAY = 3  # a CUDA graph is warmed up, then recorded, then replayed
_READS = "it reads the value of a tensor into Python, as an iteration that stops on the data does"
# These look at a status on the host.
_WAITING = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv"}


class Captured:
    """``function(*tensors)``, compiled for the shapes, dtypes and devices of ``examples``.

    Raises:
        NotCompilable: If it cannot be one graph, or if the graph gives other results.
    """

    def __init__(self, function: Flat, examples: Sequence[Tensor]) -> None:
        # Copies, so that no two inputs share a storage.
        own = [x.detach().clone(memory_format=torch.contiguous_format) for x in examples]
        self._layouts = [(x.shape, x.stride()) for x in own]
        with torch.no_grad():
            _screen(function, own)  # an error of the function's own is raised here
            try:
                self._compiled = torch.compile(
                    _trace(function, own).forward, fullgraph=True, dynamic=False, **_OPTIONS
                )
                for _ in range(_CALLS_TO_REPLAY - 1):
                    self(own)
                self.check(function, own)
            except NotCompilable:
                raise
            except Exception as error:
                # Its first paragraph is the cause, and the rest is advice on debugging torch.
                reason = " ".join(f"{type(error).__name__}: {error}".split("\n\n")[0].split())
                raise NotCompilable(f"torch.compile raised {reason[:300]}") from error

    def __call__(self, tensors: Sequence[Tensor]) -> Tensors:
        # Dynamo would compile again for a Parameter, or for another stride even where a size is 1.
        pairs = zip(tensors, self._layouts, strict=True)
        inputs = [x.detach().contiguous().as_strided(*layout) for x, layout in pairs]
        # No cudagraph_mark_step_begin: it would free what a caller's own graph keeps for backward.
        with torch.no_grad():
            return tuple([result.clone() for result in self._compiled(*inputs)])

    def check(self, function: Flat, tensors: Sequence[Tensor]) -> None:
        """Hold the graph to ``function``, by the rule for C++ steps, which works on the host."""

        def on_host(call: Callable[[Tensors], Tensors], given: Tensors) -> Tensors:
            moved = tuple([x.to(like.device) for x, like in zip(given, tensors, strict=True)])
            return tuple([result.cpu() for result in call(moved)])

        def plain(_: Tensors, __: Tensors, given: Tensors) -> tuple[Tensors, Tensors]:
            return (), on_host(lambda moved: function(*moved), given)

        precisions = [torch.finfo(x.dtype).eps for x in tensors if x.is_floating_point()]
        program = SimpleNamespace(
            source=SimpleNamespace(epsilon=max(precisions, default=0.0)),
            run=lambda arguments, _: on_host(self, arguments.constants),
        )
        copies = tuple([x.detach().cpu() for x in tensors])
        with torch.no_grad():
            verify(cast(Program, program), plain, Arguments((), (), copies))


def _trace(function: Flat, tensors: Sequence[Tensor]) -> torch.fx.GraphModule:
    aten = torch.ops.aten
    module = _private.aten_graph(function, tensors, {aten.cholesky_solve.default: _solve_twice})
    module.graph.eliminate_dead_code()
    for node in module.graph.find_nodes(op="get_attr"):
        # A literal is safe to keep. Any other tensor would go stale.
        if any(user.target is not aten.lift_fresh_copy.default for user in node.users):
            shape = tuple(getattr(module, node.target).shape)
            raise NotCompilable(f"it uses a tensor of shape {shape} that is not an argument")
    module.recompile()
    return module


def _solve_twice(right: Tensor, root: Tensor, upper: bool = False) -> Tensor:
    """``cholesky_solve``, for which CUDA may use MAGMA, a library that works from the host."""
    lower = root.mT if upper else root
    half = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mH, half, upper=True)


def _screen(function: Flat, tensors: Sequence[Tensor]) -> None:
    """Run the function, and refuse it if it does what a trace would freeze or a graph wait for."""
    screen = _Screen()
    leaks = LeakGuard(lambda *_: screen.causes.append(_READS), guarded=False)
    previous, host.active.recorder = host.active.recorder, screen.host_call
    try:
        with torch.random.fork_rng([]), leaks, screen:
            function(*tensors)
    finally:
        host.active.recorder = previous
    if screen.causes:
        raise NotCompilable(screen.causes[0])


class _Screen(_private.DispatchMode):
    """Notes causes rather than raising them, as the step's own code could catch an exception."""

    def __init__(self) -> None:
        super().__init__()
        self.causes: list[str] = []

    def host_call(self, function: Callable[..., Any], tensors: Sequence[Tensor]) -> Any:
        self.causes.append("it calls an outside simulator or a distribution's own sampler")
        with _private.dispatch_modes_off(), _private.unrecorded():
            return function(*tensors)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if (cause := _obstacle(op, args, result)) is not None:
            self.causes.append(cause)
        return result


def _obstacle(op: Any, args: Any, result: Any) -> str | None:
    name = op.__name__.partition(".")[0]
    if Tag.data_dependent_output in op.tags:
        return _READS
    if Tag.nondeterministic_seeded in op.tags:
        return f"it draws random numbers ({op})"
    if name in _WAITING:
        return f"it waits for the device to report on a factorisation ({op})"
    if name == "index" or "index_put" in name:
        if any(index.dtype == torch.bool for index in tensors_in(args[1])):
            return f"it indexes by a mask, whose size depends on values ({op})"
    elif Tag.dynamic_output_shape in op.tags:
        return f"the shape of a tensor depends on values ({op})"
    on_device = any(not (x.is_cpu or x.is_meta) for x in tensors_in(args))
    if on_device and any(x.is_cpu and x.numel() for x in tensors_in(result)):
        return f"it copies a tensor to the host ({op})"
    return None
