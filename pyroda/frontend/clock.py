"""The handler inside every scan, which turns the step's own site names into numbered ones."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, cast

import pyro.distributions as dist
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.reparam_messenger import ReparamMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyroda.errors import DataError, ModelError, warn
from pyroda.frontend.context import reparameterizer_of, setter_of
from pyroda.frontend.sightings import as_observation, is_computed
from pyroda.model.missing import Incomplete
from pyroda.tracing.guard import unwatched

MASK_SUFFIXES = ("_observed", "_unobserved")
#: Keys of a message: the name that the step wrote; that name with the step's number, where the
#: site's own has it twice; and whether a handler set the site by its written name.
WRITTEN, NUMBERED, GIVEN = "pyroda_written", "pyroda_numbered", "pyroda_given"


def is_observation(msg: Any) -> bool:
    """Whether a sample message observes data, as opposed to naming a computed value."""
    return bool(msg["is_observed"]) and not msg["infer"].get("_deterministic")


class Clock(Messenger):
    """Numbers each step's sites, applies handlers that use their own names, and makes NaN missing.

    Args:
        length: The number of steps.
        parameters: The sites outside time, if they are known.

    Attributes:
        conditioned: The rows that ``condition`` gave to the step's sites.
    """

    def __init__(
        self, length: int, handle_missing: bool = True, parameters: Collection[str] | None = None
    ) -> None:
        super().__init__()
        self.length, self.handle_missing, self.parameters = length, handle_missing, parameters
        self.time = 0
        self.initial_observed = False
        self.written_names: dict[str, str] = {}
        self.conditioned: dict[str, Tensor] = {}
        self._under_way: list[str] = []
        self._initial: Collection[str] = ()

    def start(self, time: int) -> None:
        self._initial = self._initial or (self.written_names if self.time == 0 else ())
        self.time = time
        self.written_names, self._under_way = {}, []

    def note_state(self, state: Any) -> None:
        """Called with the state that ends each step."""

    def row_of(self, rows: Tensor) -> Tensor:
        """This step's row of a tensor that has one for each step."""
        return rows[self.time - 1]

    def _pyro_sample(self, msg: Any) -> None:
        name = written = msg["name"]
        msg["name"] = f"{name}_{self.time}"
        for suffix in MASK_SUFFIXES:  # obs_mask splits a site; number it as a loop would
            if msg["mask"] is not None and name.endswith(suffix):
                msg["name"] = f"{name.removesuffix(suffix)}_{self.time}{suffix}"
        if msg["name"] in self.written_names:
            raise ModelError(f"The step has two sites named '{name}'. Give each its own name.")
        if self._under_way and name.startswith(outer := self._under_way[-1]):
            written = self.written_names[outer] + name.removeprefix(outer)  # a reparameterizer's
            msg[NUMBERED] = f"{written}_{self.time}"
        msg[WRITTEN] = self.written_names[msg["name"]] = written
        self._under_way.append(msg["name"])
        if not site_is_subsample(msg):
            self._apply_handlers(written, msg)
        if is_observation(msg):
            self.initial_observed |= self.time == 0 and not is_computed(msg)
            value = msg["value"]
            if self.handle_missing and isinstance(value, Tensor) and value.isnan().any():
                msg["fn"] = Incomplete(msg["fn"], name)

    def _pyro_post_sample(self, msg: Any) -> None:
        if self._under_way:
            self._under_way.pop()

    def _apply_handlers(self, name: str, msg: Any) -> None:
        setter = None if name in (self.parameters or ()) else setter_of(name, msg)
        value = (
            None if setter is None else self._given(name, cast(Any, setter.data)[name], msg["fn"])
        )
        if value is not None:
            msg["value"], msg["is_observed"], msg[GIVEN] = value, True, True
            if isinstance(setter, DoMessenger):
                msg["fn"] = dist.Delta(value, event_dim=msg["fn"].event_dim).mask(False)
        elif not msg["is_observed"] and (strategy := reparameterizer_of(name, msg)) is not None:
            ReparamMessenger({msg["name"]: strategy})._pyro_sample(msg)

    def _given(self, name: str, data: Any, fn: Any) -> Tensor | None:
        data = data if isinstance(data, Tensor) else as_observation(name, data)
        with unwatched():
            count = len(data) if data.dim() else None
            if self.time == 0:
                if count == self.length + 1 and data.shape != fn.shape():
                    return data[0]
                return data if count != self.length else None
            if count in (self.length, self.length + 1):
                if count == self.length or f"{name}_0" in self._initial:
                    self.conditioned[name] = data
                    return self.row_of(data[count - self.length :])
        message = (
            f"The step's site '{name}' is given a value of shape {tuple(data.shape)}, but it "
            f"needs a row for each of the {self.length} steps. To set only the initial state, "
            f"name it '{name}_0'."
        )
        if self.parameters is not None:
            raise DataError(message)
        warn(f"{message} It is taken to be meant for another site.")
        return None
