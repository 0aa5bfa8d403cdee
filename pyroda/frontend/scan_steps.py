"""The front end for ``scan``.

The step is recorded once. If that call changed no Python state, and the recording agrees with
further, untaped calls, it stands for every step, and Pyro has no more to do. A step that looks at
its row in Python, or that keeps state of its own, is instead recorded row by row.
"""

from __future__ import annotations

import re
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from pyroda.devices import any_true, has_values
from pyroda.errors import ModelError
from pyroda.frontend import feedback
from pyroda.frontend.clock import Clock
from pyroda.frontend.cuts import Cut, group_cuts, repeat_cut, same_constants
from pyroda.frontend.proof import SCALES, Prober, disagreement, mismatch
from pyroda.frontend.scan import check_same_parts, name_state, state_leaves
from pyroda.frontend.sightings import Sighting
from pyroda.frontend.state_watch import StateWatch
from pyroda.model.inputs import Inputs
from pyroda.model.program import DRAWN, is_hidden
from pyroda.model.recording import Group, Recording
from pyroda.tracing import pure
from pyroda.tracing.graph import LATENT, LEAF, PARAMETER, ROW, Node
from pyroda.tracing.guard import unwatched
from pyroda.tracing.tape import stray_message
from pyroda.trees import map_tree, refill

if TYPE_CHECKING:
    from pyroda.frontend.handler import Recorder

# How many steps the shapes in the state may take to settle.
_SETTLING_STEPS = 16
# Steps, by their code and structure, that earlier jobs have held against the program.
_proved_before: deque[int] = deque(maxlen=64)

_GENERATORS = "a generator of NumPy's, of Python's or of its own"
_ROW_BY_ROW = (
    "The step {}, so it cannot be traced once and falls back to being recorded row by row. That "
    "is exact but slow; {}."
)
_LOOKS = _ROW_BY_ROW.format(
    "looks at its inputs in Python (an if, .item(), or a selection)",
    "torch.where, and NaN for missing observations, keep it fast",
)
_KEEPS_STATE = _ROW_BY_ROW.format(
    "changes Python state, such as a counter or a list (the changes are undone afterwards)",
    "passing what varies as an input, and reporting values with pyro.deterministic, keep it fast",
)


@dataclass
class _Call:
    """One recorded call of ``init`` or of the step.

    Attributes:
        state: What it was handed; ``roots`` has the node of each part, by path.
        rows: The nodes of its row, each with the tensor that it is a row of.
        parts: The nodes of the state that it returned.
    """

    time: int
    state: Any = None
    roots: dict[str, Node] = field(default_factory=dict)
    rows: dict[Node, Tensor] = field(default_factory=dict)
    sightings: list[Sighting] = field(default_factory=list)
    parts: dict[str, Node] = field(default_factory=dict)

    @property
    def nodes(self) -> list[Node]:
        return [*(node for site in self.sightings for node in site.nodes), *self.parts.values()]


class ScanRecorder(Clock):
    """Records one scan under a ``Recorder``."""

    def __init__(self, recorder: Recorder, step: Callable[..., Any], inputs: Inputs) -> None:
        super().__init__(inputs.length, handle_missing=False, parameters=recorder.parameters)
        self.recorder, self.tape, self.plates = recorder, recorder.tape, recorder.series_plates()
        self.step, self.inputs = step, inputs
        self.call = _Call(0)
        self._names: dict[str, str] = {}
        self._calls: list[_Call] = []
        self._cuts: list[Cut] = []
        self._unroll = False
        self._probed_row: int | None = None

    def record(self, init: Callable[[], Any]) -> Recording:
        with self:
            state = self._finish(init())
            with unwatched():
                self._watch = watch = StateWatch(self.step, self.tape)
            try:
                return self._record_steps(state)
            finally:
                if watch.changes or sys.exception() is not None:
                    with unwatched():
                        watch.undo()

    def row_of(self, rows: Tensor) -> Tensor:
        if self._probed_row is not None:
            return rows[self._probed_row].clone()
        if self.tape.is_parametric(rows, PARAMETER | LEAF):  # it must stay a function of those
            index = self.row_of(torch.arange(len(rows), device=rows.device))
            return self.tape.apply(pure.index_by_scalars, rows, index)
        if self.tape.is_latent(rows):
            raise ModelError("The inputs of a scan depend on the states of an earlier one.")
        value = rows[self.time - 1].clone()
        if not self._unroll:
            self.call.rows[self.tape.watch(value, Node(value, ROW))] = rows
        return value

    def _record_steps(self, state: Any) -> Recording:
        """A first call may fill a cache, or draw the weights of a new layer."""
        watch, stateful = self._watch, False
        for time in range(1, self.length + 1):
            state = self._take_step(state, time)
            with unwatched():
                self._cut_latest()
                if self._unroll:
                    continue
                calm = not (watch.look() or self._uses_earlier_rows())
                stateful = time > 1 and not calm
                self._unroll = stateful or self._must_unroll()
                if calm and not self._unroll and self._has_settled():
                    return self._repeating(state)
        with unwatched():
            stateful = watch.look() or stateful
            if self.length == 1 and watch.changes:
                stateful = not self._is_calm_now()
            if not (stateful and watch.spends_iterators()):
                self._check(self._calls[1], on_own_row=True)
            if not (self._unroll or stateful):
                return self._repeating(state)
            self._leave_python()
            recording = self._recording(group_cuts(self._cuts), state)
        recording.stateful = stateful
        looks = _LOOKS if self.tape.escaped & ROW else None
        recording.fallback = _KEEPS_STATE if stateful and self.length > 1 else looks
        return recording

    def _leave_python(self) -> None:
        """Before the constants are taken, some of which the step may have changed in place."""
        if self._watch.draws and self._watch.draws + self._draws_again() > 1:
            raise ModelError(stray_message(_GENERATORS))
        if self._watch.changes:
            self._watch.undo()

    def _draws_again(self) -> bool:
        before = self._watch.draws
        self._watch.look()
        return self._watch.draws > before

    def _is_calm_now(self) -> bool:
        """Whether, after a first call that changed something, others are like it and do not."""
        try:
            self._check(self._calls[1], on_own_row=False)
        except ModelError:
            return False
        return not self._watch.look()

    def _take_step(self, state: Any, time: int) -> Any:
        """On fresh copies of the state and the row, so that nothing leaks from step to step."""
        self.start(time)
        self.call = call = _Call(time)
        with unwatched():
            for path, leaf in state_leaves(state).items():
                label = self._names.get(path) or self._initial_names[path] or "the state"
                value = leaf.detach().clone()
                call.roots[path] = self.tape.watch(value, Node(value, LATENT, label=label))
            call.state = refill(state, (node.value for node in call.roots.values()))
            row = self.inputs.row([self.row_of(tensor) for tensor in self.inputs.tensors])
        state = self.step(map_tree(lambda leaf: leaf, call.state), row)
        check_same_parts(call.state, state)
        return self._finish(state)

    def _finish(self, state: Any) -> Any:
        call = self.call
        with unwatched():
            call.parts = {path: self.tape.node(leaf) for path, leaf in state_leaves(state).items()}
        self._calls.append(call)
        if call.time == 0:
            self._initial_names = _site_names(call)
            # An initial state that is given outright is not a row of data.
            observed = [s for s in call.sightings if s.role == "observed" and not is_hidden(s.name)]
            self._initial_observed = any(s.value not in call.parts.values() for s in observed)
        return state

    # Cutting.

    def _cut_latest(self) -> None:
        call, cuts = self._calls[-1], self._cuts
        if call.time == 1:
            taken = {sighting.name for sighting in call.sightings}
            self._names = name_state(_site_names(call), self._initial_names, taken)
            cuts.append(self._cut(self._calls[0]))
        cuts.append(self._cut(call))
        if call.time > 1 and call.time in (_SETTLING_STEPS, self.length) and self._is_reshaped():
            shapes = {name: cuts[-1].slots[name].shape for name in self._names.values()}
            raise ModelError(
                f"The state keeps changing shape, and has reached {shapes}. A state-space "
                "model needs a state of fixed size, not its whole history."
            )

    def _cut(self, call: _Call) -> Cut:
        slots = self._cuts[call.time - 1].slots if call.time else {}
        handed = {node: slots[self._names[path]] for path, node in call.roots.items()}
        carried = {self._names[path]: node for path, node in call.parts.items()}
        # The state owns its name, also in a step where a site of that name is something else.
        sightings = [
            site
            if site.role == "observed" or carried.get(site.name, site.value) is site.value
            else replace(site, name=site.name + DRAWN)
            for site in call.sightings
        ]
        return self.recorder.cut(sightings, handed, carried, self.plates)

    def _repeating(self, state: Any) -> Recording:
        self._leave_python()
        call, (*earlier, cut) = self._calls[-1], self._cuts
        differs = len(earlier) > 1 and not _are_alike(earlier[-1], cut)
        if len(earlier) > 1 and not differs:
            earlier.pop()
        steps, with_gaps = range(len(earlier), self.length + 1), None
        if fed := feedback.feeding_back(call.sightings, call.parts.values()):
            whole = replace(
                call, sightings=call.sightings + [feedback.reported(s, s.value) for s in fed]
            )
            filled = self._filled(call)
            with_gaps = repeat_cut(filled, steps, call.rows)
            gaps = any(
                any_true(rows != rows) for rows in (*call.rows.values(), *self.inputs.tensors)
            )
            cut = filled if gaps or any(site.merged for site in fed) else self._cut(whole)
            earlier[1:] = [self._filled(own) for own in self._calls[1 : len(earlier)]]
        recording = self._recording(
            [*group_cuts(earlier), repeat_cut(cut, steps, call.rows)], state
        )
        recording.repeats, recording.with_gaps = True, with_gaps
        recording.stateful = differs and not self._is_reshaped(back=1)
        return recording

    def _filled(self, call: _Call) -> Cut:
        fed = feedback.feeding_back(call.sightings, call.parts.values())
        observer = self.recorder.observer
        sightings, parts = feedback.with_gaps_filled(call.sightings, call.parts, fed, observer)
        return self._cut(replace(call, sightings=sightings, parts=parts))

    def _recording(self, groups: list[Group], state: Any) -> Recording:
        signature = refill(state, iter(self._names.values())), self.inputs
        recording = Recording(groups, self.plates, self._initial_observed, signature=signature)
        recording.conditioned = self.conditioned
        return recording

    # Whether one call can stand for all.

    def _must_unroll(self) -> bool:
        written = "|".join(map(re.escape, self.written_names.values()))
        singled_out = written and self.recorder.singles_out(re.compile(rf"({written})_[1-9]\d*"))
        return bool(singled_out or self.tape.escaped & ROW)

    def _uses_earlier_rows(self) -> bool:
        return any(n.taint & ROW and n not in self.call.rows for n in self._cuts[-1].bound)

    def _is_reshaped(self, back: int = 0) -> bool:
        old, new = self._cuts[-2 - back].slots, self._cuts[-1 - back].slots
        return any(old[name] != new[name] for name in self._names.values())

    def _has_settled(self) -> bool:
        if self._is_reshaped():
            return False
        cut, proved = self._cuts[-1], self.recorder.proved
        if cut.structure in proved:
            return True
        mark = hash((cut.structure, *self._watch.code))
        if self._check(self._calls[-1], on_own_row=False, briefly=mark in _proved_before):
            proved.add(cut.structure)
            _proved_before.append(mark)
            return True
        # The step cannot run untaped, so a second recording has to do.
        if len(self._cuts) < 3 or self._is_reshaped(back=1):
            return False
        if _are_alike(*self._cuts[-2:]):
            return True
        if self.time == 2:
            return False
        raise mismatch(next(iter(self.written_names.values()), "the state"))

    def _check(self, call: _Call, on_own_row: bool, briefly: bool = False) -> bool:
        """Raise if the step, untaped, does something else; False if it could not be run so.

        On its own row, it runs from the Python state that the scan began with. ``briefly``, it
        stops after the first point at which it runs.
        """
        ran = False
        if all(has_values(node.value) for node in call.nodes) and not self.tape.outside:
            for scale, row in zip(SCALES, (self.length - 1, self.length // 2, 0), strict=True):
                if on_own_row and self._watch.changes:
                    self._watch.undo()
                try:
                    name = self._probe(call, Prober(scale), call.time - 1 if on_own_row else row)
                except Exception:  # outside the model's domain, or it needs the tape's casts
                    continue
                if name is not None:
                    self.tape.check()
                    if self._watch.draws:
                        raise ModelError(stray_message(_GENERATORS))
                    raise mismatch(name)
                ran = True
                if briefly:
                    break
        return ran

    def _probe(self, call: _Call, prober: Prober, row: int) -> str | None:
        given = {node: prober.spread(node.value) for node in call.roots.values()}
        state = refill(call.state, (value.clone() for value in given.values()))
        given |= {node: rows[row] for node, rows in call.rows.items()}
        recorded, observer = self.call, self.recorder.observer
        self.start(call.time)
        self.call, self.recorder.observer, self._probed_row = _Call(call.time), prober, row
        try:
            state = self.step(state, self.inputs.row(list(map(self.row_of, self.inputs.tensors))))
            probed = self.call.sightings
        finally:
            self.call, self.recorder.observer, self._probed_row = recorded, observer, None
        results = [(self._names[p], call.parts[p], leaf) for p, leaf in state_leaves(state).items()]
        return disagreement(call.sightings, probed, given, results)


def _are_alike(first: Cut, second: Cut) -> bool:
    return first.structure == second.structure and same_constants(first, second)


def _site_names(call: _Call) -> dict[str, str | None]:
    names = {site.value: site.name for site in call.sightings if site.role != "observed"}
    names = {site.value: site.name for site in call.sightings if site.given} | names
    return {path: names.get(node) for path, node in call.parts.items()}
