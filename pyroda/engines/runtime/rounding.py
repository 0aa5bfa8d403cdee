"""Warns where float32 is too coarse for the noise of a model."""

from __future__ import annotations

import torch
from torch import Tensor

from pyroda.devices import any_true
from pyroda.errors import warn
from pyroda.model import traits
from pyroda.model.state_space import StateSpace

_TO_FLOAT64 = "Use float64 data, as with .double(), or take a constant off the data and the state."


@torch.no_grad()
def review_rounding_of_data(space: StateSpace) -> None:
    """Warn if float32 has rounded the observations by as much as their noise."""
    if space.dtype != torch.float32:
        return
    inputs = space.recording.signature[1].tensors if space.recording.signature else ()
    for rows in inputs:
        if rows.dtype in (torch.int64, torch.float64) and len(rows) > 1 and rows.numel():
            change = rows.diff(dim=0).abs().double().nanmedian(0).values
            if any_true(((rows.float().double() - rows).abs() > change / 20) & (change > 0)):
                return warn(
                    "The run is in float32, as its observations are, which does not have the "
                    f"precision to tell the rows of another input apart. {_TO_FLOAT64}"
                )
    for segment in space.segments:
        for site in segment.program.observed:
            if (scale := traits.known_scales(segment, site)) is not None:
                scale = site.slot.pack(scale, space.num_series, lead=1)
                spacing = _spacing(space.observations[segment.index][..., site.slot.columns])
                if any_true((spacing > scale / 2) & (scale > 0)):
                    return warn(
                        f"The observations of site '{site.name}' are so large that float32 does "
                        f"not have the precision to resolve their noise. {_TO_FLOAT64}"
                    )


@torch.no_grad()
def review_rounding_of_states(space: StateSpace, mean: Tensor, variance: Tensor) -> None:
    """Warn if float32 rounds away the last step's noise, from a state like ``mean`` ``(B, n)``."""
    if space.dtype != torch.float32 or not any_true(_spacing(mean) > 1e-3 * variance.sqrt()):
        return
    if traits.differentiable(space) or traits.gaussian_dynamics(space):
        return  # a simulator is not to be run unasked, and other laws have no centre
    step, mean = space.step_at(space.num_steps - 1).in_float64(), mean.double()
    generator, centre = torch.Generator().manual_seed(0), step.transition(mean, step.no_noise())
    signs = 2 * torch.randint(2, (4, *step.no_noise().shape), generator=generator, device="cpu") - 1
    moves = torch.stack(
        [(step.transition(mean, own.to(mean)) - centre).abs() for own in signs]
    ).amax(0)
    if (lost := (moves > 0) & (moves < _spacing(centre))).any():
        column = int(lost.any(0).int().argmax())
        name = next(name for name, own in space.states.slots.items() if column < own.columns.stop)
        warn(
            f"Site '{name}' is so large that float32 does not have the precision to add its noise "
            f"to it, so the filter lags behind. {_TO_FLOAT64}"
        )


def _spacing(values: Tensor) -> Tensor:
    return values.abs() * torch.finfo(torch.float32).eps
