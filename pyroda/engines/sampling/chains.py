"""Runs a kernel's chains on a ``Target``: pyroda's as one batch, and Pyro's one after another."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import HMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from pyroda.engines.objective.fused import Values
from pyroda.engines.objective.loss import Objective
from pyroda.engines.objective.target import ModelTarget, Target
from pyroda.engines.runtime.progress import Progress
from pyroda.engines.sampling.kernel import Kernel
from pyroda.engines.sampling.nuts import NO_COMPILER, NUTS
from pyroda.errors import InvalidValueError, warn
from pyroda.ops.minimize import equilibrate
from pyroda.options import Switch

_SITE = "point"
_BATCH_NUMBERS = 2**18
_FUSING_CALLS = 500


@dataclass
class Sampling:
    """One run of all chains.

    Attributes:
        diagnostics: Filled in by the time that ``draws`` is exhausted.
        done: How many chains have how many draws so far.
    """

    make_kernel: Callable[..., MCMCKernel]
    target: Target
    num_chains: int
    num_samples: int
    warmup_steps: int
    thin: int
    bar: Progress
    compile: Switch
    diagnostics: dict[str, Any] = field(default_factory=dict)
    done: tuple[int, int] = (0, 0)

    def draws(
        self, kernel: MCMCKernel, given: Callable[[], Mapping[str, Tensor]]
    ) -> Iterator[tuple[slice, int, Values]]:
        """Yields some chains, the number of their next draw, and values ``(chains, draws, ...)``.

        ``given`` supplies any initial values, for one chain at a time.
        """
        if isinstance(kernel, NUTS) and (substitute := kernel._substitute()) is not None:
            warn(f"{NO_COMPILER} Pyro's own NUTS, which is far slower, runs in its place.")
            self.make_kernel = substitute
        elif isinstance(kernel, Kernel):
            return self._batched(kernel)
        return self._in_turn(given)

    @property
    def _num_steps(self) -> int:
        return self.warmup_steps + self.num_samples * self.thin

    def _start(
        self, count: int, given: Mapping[str, Tensor], effort: int, gradient: bool
    ) -> Tensor:
        """Starting points, with the density compiled if the run is long enough to repay that."""
        target, calls = self.target, self.num_chains * self._num_steps * (10 if gradient else 1)
        wanted = calls >= _FUSING_CALLS if self.compile == "auto" else self.compile
        # For a batch of paths, the time loop is compiled already.
        wanted = wanted and (gradient or isinstance(target, ModelTarget))
        if wanted and target.fused is None and not target.is_placed_by_start:
            target.fuse(
                torch.zeros(target.size, dtype=torch.float64, device=target.device), gradient
            )
        with torch.no_grad():
            points = target.start(count, given, effort)
        if wanted and target.fused is None:
            target.fuse(points[0], gradient)
        return points

    def _kept(self) -> Iterator[int | None]:
        """For each iteration, the number of its draw if it is kept."""
        for iteration in range(-self.warmup_steps, self.num_samples * self.thin):
            kept = iteration >= 0 and (iteration + 1) % self.thin == 0
            yield iteration // self.thin if kept else None

    def _batched(self, kernel: Kernel) -> Iterator[tuple[slice, int, Values]]:
        hamiltonian = isinstance(kernel, NUTS)
        effort = 2 * self.warmup_steps if hamiltonian else self.warmup_steps // 4
        starts = self._start(self.num_chains, {}, effort, hamiltonian)
        chains, taken, drawn = kernel._chains(self.target, starts, self.warmup_steps), 0, 0

        def kept(count: int) -> range:
            return range(self.warmup_steps + (drawn + 1) * self.thin - 1 - taken, count, self.thin)

        while taken < self._num_steps:
            count, values = chains.advance(self._num_steps - taken, kept)
            self.bar.advance(count * self.num_chains)
            if more := len(kept(count)):
                yield slice(None), drawn, values
                self.done = self.num_chains, drawn + more
            taken, drawn = taken + count, drawn + more
        self.diagnostics |= {
            "acceptance": chains.acceptance,
            "divergences": chains.divergences,
            "rejected": int(chains.rejected.sum()),
            **chains.settings(),
        }

    def _in_turn(
        self, given: Callable[[], Mapping[str, Tensor]]
    ) -> Iterator[tuple[slice, int, Values]]:
        reports, rejected, target = [], 0, self.target
        size = max(1, min(100, _BATCH_NUMBERS // max(target.size, 1)))
        for chain in range(self.num_chains):
            with torch.no_grad():
                values = given()
            potential = _Potential(target, self._start(1, values, 2 * self.warmup_steps, True)[0])
            kernel = potential.kernel(self.make_kernel)
            if target.size:
                kernel.setup(self.warmup_steps)
            params, waiting = kernel.initial_params, []
            for draw in self._kept():
                params = kernel.sample(params) if target.size else params
                self.bar.advance()
                if draw is not None:
                    waiting.append(potential.point(params[_SITE].detach()))
                    if len(waiting) == size or draw + 1 == self.num_samples:
                        yield from self._recorded(chain, draw + 1 - len(waiting), waiting)
                        waiting = []
                        if not chain or draw + 1 == self.num_samples:
                            self.done = chain + 1, draw + 1
            reports.append(kernel.diagnostics() if target.size else {})
            rejected += potential.rejected
            kernel.cleanup()
        self.diagnostics |= {
            "acceptance": torch.tensor([own.get("acceptance rate", math.nan) for own in reports]),
            "divergences": torch.tensor([len(own.get("divergences", ())) for own in reports]),
            "rejected": rejected,
        }

    def _recorded(
        self, chain: int, first: int, points: list[Tensor]
    ) -> Iterator[tuple[slice, int, Values]]:
        with torch.no_grad():
            values = self.target.evaluate(torch.stack(points))[1]
        yield slice(chain, chain + 1), first, {name: own[None] for name, own in values.items()}


class _Potential:
    """The target for a Pyro kernel, in units that suit the curvature at the start."""

    def __init__(self, target: Target, start: Tensor) -> None:
        self.target, self.start, self.rejected = target, start, 0
        self.scale = torch.ones_like(start)

    def point(self, shift: Tensor) -> Tensor:
        return self.start + self.scale * shift

    def _log_density(self, points: Tensor, values: bool = False) -> tuple[Tensor, Values]:
        total = self.target.evaluate(points, values=False)[0]
        if self.target.form != "centered":
            total = total - points.square().sum(-1) / 2
        return total, {}

    def __call__(self, params: Values) -> Tensor:
        energy = -self._log_density(self.point(params[_SITE]).unsqueeze(0))[0][0]
        if not math.isfinite(energy.detach()):
            self.rejected += 1
            raise InvalidValueError("The model is invalid or overflows at this point.")
        return energy

    def model(self) -> None:
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), self.start.shape)
        shift = pyro.sample(_SITE, flat)
        try:
            with pyro.poutine.block():
                energy = self({_SITE: shift.to(self.start)})
        except InvalidValueError:
            energy = shift.sum() * 0 + math.inf
        pyro.factor("density", -energy)

    def kernel(self, make_kernel: Callable[..., MCMCKernel]) -> Any:
        kernel: Any = make_kernel(self.model)
        if isinstance(kernel, HMC):  # which can take the potential itself, and skip Pyro's tracing
            objective = Objective(self._log_density, [], Progress(False, "", None))
            self.scale = equilibrate(objective, self.start) if len(self.start) else self.scale
            kernel.model, kernel.potential_fn = None, self
        kernel.initial_params = {_SITE: torch.zeros_like(self.start)}
        return kernel
