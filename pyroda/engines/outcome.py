"""What a step of a recursive engine gives, and how that becomes rows of a record."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from pyroda.engines.beliefs import Belief, Cloud, Gaussian, Point
from pyroda.engines.driver import (
    Tensors,
)
from pyroda.engines.innovations import innovation_ratio
from pyroda.model.graph import in_precision
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.randomness import NoiseStream
from pyroda.results.ending import Ending
from pyroda.results.tracks import Members

Detail = Literal["likelihood", "moments", "history"]
FORECAST_DRAWS = 2000


@dataclass
class Outcome:
    """What one step of a filter gives.

    Attributes:
        carry: Handed to the next step.
        log_likelihood: ``(B,)``.
        forecast: Gives the mean and variance ``(B, m)`` of the readings; called only if needed.
        diagnostics: ``(B, ...)`` tensors to report for every step.
        extras: Tensors that a smoother wants back for every step.
    """

    carry: Tensors
    log_likelihood: Tensor
    predicted: Belief
    filtered: Belief
    forecast: Callable[[], tuple[Tensor, Tensor]]
    diagnostics: Tensors = field(default_factory=dict)
    extras: Tensors = field(default_factory=dict)


class Record(dict[str, Tensor]):
    """The outputs of a run by name, each ``(S, B, ...)``, and the belief that it ended with."""

    ending: Ending | None = None


def outputs_of(outcome: Outcome, step: Step, detail: Detail) -> tuple[Tensors, Tensors]:
    outputs = {"log_likelihood": outcome.log_likelihood}
    outputs |= {f"diagnostic {name}": value for name, value in outcome.diagnostics.items()}
    if detail != "likelihood":
        for prefix, belief in (("", outcome.filtered), ("predicted_", outcome.predicted)):
            outputs[f"{prefix}mean"], outputs[f"{prefix}variance"] = belief.moments()
            if detail == "history":
                outputs |= {prefix + name: value for name, value in belief.history().items()}
        forecast = outputs["reading_mean"], outputs["reading_variance"] = outcome.forecast()
        outputs["diagnostic innovation_ratio"] = innovation_ratio(step, *forecast)
    dtype = step.readings.dtype
    outputs = {name: in_precision(value, dtype) for name, value in outputs.items()}
    healthy = outputs["log_likelihood"].isfinite()
    if detail != "likelihood":
        healthy = healthy & (outputs["mean"] + outputs["variance"]).isfinite().all(-1)
    return outcome.carry, outputs | outcome.extras | {"healthy": healthy}


def handed_over(carry: Tensors, outputs: Tensors) -> Tensors:
    """Outputs for step 0 of a resumed run: the belief that it starts from, and otherwise zeros."""
    belief: Belief = Point(carry["mean"]) if "mean" in carry else Cloud(carry["members"])
    if "root" in carry:
        belief = Gaussian(carry["mean"], carry["root"])
    if "log_weights" in carry:
        belief = Cloud(carry["members"], carry["log_weights"].exp())
    known = dict(zip(("mean", "variance"), belief.moments(), strict=True)) | belief.history()
    row = {name: torch.zeros_like(block[:1].detach()) for name, block in outputs.items()}
    for name, blank in row.items():
        if (own := known.get(name.removeprefix("predicted_"))) is not None:
            row[name] = own.unsqueeze(0).to(blank)
        elif name.startswith("diagnostic") and blank.is_floating_point():
            blank.fill_(math.nan)
        elif blank.dtype == torch.bool:
            blank.fill_(True)
    return row


def members_of(record: Tensors, prefix: str) -> Members:
    return record[f"{prefix}members"], record.get(f"{prefix}weights")


def draw_readings(space: StateSpace, predicted: Cloud, seed: int) -> Members:
    """Readings drawn from the predicted members, several from each if they are few."""
    copies = math.ceil(FORECAST_DRAWS / predicted.members.shape[2])
    width = space.num_steps * space.num_series * space.sensors.size
    copies = max(1, min(copies, 2**24 // (width * predicted.members.shape[2])))
    noise, drawn = NoiseStream(seed + 1, space.dtype, space.device), []
    for number, members in enumerate(predicted.members):
        step, members = space.step_at(number), members.repeat(1, copies, 1)
        white = noise.normal((*members.shape[:2], space.sensors.size))
        drawn.append(step.each(step.draw_readings, members, white))
    weights = predicted.weights
    return torch.stack(drawn), None if weights is None else weights.repeat(1, 1, copies) / copies
