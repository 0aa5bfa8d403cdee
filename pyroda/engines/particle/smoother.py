"""The particle smoother: filter forwards, then draw paths backwards.

Going back, each path may swap its parent for another particle, by Metropolis steps that start
from the true parent. That costs the same for each path however many particles there are, and
unlike rejection sampling needs no bound on the density (Bunch and Godsill 2013).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from pyroda.engines.particle.filter import ParticleFilter
from pyroda.engines.runtime.method import Detail
from pyroda.engines.runtime.reports import Report, members_of
from pyroda.engines.runtime.run import Pass
from pyroda.model import traits
from pyroda.model.state_space import StateSpace
from pyroda.ops import weights as weighted
from pyroda.ops.resampling import multinomial
from pyroda.options import check_count
from pyroda.randomness import NoiseStream
from pyroda.results.posterior import Findings
from pyroda.results.tracks import SampleTrack


class ParticleSmoother(ParticleFilter):
    """Joint paths by backward simulation, in time linear in the number of particles.

    Each state must be drawn with a density given the one before. The options are those of
    ``ParticleFilter``, apart from ``regularization``. Every step's particles are kept.

    Args:
        backward_moves: How many other parents each path tries at each step. Zero only traces the
            ancestors, which needs no density but leaves few distinct early states.
    """

    _requirements = (*ParticleFilter._requirements, traits.dense_dynamics, traits.swappable_parents)
    _keeps_parents = True

    def __init__(self, num_particles: int, *, backward_moves: int = 4, **options: Any) -> None:
        self.backward_moves = check_count("backward_moves", backward_moves, 0)
        super().__init__(num_particles, **options)
        if self.regularization or self.history is False:
            raise ValueError("ParticleSmoother cannot honour regularization or history=False.")

    def _own_obstacle(self, space: StateSpace) -> str | None:
        if forward := ParticleFilter(1, proposal=self.proposal)._own_obstacle(space):
            return forward
        backward = self._obstacle(space) if self.backward_moves else None
        return backward and f"{backward}. With backward_moves=0 it can, by tracing ancestors"

    def _detail(self, space: StateSpace) -> Detail:
        return "history"

    def _smooth(self, space: StateSpace, done: Pass, filtered: Findings) -> Findings:
        def paths(count: int, seed: int) -> Tensor:
            return self._backward(space, done.report, count, seed).movedim(2, 0)

        members = self._backward(space, done.report, self.num_particles, done.seed + 2)
        states = SampleTrack(*weighted.moments(members), lambda: (members, None))
        return replace(filtered, states=states, paths=paths)

    @torch.no_grad()
    def _backward(self, space: StateSpace, report: Report, count: int, seed: int) -> Tensor:
        """Paths ``(S, B, count, n)``."""
        assert report.estimates is not None
        members, weights = members_of(report), cast(Tensor, report.estimates.filtered.weights)
        noise, moves = NoiseStream(seed, torch.float64, space.device), self.backward_moves

        def uniforms(size: int) -> Tensor:
            return torch.special.ndtr(noise.normal((space.num_series, size)))

        chosen = multinomial(weights[-1], uniforms(count))
        paths = members.new_empty(space.num_steps, space.num_series, count, members.shape[-1])
        for number in reversed(range(space.num_steps)):
            paths[number] = _pick(members[number], chosen)
            chosen = report.kept[number].gather(-1, chosen)
            if not (number and moves):
                continue
            others = multinomial(weights[number - 1], uniforms(moves * count))
            candidates = torch.cat([chosen, others], -1)
            step = space.step_at(number)
            states, fits = step.each(
                step.adopted,
                _pick(members[number - 1], candidates),
                paths[number].repeat(1, moves + 1, 1),
            )
            best = torch.arange(count, device=space.device).expand_as(chosen)
            for move in range(1, moves + 1):
                other = best % count + move * count
                gain = fits.gather(-1, other) - fits.gather(-1, best)
                best = torch.where(uniforms(count).log() < gain, other, best)
            paths[number], chosen = _pick(states, best), candidates.gather(-1, best)
        return paths


def _pick(members: Tensor, places: Tensor) -> Tensor:
    return members.gather(-2, places.unsqueeze(-1).expand(-1, -1, members.shape[-1]))
