"""The particle filter.

Particles move by the model's dynamics and are weighted by the density of the readings. When
few of them carry most of the weight, they are resampled. The product of the average weights is
an unbiased estimate of the marginal likelihood.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from pyroda.engines.beliefs import Cloud
from pyroda.engines.driver import Tensors
from pyroda.engines.recursive import Outcome, RecursiveFilter
from pyroda.errors import warn
from pyroda.model import traits
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.ops import weights as weighted
from pyroda.ops.resampling import SCHEMES
from pyroda.options import check_choice, check_count, check_number


class ParticleFilter(RecursiveFilter):
    """A filter for any dynamics and any observation density.

    Args:
        num_particles: How many particles to use.
        proposal: "bootstrap" draws from the dynamics.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: Resample when the effective sample size falls below this share of the
            particles. 0 never resamples.
        seed, history, compile, progress: As for ``EnKF``.
    """

    _requirements = (traits.noisy_readings,)
    _failure_advice = (
        "all particle weights are zero, or the particles overflowed. The reading may be "
        "impossible under the model; check it, widen the observation noise, or use more particles"
    )

    def __init__(
        self,
        num_particles: int,
        *,
        proposal: Any = "bootstrap",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        **options: Any,
    ) -> None:
        self.num_particles = check_count("num_particles", num_particles)
        self.proposal = check_choice("proposal", proposal, ["bootstrap"])
        self.resampling = check_choice("resampling", resampling, SCHEMES)
        self.ess_threshold = check_number("ess_threshold", ess_threshold, 0, 1)
        super().__init__(**options)

    def _start(self, space: StateSpace) -> Tensors:
        shape = (space.num_series, self.num_particles)
        return {
            "members": space.readings.new_zeros(()).expand(*shape, space.states.size),
            "log_weights": space.readings.new_full(shape, -math.log(self.num_particles)),
        }

    def _noise_shapes(self, space: StateSpace) -> dict[str, tuple[int, ...]]:
        uniforms = 1 if self.resampling == "systematic" else self.num_particles
        return {
            "process": (space.num_series, self.num_particles, space.noise_size),
            "resampling": (space.num_series, uniforms),
        }

    def _advance(self, carry: Tensors, step: Step, given: Tensors) -> Outcome:
        parents, log_weights = self._resample(carry, given["resampling"])
        learning = torch.is_grad_enabled() and any(t.requires_grad for t in step.fixed.values())

        def move(state: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
            if not learning:
                state = step.transition(state, noise)
                return state, step.log_likelihood(state)
            state, score = step.scored_transition(state, noise)
            return state, step.log_likelihood(state) + _only_gradient(score)

        members, fit = step.each(move, parents, given["process"])
        finite = members.isfinite().all(-1)
        lost = (log_weights > -math.inf) & ~(finite & (fit < math.inf))
        new_log_weights, log_likelihood = weighted.normalize(
            torch.where(lost, -math.inf, log_weights + fit)
        )
        weights = new_log_weights.exp()
        before = torch.where(finite, log_weights.exp(), 0.0)
        before = before / before.sum(-1, keepdim=True)

        def reading_moments() -> tuple[Tensor, Tensor]:
            means, variances = step.each(step.reading_moments, members)
            mean, spread = weighted.moments(means, before)
            return mean, spread + weighted.moments(variances, before)[0]

        return Outcome(
            {"members": members, "log_weights": new_log_weights},
            log_likelihood,
            Cloud(members, before),
            Cloud(members, weights),
            reading_moments,
            {"ess": weighted.effective_size(weights.detach()), "discarded": lost.sum(-1)},
        )

    def _resample(self, carry: Tensors, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Resample the series that need it, without a branch that would stall a GPU."""
        members, log_weights = carry["members"], carry["log_weights"]
        if self.ess_threshold == 0:
            return members, log_weights
        weights, size = log_weights.detach().exp(), self.num_particles
        # Just under the threshold, so that equal weights are left alone whatever the round-off.
        limit = self.ess_threshold * size * (1 - 64 * torch.finfo(weights.dtype).eps)
        due = (weighted.effective_size(weights) < limit).unsqueeze(-1)
        ancestors = SCHEMES[self.resampling](weights, torch.special.ndtr(noise.double()))
        ancestors = torch.where(due, ancestors, torch.arange(size, device=members.device))
        fresh: Any = -math.log(size)
        if log_weights.requires_grad:
            # The chance of being picked depends on the parameters; the score must know that.
            fresh = fresh + _only_gradient(log_weights.gather(-1, ancestors))
        members = members.gather(-2, ancestors.unsqueeze(-1).expand_as(members))
        return members, torch.where(due, fresh, log_weights)

    def _review(self, space: StateSpace, record: Tensors) -> None:
        discarded = record["diagnostic discarded"].sum(-1)
        if discarded.any():
            warn(
                f"{int(discarded.sum())} particles got NaN states or weights and were given zero "
                f"weight, first at {space.where(int((discarded > 0).int().argmax()))}. The model "
                "is undefined or overflows for some states."
            )


def _only_gradient(value: Tensor) -> Tensor:
    """Zero, with the gradient of ``value``."""
    return torch.where(value.isfinite(), value - value.detach(), 0.0)
