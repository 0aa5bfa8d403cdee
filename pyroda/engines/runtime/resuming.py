"""Whether a run can take over the belief that another ended with."""

from __future__ import annotations

import torch
from torch import Tensor

from pyroda.devices import equal_values
from pyroda.engines.runtime.beliefs import Belief
from pyroda.engines.runtime.task import Task
from pyroda.errors import ModelError
from pyroda.model.state_space import StateSpace
from pyroda.results.ending import Ending
from pyroda.results.posterior import Posterior
from pyroda.trees import flatten, leaves_of


def ending_of(posterior: Posterior) -> Ending:
    if not isinstance(posterior, Posterior):
        raise ValueError(
            "resume(posterior, model, *new_args) takes the earlier result first, not a "
            f"{type(posterior).__name__}."
        )
    if posterior._findings.ending is None:
        raise ModelError(
            f"This result of {posterior.engine} holds no last state to carry on from. Resume "
            "the result of a filter, or run the model again on all the data."
        )
    return posterior._findings.ending()


def obstacle_to_taking_over(space: StateSpace, ending: Ending, start: Belief) -> str | None:
    """Why a filter that carries beliefs like ``start`` cannot, with the way out; or None."""
    if not space.fits_after(ending):
        before = {slot.name: slot.shape for slot in ending.handed}
        now = {slot.name: slot.shape for slot, _ in space.segments[0].program.outputs}
        return (
            f"the earlier run ended with {before}, and this one starts with {now}. Use the "
            "same model, and let init give the state the shape and dtype that step does"
        )
    found, wanted = (
        {name: tuple(value.shape) for name, value in carry.items()}
        for carry in (ending.carry, flatten(start))
    )
    if found != wanted:
        return (
            f"the earlier run left {found}, and this engine needs {wanted}. Use the same kind "
            "of engine, with as many members"
        )
    return None


def skipped_rows(task: Task, before: Posterior) -> str | None:
    """As a model that starts from ``y[0]`` and scans ``y[1:]`` would drop the first new row."""
    space, job = task
    assert job is not None
    assert space.recording.signature is not None
    last = before._outline.observations[-1].where(before._outline.present[-1], torch.nan)
    first = space.observations[1].where(space.present[1], torch.nan)
    for rows in space.recording.signature[1].tensors:
        for whole in leaves_of((job.args, job.kwargs)):
            if not isinstance(whole, Tensor) or not whole.dim() or len(whole) <= len(rows):
                continue
            skipped = len(whole) - len(rows)
            is_tail = _same_numbers(whole[skipped:], rows) and _same_numbers(rows[0], first)
            if is_tail and not _same_numbers(whole[skipped - 1], last):
                return (
                    f"the scan passes over the first {skipped} of the new rows, which would be "
                    f"lost. Begin the new data with the last {skipped} of the earlier data"
                )
    return None


def _same_numbers(one: Tensor, other: Tensor) -> bool:
    return one.numel() == other.numel() and equal_values(one.flatten().to(other), other.flatten())
