"""A job once its model has been recorded."""

from __future__ import annotations

from typing import NamedTuple

from pyroda.engines.runtime.job import Job
from pyroda.model.program import is_hidden
from pyroda.model.state_space import StateSpace
from pyroda.results.posterior import Outline


class Task(NamedTuple):
    """A recorded model, and the call that it came from, unless a handler met it."""

    space: StateSpace
    job: Job | None = None

    def outline(self, why_dropped: str = "") -> Outline:
        space = self.space
        first = [slot for slot, _ in space.segments[0].program.outputs]
        initial = {slot.name: slot for slot in (space.handover.handed if space.handover else first)}
        dropped = space.optional - space.states.slots.keys()
        outline = Outline(
            space.reported(),
            space.reported(sensors=True),
            {name: slot for name, slot in initial.items() if not is_hidden(name)},
            space.first_row,
            space.series_shape,
            space.observations,
            space.present,
            {name: f"Site '{name}' was left out: {why_dropped}" for name in dropped}
            | space.recording.notes,
        )
        if self.job is not None:
            outline.labels = self.job.labels(outline)
        return outline
