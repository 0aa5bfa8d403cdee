"""What the filters that carry members share: a start from the user's own."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from pyroda.data.members import read_members, require_aligned, with_sites
from pyroda.engines.runtime.handler import LikelihoodFilter
from pyroda.engines.runtime.method import Detail
from pyroda.engines.runtime.run import Pass
from pyroda.engines.runtime.task import Task
from pyroda.model.given_start import with_given_start
from pyroda.model.program import is_hidden
from pyroda.model.state_space import StateSpace


class MemberFilter(LikelihoodFilter):
    def __init__(self, *, initial_members: Any = None, **options: Any) -> None:
        given = initial_members is not None
        self.initial_members = read_members(initial_members, "initial_members") if given else None
        self._labelled = {
            k: own
            for k, own in dict(initial_members if given else {}).items()
            if hasattr(own, "dims")
        }
        super().__init__(**options)

    def _first_members(self, space: StateSpace, count: int) -> Tensor:
        """``(B, N, n)``, of which step 0 reads only what the user gave."""
        blank = space.observations.new_zeros(()).expand(space.num_series, count, space.states.size)
        if self.initial_members is None:
            return blank
        first = [slot for slot, _ in space.segments[0].program.outputs if not is_hidden(slot.name)]
        return with_sites(blank, {slot.name: slot for slot in first}, self.initial_members)

    def _pass(self, task: Task, detail: Detail, seed: int | None = None) -> Pass:
        if self.initial_members is not None and task.space.handover is None:
            self._start(task.space)  # which names what does not fit
            if self._labelled:
                labels = task.outline().labels
                require_aligned(self._labelled, labels.dims, labels.coords)
            task = task._replace(space=with_given_start(task.space, self.initial_members))
        return super()._pass(task, detail, seed)
