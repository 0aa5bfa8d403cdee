"""The handler that records a model: parameters pass through it, and sites in time are recorded."""

from __future__ import annotations

import gc
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from pyro.poutine.broadcast_messenger import BroadcastMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyroda import _private
from pyroda.devices import any_true
from pyroda.errors import InvalidValueError, ModelError
from pyroda.frontend.context import active_plates, fixed_names, is_fixed
from pyroda.frontend.cuts import Cutter, cut_step
from pyroda.frontend.lifting import Lift, Lifting
from pyroda.frontend.loop_steps import cut_loop
from pyroda.frontend.names import ROLE, is_numbered
from pyroda.frontend.scan import ScanHandler
from pyroda.frontend.scan_steps import ScanRecorder
from pyroda.frontend.sightings import Observer, Sighting
from pyroda.frontend.timeline import Entry, arrange, find_parameters, number_entries
from pyroda.model.inputs import Inputs
from pyroda.model.laws import argument_checks, describe, unwrap
from pyroda.model.recording import Recording
from pyroda.tracing.tape import Tape


class EnoughRecorded(BaseException):
    """Ends a model early. It is no ``Exception``, so that the model cannot catch it."""


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A long tape is many small objects, which the garbage collector would scan over and over."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Recorder(ScanHandler):
    """Records one call of a model.

    Outside a scan, a numbered site is taken to be in time unless it is listed as a parameter.
    Whether that was right shows only afterwards, in ``misplaced``.

    Args:
        numbered_parameters: Names that look like time but are not.
        seed: Of the placeholder values.
        limit: Stop the model at a scan, or after this many sites of a plain loop.
        lift: The parameters to record as part of the state.

    Attributes:
        entries: The sites of a plain loop.
        unknown: The parameter sites that were drawn rather than given.
        parameters: The value of every site outside time.
        outer_plates: The plates around the recorder itself.
    """

    def __init__(
        self,
        numbered_parameters: Collection[str] = (),
        seed: int = 0,
        limit: float | None = None,
        lift: Lift | None = None,
    ) -> None:
        super().__init__()
        self.tape = Tape()
        self.entries: list[Entry] = []
        self.unknown: list[str] = []
        self.parameters: dict[str, Tensor] = {}
        self.outer_plates: tuple[Any, ...] = ()
        self.found_scan = False
        self._numbered_parameters, self._limit = numbered_parameters, limit
        self._observer = Observer(self.tape, seed)
        self._lifting = None if lift is None else Lifting(lift, self._observer)
        self.cut: Cutter = cut_step if self._lifting is None else self._lifting.cut
        self._recording: Recording | None = None
        self._scan: ScanRecorder | None = None
        self._masked: set[str] = set()
        self._given: set[str] = set()
        self._loop_plates: tuple[Any, ...] | None = None
        self._misplaced: set[str] | None = None

    def __enter__(self) -> Recorder:
        self.outer_plates, self._fixed_outside = active_plates(), fixed_names()
        self._contexts = ExitStack()
        self._contexts.enter_context(_collector_paused())
        self._contexts.enter_context(_private.validation_off())
        self._contexts.enter_context(self.tape)
        return super().__enter__()

    def __exit__(self, *error: Any) -> Any:
        self._contexts.close()
        super().__exit__(*error)
        if self._recording is not None and "NoneType" in str(error[1] or ""):
            error[1].add_note(
                "Under an engine, pyroda.scan returns None. Compute what you need from the states "
                "inside the step with pyro.deterministic, or afterwards from the posterior."
            )
        return error[0] is EnoughRecorded

    @_collector_paused()
    def misplaced(self) -> set[str]:
        """The parameters that were taken for sites in time."""
        if self._misplaced is None:
            number_entries(self.entries)
            everything = {entry.name for entry in self.entries}
            self._misplaced = everything if self.found_scan else find_parameters(self.entries)
        return self._misplaced

    def steps(self) -> list[list[Entry]]:
        """The sites of a plain loop, by step."""
        misplaced = self.misplaced()
        entries = [entry for entry in self.entries if entry.name not in misplaced]
        if not entries:
            raise ModelError(
                "The model has no steps. Write it with pyroda.scan, or as a loop with sites named "
                'like f"x_{t}", and check that the data are not empty.'
            )
        return arrange(entries)

    @_collector_paused()
    def recording(self) -> Recording:
        """What was recorded, once the model has returned."""
        self.tape.check()
        if misplaced := sorted(self.misplaced()):
            raise ModelError(
                f"The sites {misplaced} are numbered like states but used like parameters. Say "
                f"which they are with pyroda.declare(model, parameters={misplaced}) or states=, "
                "or wrap the model as engine(model), which finds out by itself."
            )
        if self._recording is None:
            self._check_not_fixed_outside([entry.name for entry in self.entries])
            self._recording = cut_loop(self.steps(), self._loop_plates or (), self.cut)
        if self._lifting is not None:
            self._lifting.finish(self._recording)
        return self._recording

    def scan(self, step: Callable[..., Any], init: Callable[[], Any], inputs: Inputs) -> None:
        if self.found_scan:
            raise ModelError(
                "The model calls pyroda.scan more than once. Join the parts into one state, or "
                "put one scan in a pyro.plate for independent series."
            )
        self.found_scan = True
        if self._limit is not None or self.entries:
            raise EnoughRecorded
        self._scan = ScanRecorder(self, active_plates())
        self.tape.in_time = True
        try:
            self._recording = self._scan.record(step, init, inputs)
        finally:
            self._scan, self.tape.in_time = None, False

    def fixes_sites(self, pattern: re.Pattern[str]) -> bool:
        """Whether ``condition`` or ``do`` sets a site whose name matches the pattern."""
        names = list(filter(pattern.fullmatch, fixed_names()))
        self._check_not_fixed_outside(names)
        return bool(names)

    def _check_not_fixed_outside(self, names: Collection[str]) -> None:
        for name in self._fixed_outside.intersection(names):
            raise ModelError(
                f"Site '{name}' is set outside the engine, which integrates it out. "
                "Condition the model first, and then hand it to the engine."
            )

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if self._scan is not None:
            self._check_not_fixed_outside([name])
            written = self._scan.clock.written_names.get(name, name)
            if (sighting := self._sight(written, msg)) is not None:
                self._scan.sightings.append(sighting)
        elif self._is_in_loop(msg):
            self._enter_in_loop(msg)
        else:
            self._check_parameter(msg)

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg.get("pyroda_in_time"):
            return
        self.tape.forget(msg["value"])
        if not site_is_subsample(msg):
            self.parameters[msg["name"]] = msg["value"]
            if not msg["is_observed"] and msg["name"] not in self._given:
                self.unknown.append(msg["name"])

    def _pyro_post_param(self, msg: Any) -> None:
        self.tape.forget(msg["value"])

    def _is_in_loop(self, msg: Any) -> bool:
        name, role = msg["name"], msg["infer"].get(ROLE)
        if self.found_scan or site_is_subsample(msg) or name in self._numbered_parameters:
            return False
        if role == "state":
            return True
        if role != "parameter" and is_numbered(name):
            return True
        if not self.entries or not isinstance(msg["fn"], torch.distributions.Distribution):
            return False
        tensors = describe(unwrap(msg["fn"])[0])[1]
        with _private.unrecorded():
            return self.tape.is_latent([*tensors, msg["value"]])

    def _enter_in_loop(self, msg: Any) -> None:
        sighting = self._sight(msg["name"], msg)
        if sighting is None:
            return
        declared = msg["infer"].get(ROLE) == "state"
        self.entries.append(Entry(sighting.name, sighting, declared))
        self.tape.in_time = self.tape.in_loop = True
        # A plate counts series only if it stays open from the first site to the last.
        if self._loop_plates is None:
            self._loop_plates = active_plates()
            for plate in self._loop_plates:
                _private.mark_plate(plate.dim)
        elif self._loop_plates and sighting.law is not None:
            self._loop_plates = tuple(p for p in self._loop_plates if _private.is_marked(p.dim))
        if self._limit is not None and len(self.entries) >= self._limit:
            raise EnoughRecorded

    def _check_parameter(self, msg: Any) -> None:
        if msg["value"] is not None:
            self._given.add(msg["name"])
        if not isinstance(msg["fn"], torch.distributions.Distribution):
            return
        with _private.unrecorded():
            for argument, constraint, value in argument_checks(msg["fn"]):
                if any_true(~constraint.check(value)):
                    raise InvalidValueError(
                        f"The {argument} of site '{msg['name']}' must satisfy {constraint}."
                    )
        if self._lifting is not None and not site_is_subsample(msg):
            self._lifting.take(msg)

    def _sight(self, name: str, msg: Any) -> Sighting | None:
        """Hide a site in time from outer handlers, give it a value, and return its record."""
        msg["stop"] = msg["pyroda_in_time"] = True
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
        sighting.given = sighting.role == "observed" and is_fixed(msg["name"])
        return sighting
