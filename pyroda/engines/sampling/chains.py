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

from pyroda.engines.objective.loss import Objective
from pyroda.engines.objective.target import Target, Values
from pyroda.engines.runtime.progress import Progress
from pyroda.engines.sampling.metropolis import Metropolis
from pyroda.errors import InvalidValueError
from pyroda.ops.minimize import equilibrate

_SITE = "point"
_BATCH_NUMBERS = 2**18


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
    diagnostics: dict[str, Any] = field(default_factory=dict)
    done: tuple[int, int] = (0, 0)

    def draws(
        self, kernel: MCMCKernel, given: Callable[[], Mapping[str, Tensor]]
    ) -> Iterator[tuple[slice, int, Values]]:
        """Yields some chains, the number of their draw, and its values ``(chains, ...)``.

        ``given`` supplies any initial values, for one chain at a time.
        """
        if isinstance(kernel, Metropolis):
            return self._batched(kernel)
        return self._in_turn(given)

    def _kept(self) -> Iterator[int | None]:
        """For each iteration, the number of its draw if it is kept."""
        for iteration in range(-self.warmup_steps, self.num_samples * self.thin):
            kept = iteration >= 0 and (iteration + 1) % self.thin == 0
            yield iteration // self.thin if kept else None

    def _batched(self, kernel: Metropolis) -> Iterator[tuple[slice, int, Values]]:
        starts = self.target.start(self.num_chains, effort=self.warmup_steps // 4)
        chains = kernel._chains(self.target, starts, self.warmup_steps)
        for draw in self._kept():
            chains.step()
            self.bar.advance(self.num_chains)
            if draw is not None:
                yield slice(None), draw, chains.values
                self.done = self.num_chains, draw + 1
        self.diagnostics |= {
            "acceptance": chains.acceptance,
            "divergences": torch.zeros_like(chains.rejected),
            "rejected": int(chains.rejected.sum()),
            **chains.proposal.settings(),
        }

    def _in_turn(
        self, given: Callable[[], Mapping[str, Tensor]]
    ) -> Iterator[tuple[slice, int, Values]]:
        reports, rejected, target = [], 0, self.target
        size = max(1, min(100, _BATCH_NUMBERS // max(target.size, 1)))
        for chain in range(self.num_chains):
            with torch.no_grad():
                potential = _Potential(target, target.start(1, given(), 2 * self.warmup_steps)[0])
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
        for row in range(len(points)):
            own = {name: value[row : row + 1] for name, value in values.items()}
            yield slice(chain, chain + 1), first + row, own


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
