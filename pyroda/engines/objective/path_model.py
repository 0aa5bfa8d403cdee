"""What the engines that hold a whole path share: recording the model, and laying out results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyroda.engines.objective.parameters import leaf_of
from pyroda.engines.runtime.driver import Tensors
from pyroda.engines.runtime.engine import Engine
from pyroda.engines.runtime.job import Job
from pyroda.engines.runtime.rounding import review_rounding_of_data
from pyroda.engines.runtime.task import Task
from pyroda.frontend.lifting import Lift
from pyroda.frontend.once import Attempt, record_once
from pyroda.frontend.translate import record, state_space
from pyroda.model import traits
from pyroda.model.program import is_hidden
from pyroda.model.recording import Recording
from pyroda.model.state_space import StateSpace
from pyroda.results.posterior import Outline
from pyroda.tracing.guard import unwatched
from pyroda.tracing.snapshot import Snapshot

_WHY_DROPPED = "it is discrete. Use ParticleSmoother, or MCMCSmoother with IndependenceSampler."


class PathModel:
    """A model recorded once for all values of its parameters.

    Attributes:
        learnable: The values of its ``pyro.param`` sites that require grad.
    """

    learnable: Tensors

    def __init__(self, engine: Engine, job: Job, discrete: bool = False) -> None:
        self.engine, self.job, self._discrete = engine._name, job, discrete
        self._lift: Lift | None = Lift()
        start = Snapshot(job.call)
        self.space = self.of(job)
        if not self.space.recording.outside_time:
            self._lift = None  # with nothing to lift, the series of a plate can stay apart
            start.restore()
            self.space = self.of(self.job)
        engine._require(self.space)
        job.check_rows(self.space)
        review_rounding_of_data(self.space)

    def of(self, job: Job) -> StateSpace:
        """The model at the present values of its ``pyro.param`` sites."""
        recorder = self._record(job, ()).recorder
        if job is self.job:
            self.job = job.frozen(recorder.weights())
        return self._space(recorder.recording().frozen())

    @property
    def leaves(self) -> list[Tensor]:
        """The unconstrained tensors behind ``learnable``."""
        found = [leaf_of(value) for value in self.learnable.values()]
        return list({id(leaf): leaf for leaf in found if leaf is not None}.values())

    def following_leaves(self) -> Callable[[], StateSpace]:
        """A function like ``of``, which does not run the model again unless it has to."""
        leaves = self.leaves
        once = record_once(partial(self._record, self.job, leaves), leaves)
        if once is None or once.model.structures != [
            g.structure for g in self.space.recording.groups
        ]:
            return lambda: self.of(self.job)

        def current() -> StateSpace:
            with torch.enable_grad():
                recording, values = once.model.at(leaves)
            self.learnable = dict(zip(self.learnable, values, strict=True))
            return self._space(recording)

        return current

    def _record(self, job: Job, leaves: Sequence[Tensor]) -> Attempt:
        # What depends on a pyro.param shows by its gradient, so that must not be switched off.
        with pyro.poutine.block(expose_types=["param"]), _Learnable() as seen, torch.enable_grad():
            recorder = record(job.call, lift=self._lift, leaves=leaves)
        self.learnable = {
            name: next(filter(recorder.tape.is_recorded, values), values[-1])
            for name, values in seen.values.items()
        }
        return Attempt(recorder, list(self.learnable.values()))

    def _space(self, recording: Recording) -> StateSpace:
        space = state_space(recording)
        dropped = frozenset() if self._discrete else traits.discrete_extras(space)
        if dropped := dropped.difference(space.recording.lifted):
            space = space.without(dropped)
        return space

    def outline(self, task: Task | None = None) -> Outline:
        task = task or Task(self.space, self.job)
        outline, outside = task.outline(_WHY_DROPPED), task.space.recording.outside_time
        notes = {name: f"'{name}' is a parameter; see posterior.parameters." for name in outside}
        return replace(
            outline,
            states={k: v for k, v in outline.states.items() if k not in outside},
            initial={k: v for k, v in outline.initial.items() if k not in outside},
            notes=outline.notes | notes,
        )

    def parameters(self, first: Tensor) -> Tensors:
        """The sites outside time ``(..., *shape)``, from step 0's state ``(..., B, n)``."""
        space = self.space
        slots = [slot for slot, _ in space.segments[0].program.outputs if not is_hidden(slot.name)]
        outside = [slot for slot in slots if slot.name in space.recording.outside_time]
        return {slot.name: slot.unpack(first.to(space.dtype)).clone() for slot in outside}

    def by_site(self, flat: Tensor) -> Tensors:
        """The sites in time ``(time, *shape)``, from ``(S, B, n)``."""
        found, first = {}, self.space.first_row
        for name, (slot, filled) in self.outline().states.items():
            own = flat[..., slot.columns]
            own = own if filled is None else own.where(filled.unsqueeze(1), torch.nan)
            found[name] = slot.arrange(own[first:])
        return found

    def initial(self, flat: Tensor) -> Tensors:
        slots = self.outline().initial.items()
        return {name: slot.arrange(flat[0, :, slot.columns]) for name, slot in slots}


class _Learnable(Messenger):
    """Collects the values of each ``pyro.param`` that requires grad, from several runs."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, list[Tensor]] = {}

    def _pyro_post_param(self, msg: Any) -> None:
        with unwatched():
            if leaf_of(msg["value"]) is not None:
                self.values.setdefault(msg["name"], []).append(msg["value"])
