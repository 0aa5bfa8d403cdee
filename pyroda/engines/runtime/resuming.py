"""Whether a run can take over the belief that another ended with."""

from __future__ import annotations

from pyroda.engines.runtime.beliefs import Belief
from pyroda.errors import ModelError
from pyroda.model.state_space import StateSpace
from pyroda.results.ending import Ending
from pyroda.results.posterior import Posterior
from pyroda.trees import flatten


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
