"""The front end for ``scan``.

The step runs twice, on different placeholder states. If both runs have the same structure and
constants, that structure stands for every step, and Pyro has no more to do. A step that looks
at its row in Python is instead recorded row by row.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from pyroda import _private
from pyroda.errors import ModelError
from pyroda.frontend.cuts import Cut, group_cuts, repeat_cut, same_constants
from pyroda.frontend.scan import Clock, check_same_parts, name_state, state_leaves
from pyroda.frontend.sightings import Sighting
from pyroda.layout import Slot
from pyroda.model.inputs import Inputs
from pyroda.model.recording import Recording
from pyroda.tracing import pure
from pyroda.tracing.graph import LATENT, ROW, Node
from pyroda.trees import refill

if TYPE_CHECKING:
    from pyroda.frontend.handler import Recorder

# How many steps the shapes in the state may take to settle.
_SETTLING_STEPS = 16
_ROW_BY_ROW = (
    "The step looks at its inputs in Python (an if, .item(), or a selection), so it cannot be "
    "traced once and falls back to being recorded row by row. That is exact but slow; torch.where, "
    "and NaN for missing observations, keep it fast."
)


class ScanRecorder:
    """Records one scan under a ``Recorder``."""

    def __init__(self, recorder: Recorder, plates: tuple[Any, ...]) -> None:
        self.recorder, self.tape, self.plates = recorder, recorder.tape, plates
        self.clock = Clock(handle_missing=False)
        self.sightings: list[Sighting] = []
        self._names: dict[str, str] = {}
        self._rows: dict[Node, Tensor] = {}

    def record(
        self, step: Callable[..., Any], init: Callable[[], Any], inputs: Inputs
    ) -> Recording:
        with self.clock:
            state = init()
            initial = self._finish(state)
            cuts: list[Cut] = []
            unroll = False
            for time in range(1, inputs.length + 1):
                self.clock.start(time)
                given, roots, row = self._begin(state, inputs, time, watch_row=not unroll)
                state = step(given, row)
                check_same_parts(given, state)
                finished = self._finish(state)
                with _private.unrecorded():
                    if time == 1:
                        self._name_state(initial, finished)
                        cuts.append(self._cut(initial, {}))
                    slots = cuts[-1].slots
                    handed = {node: slots[self._names[path]] for path, node in roots.items()}
                    cuts.append(self._cut(finished, handed))
                    unroll = unroll or self._must_unroll()
                    if time > 1 and time in (_SETTLING_STEPS, inputs.length):
                        self._check_fixed_size(cuts)
                    if not unroll and time > 1 and self._has_settled(cuts):
                        return self._repeating(cuts[:-2], cuts[-1], state, inputs)
        with _private.unrecorded():
            if unroll:
                return self._recording(group_cuts(cuts), state, inputs)
            return self._repeating(cuts[:-1], cuts[-1], state, inputs)

    def _repeating(self, first: list[Cut], rest: Cut, state: Any, inputs: Inputs) -> Recording:
        steady = repeat_cut(rest, range(len(first), inputs.length + 1), self._rows)
        recording = self._recording([*group_cuts(first), steady], state, inputs)
        recording.repeats = True
        return recording

    def _recording(self, groups: list[Any], state: Any, inputs: Inputs) -> Recording:
        fallback = _ROW_BY_ROW if self.tape.escaped & ROW else None
        signature = refill(state, iter(self._names.values())), inputs
        return Recording(groups, self.plates, self._initial_observed, fallback, signature=signature)

    def _begin(
        self, state: Any, inputs: Inputs, time: int, watch_row: bool
    ) -> tuple[Any, dict[str, Node], Any]:
        """Fresh copies of the state and the row, so that nothing leaks from step to step."""
        with _private.unrecorded():
            roots = {}
            for path, leaf in state_leaves(state).items():
                label = self._names.get(path) or self._initial_names[path] or "the state"
                value = leaf.detach().clone()
                roots[path] = self.tape.watch(value, Node(value, LATENT, label=label))
            values = [self._row_of(tensor, time - 1, watch_row) for tensor in inputs.tensors]
            return refill(state, (node.value for node in roots.values())), roots, inputs.row(values)

    def _row_of(self, tensor: Tensor, row: int, watch: bool) -> Tensor:
        if self.tape.is_parametric(tensor):  # it must stay a function of the lifted parameters
            index = self._row_of(torch.arange(len(tensor), device=tensor.device), row, watch)
            return self.tape.apply(pure.index_by_scalars, tensor, index)
        value = tensor[row].clone()
        if watch:
            self._rows[self.tape.watch(value, Node(value, ROW))] = tensor
        return value

    def _finish(self, state: Any) -> tuple[list[Sighting], dict[str, Node]]:
        sightings, self.sightings = self.sightings, []
        with _private.unrecorded():
            parts = {path: self.tape.node(leaf) for path, leaf in state_leaves(state).items()}
        if self.clock.time == 0:
            self._initial_names = _site_names(sightings, parts)
            # An initial state that is given outright is not a row of data.
            observations = [site.value for site in sightings if site.role == "observed"]
            self._initial_observed = any(value not in parts.values() for value in observations)
        return sightings, parts

    def _name_state(self, initial: Any, first: Any) -> None:
        taken = {sighting.name for sighting in first[0]}
        self._names = name_state(_site_names(*first), self._initial_names, taken)

    def _cut(
        self, finished: tuple[list[Sighting], dict[str, Node]], handed: dict[Node, Slot]
    ) -> Cut:
        sightings, parts = finished
        carried = {self._names[path]: node for path, node in parts.items()}
        for sighting in sightings:
            # The state owns its name, also in a step where a site of that name is something else.
            if sighting.role != "observed" and carried.get(sighting.name) not in (
                None,
                sighting.value,
            ):
                sighting.name += " (drawn)"
        return self.recorder.cut(sightings, handed, carried, self.plates)

    def _must_unroll(self) -> bool:
        written = "|".join(map(re.escape, self.clock.written_names.values()))
        fixed = written and self.recorder.fixes_sites(re.compile(rf"({written})_[1-9]\d*"))
        return bool(fixed or self.tape.escaped & ROW)

    def _is_reshaped(self, before: Cut, after: Cut) -> bool:
        old, new = before.slots, after.slots
        return any(old[name] != new[name] for name in self._names.values())

    def _check_fixed_size(self, cuts: list[Cut]) -> None:
        if self._is_reshaped(*cuts[-2:]):
            shapes = {name: cuts[-1].slots[name].shape for name in self._names.values()}
            raise ModelError(
                f"The state keeps changing shape, and has reached {shapes}. A state-space "
                "model needs a state of fixed size, not its whole history."
            )

    def _has_settled(self, cuts: list[Cut]) -> bool:
        before, first, second = cuts[-3:]
        if self._is_reshaped(before, first):
            return False
        if first.structure == second.structure and same_constants(first, second):
            return True
        sites = ", ".join(f"'{name}'" for name in self.clock.written_names.values())
        raise ModelError(
            f"The step with sites {sites} changed between two calls in a way that its state and "
            "its row do not explain. It may keep a counter, draw random numbers outside "
            "pyro.sample, or pass the state through TorchScript, torch.func or other code that "
            "cannot be recorded. Pass what varies as inputs, and wrap outside code in "
            "pyroda.external."
        )


def _site_names(sightings: list[Sighting], parts: dict[str, Node]) -> dict[str, str | None]:
    names = {site.value: site.name for site in sightings if site.role != "observed"}
    names = {site.value: site.name for site in sightings if site.given} | names
    return {path: names.get(node) for path, node in parts.items()}
