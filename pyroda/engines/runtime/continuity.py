"""Whether a model that is called again, for a forecast, is still the model of the run."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyroda.devices import any_true, equal_values
from pyroda.engines.runtime.job import Job
from pyroda.engines.runtime.task import Task
from pyroda.frontend.resuming import (
    has_rows,
    inputs_of,
    same_rows,
)
from pyroda.model import traits
from pyroda.model.recording import Group, Recording
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.trees import flatten

_COMPARED_STEPS = 8


CHANGED_PAST = (
    "To forecast this model it is run on longer data, but that changes its earlier steps. Either "
    "it uses something like y.mean() or len(y), which belongs outside the model, or a value that "
    "it reads has changed since the run."
)


def inputs_join_up(past: Task, future: StateSpace, whole: Job) -> bool:
    """Whether the covariates for all the rows together are the past's and then the future's."""
    before, after = past.space.recording, future.recording
    assert before.signature is not None
    assert after.signature is not None
    joined, count = inputs_of(whole.call), before.num_steps - 1
    if joined is None or joined.length != count + after.num_steps - 1:
        return True
    parts = zip(
        joined.tensors, before.signature[1].tensors, after.signature[1].tensors, strict=False
    )
    return all(
        late.isnan().all() or (same_rows(own[:count], early) and same_rows(own[count:], late))
        for own, early, late in parts
    )


def same_settings(past: Job, future: Job, rows: int) -> bool:
    """Whether the arguments that have no rows are as they were."""
    before, after = (flatten((job.args, job.kwargs)) for job in (past, future))
    pairs = [
        (own, after[path])
        for path, own in before.items()
        if path in after and not has_rows(own, rows)
    ]
    return after.keys() <= before.keys() and all(
        equal_values(own, new)
        if isinstance(own, Tensor) and isinstance(new, Tensor)
        else own is new or (isinstance(own, float | int | str) and own == new)
        for own, new in pairs
    )


def with_constants_of(past: Recording, future: Recording) -> Recording:
    """The future's rows with the run's constants, which may have come from its data or length."""
    known = {own.structure: own for own in filter(None, [*past.groups[1:], past.with_gaps])}

    def restored(group: Group) -> Group:
        old = known.get(group.structure)
        if old is None or not (past.repeats and future.repeats) or old.varying != group.varying:
            return group
        pairs = zip(group.bound, old.bound, group.varying, strict=True)
        return replace(
            group,
            bound=[
                new if varies or new.shape != then.shape else then for new, then, varies in pairs
            ],
        )

    return replace(future, groups=[future.groups[0], *map(restored, future.groups[1:])])


@torch.no_grad()
def same_past(past: StateSpace, longer: StateSpace) -> bool:
    """Compare all the observations, and what some of the steps do."""
    count = past.num_steps

    def effects(space: StateSpace, number: int) -> Tensor:
        step, state = space.step_at(number), space.observations.new_ones(space.num_series, 1)
        noise = state.expand(-1, step.program.own_noise_size) / 3
        state = step.transition(state.expand(-1, space.states.size) / 2, noise)
        return torch.cat([state.flatten(), step.log_likelihood(state)])

    def close(one: Tensor, other: Tensor) -> bool:
        slack = 1000 * torch.finfo(past.dtype).eps
        return not any_true(~torch.isclose(one, other.to(one), slack, slack, equal_nan=True))

    if past.sensors != longer.sensors:
        return True
    same = equal_values(past.present, longer.present[:count])
    same = same and close(past.observations, longer.observations[:count])
    alike = [
        number
        for number in {*range(0, count, count // _COMPARED_STEPS + 1), count - 1}
        if _form(past.step_at(number)) == _form(longer.step_at(number))
        and traits.differentiable(past) is None  # a simulator is not run for a check
    ]
    return same and all(close(effects(past, number), effects(longer, number)) for number in alike)


def _form(step: Step) -> tuple[Any, ...]:
    program = step.program
    return program.states, [slot for slot, _ in program.outputs], program.own_noise_size
