"""Metropolis-Hastings over a batch of chains, and the Pyro kernel around a single one."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from pyroda.engines.objective.charts import Form
from pyroda.engines.objective.target import ModelTarget, Target, Values
from pyroda.errors import ModelError
from pyroda.precision import default_dtype, precision_of_arguments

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


class Chains:
    """A batch of chains. Each keeps its density, so a noisy one is never estimated twice.

    Attributes:
        values: What the target records, at each chain's current point.
        rejected: How many proposals landed where the model is invalid or overflows.
    """

    def __init__(self, target: Target, proposal: Proposal, points: Tensor, warmup_steps: int):
        self.target, self.proposal, self.warmup_steps = target, proposal, warmup_steps
        self.points, self.iteration = points, 0
        with torch.no_grad():
            self.log_density, self.values = target.evaluate(points)
        self._accepted = torch.zeros_like(self.log_density)
        self.rejected = torch.zeros_like(self.log_density, dtype=torch.long)
        for _ in range(_FIRST_DRAWS):  # a random target may fail where it did not before
            if self.log_density.isfinite().all():
                return
            self._move()
        raise target.failure()

    @property
    def acceptance(self) -> Tensor:
        """The share ``(C,)`` of proposals accepted since the warm-up, or so far within it."""
        done = self.iteration - self.warmup_steps
        return self._accepted / (done if done > 0 else max(self.iteration, 1))

    def step(self) -> None:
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
        self.points = _choose(accepted, proposed, self.points)
        self.log_density = torch.where(accepted, log_density, self.log_density)
        self.values = self.values | {
            name: _choose(accepted, value, self.values.get(name, value))
            for name, value in values.items()
        }
        return accepted, log_ratio


def _choose(accepted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(accepted.to(new.device).reshape(-1, *[1] * (new.dim() - 1)), new, old)


class Metropolis(MCMCKernel):
    """A kernel for ``pyro.infer.MCMC``. ``MCMCSmoother`` takes its proposal for a whole batch.

    Samples and ``initial_params`` are the sites' own values, so ``transforms`` is empty.
    """

    _form: Form
    _chain: Chains | None

    def __init__(self, model: Callable[..., Any]) -> None:
        if not callable(model):
            raise ValueError(
                f"{type(self).__name__} takes the model first. To set options for MCMCSmoother, "
                f"use functools.partial({type(self).__name__}, ...)."
            )
        self.model = model
        self.transforms: dict[str, Any] = {}
        self.cleanup()

    def _proposal(self, target: Target, count: int, warmup_steps: int) -> Proposal:
        raise NotImplementedError

    def _chains(self, target: Target, points: Tensor, warmup_steps: int) -> Chains:
        return Chains(
            target, self._proposal(target, len(points), warmup_steps), points, warmup_steps
        )

    @property
    def initial_params(self) -> Any:
        return self._initial_params

    @initial_params.setter
    def initial_params(self, params: Values | None) -> None:
        self._initial_params = params

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        precision = precision_of_arguments(args, kwargs)

        def call() -> None:
            with default_dtype(precision):
                self.model(*args, **kwargs)

        target = ModelTarget(call, self._form)
        if subsampled := target.parameters.subsampled:
            raise ModelError(
                f"The plate '{subsampled[0]}' subsamples, and MCMC needs all the data."
            )
        if self._form == "prior" and self._initial_params:
            raise ValueError(
                "IndependenceSampler forgets its start, so it takes no initial_params."
            )
        self._names = target.parameters.names
        self._chain = self._chains(target, target.start(1, self._initial_params), warmup_steps)
        self._initial_params = self._current()

    def sample(self, params: Values) -> Values:
        assert self._chain is not None, "setup comes first"
        self._chain.step()
        return self._current()

    def _current(self) -> Values:
        assert self._chain is not None
        return {name: self._chain.values[name][0] for name in self._names}

    def logging(self) -> OrderedDict[str, str]:
        rate = 0.0 if self._chain is None else float(self._chain.acceptance)
        return OrderedDict({"acc. rate": f"{rate:.3f}"})

    def diagnostics(self) -> dict[str, Any]:
        if self._chain is None:
            return {}
        tuned = {name: float(value) for name, value in self._chain.proposal.settings().items()}
        rate, rejected = float(self._chain.acceptance), int(self._chain.rejected)
        return {"acceptance rate": rate, "rejected": rejected, **tuned}

    def cleanup(self) -> None:
        """Forget the run, so that the next chain starts afresh."""
        self._chain = None
        self._initial_params = None
