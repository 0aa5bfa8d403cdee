"""The front end for plain loops: cuts the tape into steps and finds what they hand on.

A step is handed each earlier value that it reads. Values of sites are handed over as they are,
so a lag simply enlarges the state. A value computed from one step's sites alone is computed
again where it is needed, and any other value is handed over unnamed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

from pyroda.errors import ModelError
from pyroda.frontend.cuts import Cut, Cutter, group_cuts
from pyroda.frontend.feedback import reported
from pyroda.frontend.timeline import Entry, latent_inputs
from pyroda.layout import Slot
from pyroda.model.program import is_hidden
from pyroda.model.recording import Origin, Recording
from pyroda.tracing.graph import Node
from pyroda.tracing.tape import origin

# A state that has grown at each of this many steps, up to the last, is taken to be a history.
_GROWING_STEPS = 4


class _Flow:
    """Which step computes each latent value, and the last step that reads it."""

    def __init__(self, steps: Sequence[Sequence[Entry]]) -> None:
        self.born: dict[Node, int] = {}
        self.last_read: dict[Node, int] = {}
        self.names: dict[Node, str] = {}
        self.computed: list[list[Node]] = []
        self.read: list[set[Node]] = []
        self._local: set[Node] = set()
        for number, step in enumerate(steps):
            self.computed.append([])
            self.read.append(set())
            seen: set[Node] = set()
            for entry in step:
                self._walk(entry.sources, number, seen)
                if entry.is_state:
                    self._name(entry, number)

    def _name(self, entry: Entry, number: int) -> None:
        node = entry.site.value
        if node not in self.names and node not in self.last_read:
            self.names[node], self.born[node] = entry.site.name, number

    def _walk(self, pending: list[Node], number: int, seen: set[Node]) -> None:
        born, names, local = self.born, self.names, self._local
        while pending:
            node = pending[-1]
            if node in seen or (node in names and born[node] == number):
                pending.pop()
            elif born.get(node, number) < number and (node in names or node not in local):
                self.last_read[node] = number
                self.read[number].add(node)
                seen.add(pending.pop())
            elif waiting := [n for n in latent_inputs(node) if n not in seen]:
                pending.extend(waiting)
                seen.update(n for n in waiting if n in names and born[n] == number)
            else:
                seen.add(pending.pop())
                if node not in born:
                    born[node] = number
                    self.computed[number].append(node)
                    # One result of several cannot be handed over, so its call is repeated.
                    if isinstance(node.value, tuple | list) or all(
                        born[n] == number and (n in names or self._is_local(n))
                        for n in latent_inputs(node)
                    ):
                        local.add(node)

    def _is_local(self, node: Node) -> bool:
        if isinstance(node.value, tuple | list):
            return all(
                self.born[n] == self.born[node] and (n in self.names or n in self._local)
                for n in latent_inputs(node)
            )
        return node in self._local


def _lone_states(steps: list[list[Entry]]) -> list[Entry]:
    """The initial sites whose family does not go on."""
    later = {entry.family for step in steps[1:] for entry in step}
    return [entry for entry in steps[0] if entry.is_state and entry.family not in later]


def separate_initial_state(steps: list[list[Entry]]) -> list[list[Entry]]:
    """Give ``x_0`` a step of its own if the loop counts from 0 but moves it before using it."""
    lone = _lone_states(steps)
    if lone and len(steps) > 1 and _starts_after_a_transition(steps, lone):
        return [lone, [entry for entry in steps[0] if entry not in lone], *steps[1:]]
    return steps


def cut_loop(steps: list[list[Entry]], plates: tuple[Any, ...], cut: Cutter) -> Recording:
    steps = separate_initial_state(steps)
    lone = _lone_states(steps)
    flow = _Flow(steps)
    _check_bounded(flow, len(steps))
    labels, notes = _label_unnamed(flow, steps, lone)
    state_names = {entry.site.name for step in steps for entry in step if entry.is_state}
    cuts: list[Cut] = []
    live: dict[Node, str] = {}
    for number, step in enumerate(steps):
        slots = cuts[-1].slots if cuts else {}
        handed: dict[Node, Slot] = {node: slots[name] for node, name in live.items()}
        fresh = [*(entry.site.value for entry in step if entry.is_state), *flow.computed[number]]
        kept = [node for node in (*fresh, *live) if flow.last_read.get(node, 0) > number]
        live = _slot_names(list(dict.fromkeys(kept)), flow, labels, number)
        carried = {labels[node]: node for node in flow.computed[number] if node in labels}
        carried |= {name: node for node, name in live.items()}
        sightings = [entry.site for entry in step]
        # A state that was conditioned on, or filled in elsewhere, still has its row in the results.
        own = {site.name for site in sightings if site.role != "observed"}
        sightings += [
            reported(s, s.value)
            for s in sightings
            if s.role == "observed" and s.name in state_names - own
        ]
        cuts.append(cut(sightings, handed, carried, plates))
    filled = {entry.site.name for step in steps for entry in step if entry.filling}
    data = [
        e.site.name for e in steps[0] if e.site.role == "observed" and not is_hidden(e.site.name)
    ]
    observed = not (state_names - filled).issuperset(data)
    origins = [{e.site.name: e.site.origin or Origin(e.name) for e in step} for step in steps]
    return Recording(group_cuts(cuts), plates, observed, notes=notes, origins=origins)


def _ancestry(entries: Sequence[Entry], stop: set[Node]) -> set[Node]:
    seen: set[Node] = set()
    pending = [node for entry in entries for node in entry.sources]
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(() if node in stop else latent_inputs(node))
    return seen


def _starts_after_a_transition(steps: list[list[Entry]], lone: list[Entry]) -> bool:
    initial = {entry.site.value for entry in lone}
    rest = [entry for entry in steps[0] if entry not in lone]
    first = _ancestry(rest, initial) | {entry.site.value for entry in rest if entry.is_state}
    second = _ancestry(steps[1], first | initial)
    return bool(first & initial) and bool(second & first) and not second & initial


def _check_bounded(flow: _Flow, num_steps: int) -> None:
    needs = [sum(node.value.numel() for node in read) for read in flow.read]
    changes = [0] * (num_steps + 1)
    for node, last in flow.last_read.items():
        changes[flow.born[node] + 1] += node.value.numel()
        changes[last + 1] -= node.value.numel()
    held = list(accumulate(changes))[:num_steps]
    # Growing through all of a short run, or the second half of a long one.
    span = max(_GROWING_STEPS, num_steps // 2)
    if num_steps >= span and all(a < b for a, b in pairwise(held[-span:])) and needs[-1]:
        oldest = min(flow.read[-1], key=flow.born.__getitem__)
        raise ModelError(
            f"The last step depends on the whole history, back to site '{origin(oldest)}', so the "
            "state would grow without end. Keep a running summary, such as a sum, or use only "
            "the last few states."
        )


def _slot_names(
    nodes: list[Node], flow: _Flow, labels: dict[Node, str], number: int
) -> dict[Node, str]:
    """Name the values that a step hands on, so that like steps use like names."""
    counts: dict[str, int] = defaultdict(int)
    names = {}
    for node in nodes:
        name = flow.names.get(node) or labels.get(node)
        if name is None or flow.born[node] < number:
            name = name or "state"
            counts[name] += 1
            name = f"{name} (held {counts[name]})"
        names[node] = name
    return names


def _label_unnamed(
    flow: _Flow, steps: list[list[Entry]], lone: list[Entry]
) -> tuple[dict[Node, str], dict[str, str]]:
    """Give a state that is no site the name of its initial site, where there is no doubt."""
    labels: dict[Node, str] = {}
    notes = {}
    unbroken = all(b[0].time - a[0].time <= 1 for a, b in pairwise(steps))
    for entry in lone:
        shape, name = entry.site.shape, entry.site.name
        unique = sum(other.site.shape == shape for other in lone) == 1
        chain = _follow(flow, entry.site.value) if unique and unbroken else None
        if chain is not None:
            labels |= dict.fromkeys(chain, name)
        else:
            notes[name] = (
                f"Only the initial value of '{name}' is a site; see posterior.initial. Name its "
                f'later values with pyro.deterministic(f"{name}_{{t}}", value).'
            )
    return labels, notes


def _follow(flow: _Flow, start: Node) -> list[Node] | None:
    """The one unnamed value of each step that descends from ``start`` and has its shape."""
    chain = [start]
    places: dict[Any, int] = {}
    for number, computed in enumerate(flow.computed[1:], 1):
        calls = tuple([(node.func, node.template) for node in computed])
        found = [
            node
            for node in computed
            if node in flow.last_read
            and node not in flow.names
            and node.value.shape == start.value.shape
        ]
        if number == len(flow.computed) - 1 and calls in places:  # nothing reads the last state
            found = [computed[places[calls]]]
        descendants = {chain[-1]}
        for node in computed:
            if not descendants.isdisjoint(node.inputs):
                descendants.add(node)
        if len(found) != 1 or found[0] not in descendants:
            return None
        places[calls] = computed.index(found[0])
        chain.append(found[0])
    return chain[1:]
