"""The particle filter.

Particles move by the model's dynamics and are weighted by the density of the readings. When
few of them carry most of the weight, they are resampled. The product of the average weights is
an unbiased estimate of the marginal likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyroda.devices import any_true
from pyroda.engines import proposals
from pyroda.engines.beliefs import Cloud
from pyroda.engines.driver import Shapes, Tensors, no_rows
from pyroda.engines.outcome import Outcome
from pyroda.engines.recursive import RecursiveFilter
from pyroda.errors import warn
from pyroda.model import traits
from pyroda.model.program import Program
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.ops import weights as weighted
from pyroda.ops.linalg import semidefinite_root
from pyroda.ops.resampling import SCHEMES
from pyroda.ops.weights import only_gradient
from pyroda.options import check_choice, check_count, check_number
from pyroda.randomness import check_seed

_COLLAPSED_SIZE, _ENOUGH_TO_TELL = 1.5, 50
_MANY_RESAMPLINGS = 5


class ParticleFilter(RecursiveFilter):
    """A filter for any dynamics and any observation density.

    Args:
        num_particles: How many particles to use.
        proposal: "bootstrap" draws from the dynamics. "optimal" draws given the readings too,
            which must be Gaussian and linear in the process noise. A function ``guide(state,
            row)`` draws the step's latent sites with ``pyro.sample``.
        resampling: "systematic", "stratified", "residual" or "multinomial". None never resamples,
            which is plain sequential importance sampling.
        ess_threshold: Resample when the effective sample size falls below this share of the
            particles.
        regularization: Jitters the copies that resampling makes, for dynamics with little or no
            noise, by this multiple of Scott's kernel bandwidth.

    ``seed`` and the options after it are those of ``EnKF``.
    """

    _requirements: tuple[traits.Check, ...] = (traits.noisy_readings,)
    _ways_to_learn = (
        'estimate it with pyroda.MAP(method="svi", marginalize=filter), sample it with '
        "pyroda.MCMCSmoother(RandomWalk, marginalize=filter), or give filter(model) to Pyro's SVI"
    )
    _failure_advice = (
        "all particle weights are zero, or the particles overflowed. The reading may be "
        "impossible under the model; check it, widen the observation noise, or use more particles"
    )
    _remedies = ", or try more particles, another proposal or regularization"
    _first_order_only = True  # a score term is right to first order
    _guide: proposals.Guide | None = None

    def __init__(
        self,
        num_particles: int,
        *,
        proposal: str | Callable[[Any, Any], Any] = "bootstrap",
        resampling: str | None = "systematic",
        ess_threshold: float = 0.5,
        regularization: float = 0.0,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        self.num_particles = check_count("num_particles", num_particles)
        if not callable(proposal):
            check_choice("proposal", proposal, ["bootstrap", "optimal"])
        self.proposal = proposal
        self.resampling = (
            None if resampling is None else check_choice("resampling", resampling, SCHEMES)
        )
        self.ess_threshold = check_number("ess_threshold", ess_threshold, 0, 1)
        self.regularization = check_number("regularization", regularization)
        self._resamples = bool(self.resampling and self.ess_threshold)
        if self.regularization and not self._resamples:
            raise ValueError("regularization acts on resampled particles, so it needs resampling.")
        super().__init__(**options)
        self.seed = check_seed(seed)

    def _own_obstacle(self, space: StateSpace) -> str | None:
        if self.regularization and (obstacle := traits.continuous_states(space)):
            return f"regularization needs a continuous state, but {obstacle}"
        if self.proposal == "optimal":  # which can also honour readings that have no noise
            obstacle = traits.gaussian_readings(space) or traits.linear_in_noise(space)
            return obstacle and f'proposal="optimal" has no closed form, because {obstacle}'
        guided = traits.dense_dynamics(space) if callable(self.proposal) else None
        return guided or self._obstacle(space)

    def _adapt(self, space: StateSpace) -> None:
        self._learning, self._first = space.requires_grad, space.segments[0].program
        self._noisy = traits.noisy_readings(space) is None
        if callable(self.proposal):
            self._guide = proposals.Guide(self.proposal, space)
            self._has_gaps = any_true(~space.present[1:])
            self._guide_key = (self._guide.program, self._guide.segment.varying)
            self._learning |= self._guide.requires_grad

    def _start(self, space: StateSpace) -> Tensors:
        shape = (space.num_series, self.num_particles)
        return {
            "members": space.readings.new_zeros(()).expand(*shape, space.states.size),
            "log_weights": space.readings.new_full(shape, -math.log(self.num_particles)),
        }

    def _noise_shapes(self, space: StateSpace, program: Program) -> Shapes:
        lead = (space.num_series, self.num_particles)
        uniforms = 1 if self.resampling in ("systematic", None) else self.num_particles
        shapes: Shapes = {
            "process": (*lead, program.own_noise_size),
            "resampling": (lead[0], uniforms),
        }
        if self.regularization and program.carried_size:
            shapes["jitter"] = (*lead, program.carried_size)
        if self.proposal == "optimal" and program.observed:
            shapes["perturbation"] = (*lead, space.sensors.size)
        if self._guide is not None and program is not self._first and self._guide.serves(program):
            shapes["guide"] = (*lead, self._guide.program.own_noise_size)
        return shapes

    def _constants(self, space: StateSpace) -> Tensors:
        return {} if self._guide is None else self._guide.constants()

    def _rows(self, space: StateSpace) -> Callable[[slice], Tensors]:
        return no_rows if self._guide is None else self._guide.rows

    def _advance(self, carry: Tensors, step: Step, given: Tensors) -> Outcome:
        parents, log_weights = self._resample(carry, given)
        members, fit, forecast = self._move(step, parents, given)
        lost = (log_weights > -math.inf) & ~(members.isfinite().all(-1) & (fit < math.inf))
        new_log_weights, log_likelihood = weighted.normalize(
            torch.where(lost, -math.inf, log_weights + fit)
        )
        weights = new_log_weights.exp()
        before = torch.where(forecast.isfinite().all(-1), log_weights.exp(), 0.0)
        before = before / before.sum(-1, keepdim=True)

        def reading_moments() -> tuple[Tensor, Tensor]:
            means, variances = step.each(step.reading_moments, forecast)
            mean, spread = weighted.moments(means, before)
            return mean, spread + weighted.moments(variances, before)[0]

        return Outcome(
            {"members": members, "log_weights": new_log_weights},
            log_likelihood,
            Cloud(forecast, before),
            Cloud(members, weights),
            reading_moments,
            {"ess": weighted.effective_size(weights.detach()), "discarded": lost.sum(-1)},
        )

    def _move(self, step: Step, parents: Tensor, given: Tensors) -> tuple[Tensor, Tensor, Tensor]:
        """The particles, the logs of their weights' factors, and a draw from the dynamics."""

        def blind(state: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
            if not self._learning:
                state = step.transition(state, noise)
                return state, step.log_likelihood(state)
            state, score = step.scored_transition(state, noise)
            return state, step.log_likelihood(state) + only_gradient(score)

        noise = given["process"]
        if "perturbation" in given:
            noise_space = self._noisy and step.readings.shape[-1] > noise.shape[-1]
            move = partial(proposals.optimal, step, noise_space, self._learning)
            members, fit = step.each(move, parents, noise, given["perturbation"])
            unwanted = self._detail_wanted == "likelihood"
            return members, fit, members if unwanted else step.each(step.transition, parents, noise)
        forecast, blind_fit = step.each(blind, parents, noise)
        if self._guide is None or "guide" not in given:
            return forecast, blind_fit, forecast
        move = partial(self._guide.propose, step, given, self._learning)
        members, ratio = step.each(move, parents, noise, given["guide"])
        # A proposal outside the model's support has no weight, whatever its readings say.
        fit = torch.where(
            ratio == -math.inf, ratio, ratio + step.each(step.log_likelihood, members)
        )
        if self._has_gaps:  # the guide would steer towards a reading that is not there
            columns = [step.present[:, site.slot.columns] for site in step.program.observed]
            whole = torch.cat([step.present[:, :0], *columns], -1).all(-1, keepdim=True)
            members = torch.where(whole.unsqueeze(-1), members, forecast)
            fit = torch.where(whole, fit, blind_fit)
        return members, fit, forecast

    def _resample(self, carry: Tensors, given: Tensors) -> tuple[Tensor, Tensor]:
        """Resample the series that need it, without a branch that would stall a GPU."""
        members, log_weights = carry["members"], carry["log_weights"]
        if not (self.resampling and self._resamples):
            return members, log_weights
        weights, size = log_weights.detach().exp(), self.num_particles
        # Just under the threshold, so that equal weights are left alone whatever the round-off.
        limit = self.ess_threshold * size * (1 - 64 * torch.finfo(weights.dtype).eps)
        due = (weighted.effective_size(weights) < limit).unsqueeze(-1)
        uniforms = torch.special.ndtr(given["resampling"].double())
        places = torch.arange(size, device=members.device)
        ancestors = torch.where(due, SCHEMES[self.resampling](weights, uniforms), places)
        fresh: Any = -math.log(size)
        if log_weights.requires_grad:
            # The chance of being picked depends on the parameters; the score must know that.
            fresh = fresh + only_gradient(log_weights.gather(-1, ancestors))
        picked = members.gather(-2, ancestors.unsqueeze(-1).expand_as(members))
        if "jitter" in given:
            picked = picked + self._jitter(members, weights, ancestors, given["jitter"])
        return picked, torch.where(due, fresh, log_weights)

    def _jitter(self, members: Tensor, weights: Tensor, ancestors: Tensor, white: Tensor) -> Tensor:
        """Kernel noise for each particle that has a sibling."""
        width = white.shape[-1]
        covariance = weighted.covariance(members[..., :width].double(), weights.double())
        bandwidth = self.regularization * self.num_particles ** (-1 / (width + 4))
        offspring = torch.zeros_like(ancestors).scatter_add(
            -1, ancestors, torch.ones_like(ancestors)
        )
        copied = (offspring.gather(-1, ancestors) > 1).unsqueeze(-1)
        jitter = bandwidth * white @ semidefinite_root(covariance).mT.to(white)
        return torch.nn.functional.pad(jitter * copied, (0, members.shape[-1] - width))

    def _review(self, space: StateSpace, record: Tensors) -> None:
        super()._review(space, record)
        discarded = record["diagnostic discarded"].sum(-1)
        if discarded.any():
            warn(
                f"{int(discarded.sum())} particles got NaN states or weights and were given zero "
                f"weight, first at {space.where(int((discarded > 0).int().argmax()))}. The model "
                "is undefined or overflows for some states."
            )
        if "mean" in record:  # an optimiser or a sampler visits poor parameters all the time
            self._review_diversity(space, record["diagnostic ess"])

    def _review_diversity(self, space: StateSpace, ess: Tensor) -> None:
        collapsed = (ess < _COLLAPSED_SIZE).any(-1)
        resamplings = int((ess < self.ess_threshold * self.num_particles).sum(0).max())
        if self.num_particles >= _ENOUGH_TO_TELL and collapsed.any():
            warn(
                f"One particle holds nearly all the weight at {int(collapsed.sum())} steps, first "
                f"at {space.where(int(collapsed.int().argmax()))}, so the results there are poor. "
                'Use more particles, proposal="optimal", resampling, or an ensemble filter.'
            )
        elif self._resamples and not self.regularization and resamplings >= _MANY_RESAMPLINGS:
            if not traits.has_process_noise(space) and traits.continuous_states(space) is None:
                warn(
                    f"The dynamics have no noise, so {resamplings} resamplings have left many "
                    "particles identical. Use regularization=1.0, or an ensemble filter."
                )
