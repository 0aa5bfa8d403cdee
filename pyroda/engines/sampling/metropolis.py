"""Metropolis-Hastings over a batch of chains."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyroda.engines.objective.fused import Values
from pyroda.engines.objective.target import Target
from pyroda.engines.sampling.kernel import Chains, Kernel

_FIRST_DRAWS = 200


class Proposal:
    """Moves vectors ``(C, size)``, reversibly with respect to the target's reference measure."""

    def propose(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def correction(self, points: Tensor, proposed: Tensor) -> Tensor | float:
        """What to add to the log acceptance ratio, if the move is not reversible after all."""
        return 0.0

    def adapt(self, iteration: int, points: Tensor, probabilities: Tensor) -> None:
        """Learn from a warm-up step, given each chain's acceptance probability ``(C,)``."""

    def settings(self) -> dict[str, Tensor]:
        """What was tuned, by chain."""
        return {}


class StepSize:
    """A log step size for each chain, tuned towards an acceptance rate by stochastic descent."""

    def __init__(self, start: Tensor, goal: float, most: float = math.inf) -> None:
        self.value, self.goal = start.log(), goal
        self.bounds = (-math.inf, math.log(most))
        self._count, self._average = 0, self.value

    def adapt(self, probabilities: Tensor) -> None:
        self._count += 1
        gain = 3 * (self._count + 5) ** -0.5
        self.value = (self.value + gain * (probabilities - self.goal)).clamp(*self.bounds)
        self._average = self._average.lerp(self.value, min(1.0, 4 / self._count))

    def settle(self) -> None:
        """Take the recent average, which is less noisy than the last value."""
        self.value = self._average


class _MetropolisChains(Chains):
    """Each chain keeps its density, so a noisy one is never estimated twice."""

    def __init__(self, target: Target, proposal: Proposal, points: Tensor, warmup_steps: int):
        self.target, self.proposal, self.warmup_steps = target, proposal, warmup_steps
        self.points, self.iteration = points, 0
        with torch.no_grad():
            self.log_density, self.values = target.evaluate(points)
        self._accepted = torch.zeros_like(self.log_density)
        self.rejected = self.divergences = torch.zeros_like(self.log_density, dtype=torch.long)
        for _ in range(_FIRST_DRAWS):  # a random target may fail where it did not before
            if self.log_density.isfinite().all():
                return
            self._move()
        raise target.failure()

    @property
    def acceptance(self) -> Tensor:
        done = self.iteration - self.warmup_steps
        return self._accepted / (done if done > 0 else max(self.iteration, 1))

    def settings(self) -> dict[str, Tensor]:
        return self.proposal.settings()

    def current(self) -> Values:
        return self.values

    def advance(self, most: int, kept: Callable[[int], range]) -> tuple[int, Values]:
        self._step()
        return 1, {k: v[:, None] for k, v in self.values.items()} if kept(1) else {}

    def _step(self) -> None:
        if self.iteration == self.warmup_steps:
            self._accepted = torch.zeros_like(self._accepted)
        accepted, log_ratio = self._move()
        self._accepted = self._accepted + accepted
        if self.iteration < self.warmup_steps:
            self.proposal.adapt(self.iteration, self.points, log_ratio.clamp(max=0).exp())
        self.iteration += 1

    @torch.no_grad()
    def _move(self) -> tuple[Tensor, Tensor]:
        proposed = self.proposal.propose(self.points)
        log_density, values = self.target.evaluate(proposed)
        invalid = log_density == -math.inf
        log_ratio = log_density - self.log_density + self.proposal.correction(self.points, proposed)
        log_ratio = torch.where(invalid, log_density, log_ratio)
        accepted = torch.rand_like(log_ratio).log() < log_ratio
        self.rejected = self.rejected + invalid
        if len(accepted) == 1 and accepted.is_cpu:  # a branch is cheaper than selecting
            if accepted:
                self.points, self.log_density, self.values = proposed, log_density, values
            return accepted, log_ratio
        self.points = _choose(accepted, proposed, self.points)
        self.log_density = torch.where(accepted, log_density, self.log_density)
        self.values = self.values | {
            name: _choose(accepted, value, self.values.get(name, value))
            for name, value in values.items()
        }
        return accepted, log_ratio


def _choose(accepted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(accepted.to(new.device).reshape(-1, *[1] * (new.dim() - 1)), new, old)


class Metropolis(Kernel):
    """A kernel that supplies a ``Proposal``."""

    def _proposal(self, target: Target, count: int, warmup_steps: int) -> Proposal:
        raise NotImplementedError

    def _chains(self, target: Target, points: Tensor, warmup_steps: int) -> Chains:
        proposal = self._proposal(target, len(points), warmup_steps)
        return _MetropolisChains(target, proposal, points, warmup_steps)
