"""One rank's part in each step of an ensemble filter: forecast by member, analyse by region."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from pyroda.distributed.partition import Partition, regions, shares
from pyroda.distributed.readings import Halos, condense
from pyroda.engines.driver import Tensors
from pyroda.engines.ensemble import Analysis, _EnsembleFilter, _forecast
from pyroda.engines.etkf import LETKF
from pyroda.engines.outcome import Outcome
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.ops import ensemble
from pyroda.ops import weights as weighted
from pyroda.randomness import NoiseStream


class _Region(NamedTuple):
    """A belief of which this rank holds the columns ``(B, N, n_r)``."""

    members: Tensor
    partition: Partition

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self.partition.whole(torch.stack(weighted.moments(self.members)))
        return mean, variance


class Cycle:
    """The steps of one run, which every rank must take in order and once each."""

    def __init__(self, engine: _EnsembleFilter, space: StateSpace, seed: int) -> None:
        self.engine = engine = copy.copy(engine)
        engine._adapt(space)
        # Constraining parameters needs whole members, so it cannot be left to ``_finish``.
        self.lifted, engine._lifted = engine._lifted, False
        self.space, self.placement, self.number = space, engine._placement, 0
        self.noise = NoiseStream(seed, space.dtype, space.device)
        self.members = shares(engine.num_members)[dist.get_rank()]
        # Otherwise the readings are few, or every rank has a matrix over all of them anyway.
        self.condensed = engine._ensemble_space and engine._independent
        if self.placement is None:
            columns = [torch.arange(own.start, own.stop) for own in shares(space.states.size)]
        else:
            found = regions(self.placement.states, dist.get_world_size())
            columns = [torch.from_numpy(own) for own in found]
            self.points = self.placement.states[found[dist.get_rank()]]
            shared = torch.isin(columns[dist.get_rank()], self.placement.shared)
            self.shared = shared.nonzero()[:, 0].to(space.device)
        self.states = Partition(engine.num_members, [own.to(space.device) for own in columns])
        self.constants = {}
        if engine.additive_inflation is not None:
            bare = copy.copy(engine)
            bare._placement = None  # or it would make the tables of every region
            scale = self._padded(bare._constants(space)["additive scale"])
            self.constants["additive scale"] = scale[self.states.own]

    def advance(self, members: Tensor, step: Step) -> Outcome:
        """From this rank's members ``(B, N_r, n)``, the outcome of the next step."""
        if not self.number or (self.placement is not None and len(self.placement.sensors) > 1):
            self._find_halos()
        self.number += 1
        halos, given = self.halos, self._draw(step)
        prior, forecasts = _forecast(step, members, given.pop("process"))
        prior = self.states.to_regions(prior)
        forecasts = halos.held.to_regions(forecasts)
        analysis = Analysis(prior, prior.new_zeros(step.num_series))
        if step.program.observed:
            analysis = self._analyse(prior, forecasts, step, given)
            self.engine._finish(analysis, prior, step, given | self.constants)
        members = self.states.to_members(analysis.members)
        if self.lifted and step.program.observed:
            members = step.each(step.constrain, members)
            analysis.members = self.states.to_regions(members)

        def reading_moments() -> tuple[Tensor, Tensor]:
            mean, variance = _Region(forecasts[..., halos.places], halos.owned).moments()
            return mean, variance + step.noise_scale().square()

        predicted, filtered = _Region(prior, self.states), _Region(analysis.members, self.states)
        beliefs: tuple[Any, Any] = predicted, filtered
        return Outcome({"members": members}, analysis.log_likelihood, *beliefs, reading_moments)

    def _find_halos(self) -> None:
        """Work out which readings this rank needs at this step, and tell the others."""
        space, size = self.space, self.space.sensors.size
        halo = torch.arange(0 if self.condensed else size)
        if self.placement is not None:
            index, taper = self.placement.near(self.points, self.placement.sensors[self.number])
            if self.condensed:
                needed = torch.zeros(size, dtype=torch.bool).index_put_(
                    (index,), torch.tensor(True)
                )
                halo, index = needed.nonzero()[:, 0], (needed.cumsum(0) - 1).to(index)[index]
            self.tables = index.to(space.device), taper.to(space.device)
        self.halos = Halos(self.engine.num_members, size, halo.to(space.device))

    def _draw(self, step: Step) -> Tensors:
        """This rank's part of the very noise that one process would draw."""
        shapes = self.engine._noise_shapes(self.space, step.program)
        part, start, given = self.noise.step(sum(map(math.prod, shapes.values()))), 0, {}
        for name, (series, count, width) in shapes.items():
            own = range(count) if name == "rotation" else self.members
            firsts = [start + (number * count + own.start) * width for number in range(series)]
            rows = torch.stack([part(first, first + len(own) * width) for first in firsts])
            given[name] = rows.reshape(series, len(own), width)
            start += series * count * width
        if "additive" in given:
            given["additive"] = self.states.to_regions(self._padded(given["additive"]))
        if "perturbation" in given and step.program.observed:
            given["perturbation"] = self.halos.held.to_regions(given["perturbation"])
        return given

    def _analyse(self, prior: Tensor, forecasts: Tensor, step: Step, given: Tensors) -> Analysis:
        engine, held = self.engine, self.halos.held.own
        noise = step.noise_scale()[:, held] if engine._independent else step.noise_root()
        near = ensemble.innovation(forecasts, step.readings[:, held], step.present[:, held], noise)
        whole, offset = near, near.residual.new_zeros(())
        if self.condensed:
            whole, white, offset = condense(near, self.halos.places, given.get("perturbation"))
            given = given if white is None else given | {"perturbation": white}
        if isinstance(engine, LETKF) and self.placement is not None:
            members = (
                engine._transform_locally(prior, near, *self.tables) if prior.numel() else prior
            )
            gain = ensemble.Gain(whole, engine._ensemble_space)
            if len(self.shared):
                increments = gain.symmetric().increments(prior[..., self.shared])
                members = members.index_add(-1, self.shared, increments)
            return Analysis(members, gain.log_likelihood + offset)
        analysis = engine._inflate_and_analyse(prior, whole, given)
        return Analysis(analysis.members, analysis.log_likelihood + offset)

    def _padded(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (0, self.space.states.size - values.shape[-1]))
