"""Proposals that look at the observations before they move a particle.

Each takes one particle ``(B, n)``, and gives the moved one and the log of its weight's factor.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import pyro
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from pyroda.engines.runtime.driver import Tensors
from pyroda.errors import ModelError, warn
from pyroda.frontend.scan import scan
from pyroda.frontend.translate import record, state_space
from pyroda.layout import join
from pyroda.model.laws import support_of
from pyroda.model.program import Program, is_hidden
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.model.structure import Site
from pyroda.ops import ensemble
from pyroda.ops.linalg import jacobian
from pyroda.ops.weights import only_gradient
from pyroda.trees import flatten, refill

_GIVEN = " (given)"


def optimal(
    step: Step,
    noise_space: bool,
    learning: bool,
    state: Tensor,
    noise: Tensor,
    perturbation: Tensor,
) -> tuple[Tensor, Tensor]:
    """Draw the process noise given the observations, in which it must enter linearly."""
    expected, slopes = jacobian(
        lambda own: step.predict(step.transition(state, own)), step.no_noise()
    )
    # The slopes play the part of an ensemble's anomalies, and the noise that of its weights.
    innovation = ensemble.Innovation(
        torch.where(step.present.unsqueeze(-2), slopes.mT, 0.0).double(),
        torch.where(step.present, step.observations - expected, 0.0).double(),
        ensemble.present_noise(step.noise().double(), step.present),
        step.present,
    )
    gain = ensemble.Gain(innovation, noise_space)
    simulated = noise.double().unsqueeze(-2) @ innovation.anomalies
    simulated = simulated + innovation.color(perturbation.double().unsqueeze(-2))
    shift = gain.update(innovation.residual.unsqueeze(-2) - simulated).weights().squeeze(-2)
    noise, fit = noise + shift.to(noise), gain.log_likelihood.to(noise)
    if not learning:
        return step.transition(state, noise), fit
    state, score = step.scored_transition(state, noise)
    return state, fit + only_gradient(score)


def guided(
    step: Step,
    program: Program,
    values: dict[int, Tensor],
    learning: bool,
    state: Tensor,
    noise: Tensor,
    own_noise: Tensor,
) -> tuple[Tensor, Tensor]:
    """Draw from a guide's ``program``, whose fixed entries have these ``values``."""
    slots, fixed = step.program.states.slots, [values[index] for index in program.fixed]
    own = Step(program, fixed, step.observations[:, :0], step.present[:, :0])
    parts = [
        (slot.start, state[:, slots[name].columns])
        for slot, _ in program.inputs
        if (name := slot.name.removesuffix(_GIVEN)) in slots
    ]
    drawn, smooth, rough = own.proposal(join(parts, program.states.size, state), own_noise)
    moved, log_prior = step.placed(state, drawn, noise)
    if learning:  # the sites that the guide leaves to the step may need their scores too
        scored = step.placed(state, drawn, noise, score=True)[1]
        log_prior = log_prior + only_gradient(scored - log_prior)
    # A draw without a gradient stays put when the guide changes, so its density is constant.
    return moved, log_prior - smooth - rough + only_gradient(rough)


class Guide:
    """A user's ``guide(state, row)``, recorded as a model of its own, beside the real one."""

    def __init__(self, guide: Callable[[Any, Any], Any], space: StateSpace) -> None:
        own = state_space(record(lambda: _as_model(guide, space)).recording(), dropped=None)
        if len(own.segments) != 2:
            raise ModelError("The guide must do the same at every step; use torch.where.")
        self.segment, self.program = own.segments[1], own.segments[1].program
        self.values = {i: self.segment.values[i].to(space.device) for i in self.program.fixed}
        self.requires_grad = own.requires_grad
        self.sites = {site.name: site for site in self.program.sites}
        modelled = {site.name: site for s in space.segments[1:] for site in s.program.latent}
        for name, site in self.sites.items():
            if site.observed or name not in modelled or modelled[name].law.shape != site.law.shape:
                shapes = {name: site.law.shape for name, site in modelled.items()}
                raise ModelError(
                    f"The guide's site '{name}' of shape {site.law.shape} is not a latent site "
                    f"of the step, whose latent sites are {shapes}."
                )
            if site.law.discrete != modelled[name].law.discrete:
                raise ModelError(
                    f"Site '{name}' is discrete in only one of the guide and the step."
                )
            if _bounds(site) - _bounds(modelled[name]):
                warn(
                    f"The guide's site '{name}' is {site.law.title}, which has a bound that the "
                    f"step's {modelled[name].law.title} lacks. The results are wrong if the "
                    "posterior reaches beyond it."
                )
        if not self.sites:
            raise ModelError(
                "The guide draws nothing. It must pyro.sample the step's latent sites."
            )

    def serves(self, program: Program) -> bool:
        return self.sites.keys() <= {site.name for site in program.latent}

    def constants(self) -> dict[int, Tensor]:
        return {i: v for i, v in self.values.items() if i not in self.segment.varying}

    def rows(self, steps: slice) -> dict[int, Tensor]:
        rows = slice(max(steps.start - 1, 0), max(steps.stop - 1, 1))  # step 0 is not guided
        return {i: v[rows] for i, v in self.values.items() if i in self.segment.varying}


def _bounds(site: Site) -> set[str]:
    """On which sides the support of a continuous site ends."""
    if site.law.gaussian or site.law.discrete:
        return set()
    support = support_of(site.law.build([torch.ones(()) for _ in site.arguments]))
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return {side for side in ("lower_bound", "upper_bound") if hasattr(support, side)}


def _as_model(guide: Callable[[Any, Any], Any], space: StateSpace) -> None:
    names, rows = _signature(space)
    slots = space.states.slots | {s.name: s for s, _ in space.segments[0].program.values}
    start = {
        name + _GIVEN: slots[name].unpack(
            space.observations.new_full((space.num_series, slots[name].size), 0.5)
        )
        for name in flatten(names).values()
    }

    def step(state: Tensors, row: Any) -> Tensors:
        guide(refill(names, iter(state.values())), row)
        return state

    with ExitStack() as plates:
        around = {plate.dim for plate in get_plates()}  # those around the engine are still open
        for plate in space.recording.plates:
            if plate.dim not in around:
                plates.enter_context(pyro.plate(f"{plate.name} (guide)", plate.size, dim=plate.dim))
        scan(step, lambda: start, rows, length=space.num_steps - 1)


def _signature(space: StateSpace) -> tuple[Any, Any]:
    """The state by site name and the rows, as the guide gets them: gaps are zero."""
    if space.recording.signature is not None:
        names, inputs = space.recording.signature
        return names, inputs.row(
            [torch.where(t == t, t, torch.zeros_like(t)) for t in inputs.tensors]
        )
    carried = [slot.name for segment in space.segments for slot, _ in segment.program.inputs]
    names = {name: name for name in carried if not is_hidden(name)}
    rows = {name: slot.unpack(space.observations[1:]) for name, slot in space.sensors.slots.items()}
    return _unwrapped(names), _unwrapped(rows)


def _unwrapped(tree: dict[str, Any]) -> Any:
    return next(iter(tree.values())) if len(tree) == 1 else tree
