"""The handler that reads a model: parameters pass through it, and sites in time are recorded."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from pyro.poutine.broadcast_messenger import BroadcastMessenger
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.util import site_is_subsample

from pyroda import _private
from pyroda.errors import InvalidValueError, ModelError
from pyroda.model.inputs import Inputs
from pyroda.model.laws import argument_checks
from pyroda.model.recording import Recording
from pyroda.model.scan import ScanHandler
from pyroda.model.scan_reading import ScanReading
from pyroda.model.sightings import Observer
from pyroda.model.tape import Tape


class Reader(ScanHandler):
    """Reads one call of a model.

    Attributes:
        unknown: The parameter sites that were drawn rather than given.
        parameters: The value of every parameter site.
        outer_plates: The plates around the reader itself.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tape = Tape()
        self.unknown: list[str] = []
        self.parameters: dict[str, torch.Tensor] = {}
        self.outer_plates: tuple[Any, ...] = ()
        self._observer = Observer(self.tape)
        self._recording: Recording | None = None
        self._scan: ScanReading | None = None
        self._masked: set[str] = set()

    def __enter__(self) -> Reader:
        self.outer_plates = _active_plates()
        self._contexts = ExitStack()
        self._contexts.enter_context(_private.validation_off())
        self._contexts.enter_context(self.tape)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        self._contexts.close()
        super().__exit__(*error)

    def recording(self) -> Recording:
        """What was read, once the model has returned."""
        if self.tape.failure is not None:
            raise self.tape.failure
        if self._recording is None:
            raise ModelError("The model has no time loop. Write it with pyroda.scan.")
        return self._recording

    def scan(self, step: Callable[..., Any], init: Callable[[], Any], inputs: Inputs) -> None:
        if self._scan is not None or self._recording is not None:
            raise ModelError(
                "The model calls pyroda.scan more than once. Join the parts into one state, or "
                "put one scan in a pyro.plate for independent series."
            )
        self._scan = ScanReading(self, _active_plates())
        self.tape.in_time = True
        try:
            self._recording = self._scan.read(step, init, inputs)
        finally:
            self._scan, self.tape.in_time = None, False

    def fixes_sites(self, pattern: re.Pattern[str]) -> bool:
        """Whether ``condition`` or ``do`` sets a site in time, whose names match the pattern."""
        inside, found = False, False
        for handler in _private.handler_stack:
            inside = inside or handler is self
            if not isinstance(handler, ConditionMessenger | DoMessenger):
                continue
            data: Any = handler.data
            for name in filter(pattern.fullmatch, getattr(data, "nodes", data)):
                if not inside:
                    raise ModelError(
                        f"Site '{name}' is set outside the engine, which integrates it out. "
                        "Condition the model first, and then hand it to the engine."
                    )
                found = True
        return found

    def _pyro_sample(self, msg: Any) -> None:
        if self._scan is None:
            self._check_parameter(msg)
            return
        name = self._scan.clock.written_names.get(msg["name"], msg["name"])
        if (sighting := self._sight(name, msg)) is not None:
            self._scan.sightings.append(sighting)

    def _pyro_post_sample(self, msg: Any) -> None:
        if self._scan is None and not site_is_subsample(msg):
            self.parameters[msg["name"]] = msg["value"]
            if not msg["is_observed"] and not msg["infer"].get("pyroda_given"):
                self.unknown.append(msg["name"])

    def _check_parameter(self, msg: Any) -> None:
        if msg["value"] is not None and not msg["is_observed"]:
            msg["infer"]["pyroda_given"] = True
        if not isinstance(msg["fn"], torch.distributions.Distribution):
            return
        with _private.unrecorded():
            for argument, constraint, value in argument_checks(msg["fn"]):
                if not constraint.check(value).all():
                    raise InvalidValueError(
                        f"The {argument} of site '{msg['name']}' must satisfy {constraint}."
                    )

    def _sight(self, name: str, msg: Any) -> Any:
        """Hide a site in time from outer handlers, give it a value, and return its record."""
        msg["stop"] = True
        if site_is_subsample(msg):
            return None
        # obs_mask makes three sites of one. Keep the first; whatever is masked reads as NaN.
        if msg["mask"] is not None and name.endswith("_observed") and msg["is_observed"]:
            name = name.removesuffix("_observed")
            self._masked.add(name)
        elif name.removesuffix("_unobserved") in self._masked and msg["value"] is None:
            msg["value"], msg["done"] = torch.full(msg["fn"].shape(), torch.nan), True
            return None
        elif name in self._masked:
            self._masked.remove(name)
            return None
        shared_dims = 0
        if self.outer_plates:
            msg["cond_indep_stack"] = self.outer_plates + msg["cond_indep_stack"]
            BroadcastMessenger._pyro_sample(msg)
            shared_dims = len(msg["fn"].batch_shape) + self.outer_plates[-1].dim + 1
            for plate in self.outer_plates:
                msg["scale"] = msg["scale"] * plate.full_size / plate.size
        sighting, msg["value"] = self._observer.sight(name, msg, shared_dims)
        msg["done"] = True
        return sighting


def _active_plates() -> tuple[CondIndepStackFrame, ...]:
    frames = [
        CondIndepStackFrame(plate.name, plate.dim, plate.subsample_size, 0, plate.size)
        for plate in _private.handler_stack
        if isinstance(plate, PlateMessenger) and plate.dim is not None and plate.size != -1
    ]
    return tuple(sorted(frames, key=lambda frame: frame.dim or 0))
