"""Records parameters as part of the state: drawn in step 0, and then handed on unchanged.

The recording then holds for every value of the parameters. Ensemble filters estimate them that
way, and whole-path engines record the model only once. Shared parameters tie the series of a plate
together, so all series count as one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from pyroda.errors import ModelError
from pyroda.frontend.cuts import Cut, cut_step, group_cuts
from pyroda.frontend.sightings import Observer, Sighting
from pyroda.layout import Slot, kind_of
from pyroda.model.laws import describe, unconstraining, unwrap
from pyroda.model.program import DRAWN, FREE
from pyroda.model.recording import Recording
from pyroda.tracing.graph import PARAMETER, Node
from pyroda.tracing.guard import unwatched


class Lift(NamedTuple):
    """Which unknown parameters to lift (None for all), and whether to hold them unconstrained."""

    names: frozenset[str] | None = None
    unconstrained: bool = False


class Lifting:
    """The sites outside time of one recording."""

    def __init__(self, lift: Lift, observer: Observer) -> None:
        self.lift, self.observer, self.tape = lift, observer, observer.tape
        self.sightings: list[Sighting] = []
        self.names: list[str] = []
        self._roots: dict[Node, Slot] = {}
        self._carried: dict[str, Node] = {}
        self._first: tuple[Sequence[Sighting], Mapping[str, Node]] | None = None

    def take(self, msg: Any) -> None:
        """Record a site if it is lifted, or if what is lifted or learned affects it."""
        name, wanted = msg["name"], self.lift.names
        unknown = msg["value"] is None
        lifted = unknown and (wanted is None or name in wanted)
        if not (lifted or self._is_affected(msg)):
            return
        if unknown and not lifted:
            raise ModelError(f"The prior of '{name}' depends on an augmented parameter; add it.")
        site, value = self.observer.sight(name, msg, taint=PARAMETER)
        self.sightings += filter(None, [site, self.observer.extra_weight(site, msg)])
        if site.role == "latent":
            value = self._hold(site, value, msg["fn"])
        msg["value"] = value
        msg["stop"] = msg["done"] = msg["pyroda_in_time"] = True

    def _is_affected(self, msg: Any) -> bool:
        tensors = [*describe(unwrap(msg["fn"])[0])[1], msg["value"]]
        with unwatched():
            learned = any(getattr(tensor, "requires_grad", False) for tensor in tensors)
            return self.tape.is_parametric(tensors) or (learned and not self.lift.unconstrained)

    def _hold(self, site: Sighting, value: Tensor, fn: Any) -> Tensor:
        name = root_name = site.name
        root = value
        if self.lift.unconstrained:
            transform = unconstraining(name, fn)
            root = transform.inv(value).clone()
            value, root_name = transform(root).clone(), name + FREE
            site.name += DRAWN
        with unwatched():
            node = self.tape.node(root)
            self._roots[node] = Slot(root_name, tuple(root.shape), kind_of(root.dtype))
            self._carried |= {root_name: node, name: self.tape.node(value)}
        self.names.append(name)
        return value

    def cut(
        self,
        sightings: Sequence[Sighting],
        inputs: Mapping[Node, Slot],
        carried: Mapping[str, Node],
        plates: Sequence[Any],
    ) -> Cut:
        """Like ``cut_step``. The first call must be for step 0."""
        for name in {*carried, *(site.name for site in sightings)}.intersection(self.names):
            if carried.get(name) is not self._carried[name]:
                raise ModelError(f"'{name}' names both a parameter and a site in time.")
        if self._first is None:
            self._first = sightings, carried
            return self._cut_first()
        return cut_step(sightings, {**inputs, **self._roots}, {**carried, **self._carried}, ())

    def _cut_first(self) -> Cut:
        assert self._first is not None
        sightings, carried = self._first
        return cut_step([*self.sightings, *sightings], {}, {**carried, **self._carried}, ())

    def finish(self, recording: Recording) -> None:
        """Cut step 0 again, now that any sites after the last step are known too."""
        if missing := (self.lift.names or frozenset()).difference(self.names):
            raise ModelError(
                f"augment names {sorted(missing)}, which are not unknown parameters of the model."
            )
        recording.groups[0] = group_cuts([self._cut_first()])[0]
        recording.plates = ()
        recording.lifted = tuple(self.names)
        recording.outside_time = tuple(site.name for site in self.sightings)
