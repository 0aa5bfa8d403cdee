"""Filters: engines that integrate the states out, and so can serve as Pyro handlers."""

from __future__ import annotations

from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyroda.engines.base import Engine, Model, outline_of
from pyroda.errors import ModelError
from pyroda.model.inputs import default_dtype, precision_of_arguments
from pyroda.model.reader import Reader
from pyroda.model.reading import bind, numbered_parameters, read, state_space
from pyroda.model.recording import Recording
from pyroda.model.state_space import StateSpace
from pyroda.model.structure import subsampling_scale
from pyroda.results.posterior import Findings, Posterior

FACTOR_SITE = "log_likelihood"


class Filter(Engine, Messenger):
    """An engine that also works as an effect handler.

    ``engine(model)`` is the model with its states integrated out: the sites in time are gone,
    and one ``pyro.factor`` holds their log marginal likelihood.
    """

    _why_dropped = ""

    def __init__(self, **options: Any) -> None:
        Engine.__init__(self, **options)
        self._readers: list[Reader] = []

    def run(self, model: Model, /, *args: Any, **kwargs: Any) -> Posterior:
        """Infer the states of ``model(*args, **kwargs)``, whose parameters must be known."""
        with default_dtype(precision_of_arguments(args, kwargs)):
            return self._run(read(bind(model, args, kwargs)))

    def _run(self, reader: Reader) -> Posterior:
        if reader.unknown:
            names = ", ".join(f"'{name}'" for name in reader.unknown)
            raise ModelError(
                f"{self._name}.run needs a value for each parameter, but has none for {names}. "
                f"Fix it with pyro.condition(model, {{'{reader.unknown[0]}': value}}), estimate "
                "it with pyroda.MAP(marginalize=engine), sample it with "
                "pyroda.MCMCSmoother(NUTS, marginalize=engine), or give engine(model) to Pyro's "
                "NUTS or SVI. If it is an initial state, say so with pyroda.declare."
            )
        return self._posterior(self._space(reader.recording()))

    def __call__(self, model: Model) -> Model:  # type: ignore[override]
        if not callable(model):
            raise ValueError(f"{self._name}(...) wraps a model function, not {model!r}.")
        return Marginalized(self, model)

    def __enter__(self) -> Any:
        self._readers.append(Reader().__enter__())
        return self

    def __exit__(self, *error: Any) -> None:
        reader = self._readers.pop()
        if reader.__exit__(*error) or error[0] is None:
            self._emit(reader)

    def _emit(self, reader: Reader) -> None:
        recording = reader.recording()
        space = state_space(recording, dropped=None)
        self._require(space)
        by_series = self._log_likelihoods(space).sum(0, dtype=torch.float64).to(space.dtype)
        pyro.factor(FACTOR_SITE, _as_factor(by_series, recording.plates, reader.outer_plates))

    def _space(self, recording: Recording) -> StateSpace:
        """The model with every site that this engine can report."""
        space = state_space(recording)
        if dropped := self._unreportable(space):
            space = space.without(dropped)
        self._require(space)
        return space

    def _unreportable(self, space: StateSpace) -> frozenset[str]:
        """The optional sites to leave out, for the reason in ``_why_dropped``."""
        return frozenset()

    def _posterior(self, space: StateSpace) -> Posterior:
        return self._wrap(space, self._infer(space))

    def _wrap(self, space: StateSpace, findings: Findings) -> Posterior:
        return Posterior(self._name, outline_of(space, self._why_dropped), findings)

    def _infer(self, space: StateSpace) -> Findings:
        raise NotImplementedError

    def _log_likelihoods(self, space: StateSpace) -> Tensor:
        """``(S, B)``, at the least cost."""
        raise NotImplementedError


class Marginalized:
    """A model with its states integrated out by a filter."""

    def __init__(self, engine: Filter, model: Model) -> None:
        self.engine, self.model = engine, model
        self._parameters: frozenset[str] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        call, result = bind(self.model, args, kwargs), None
        if self._parameters is None:
            # Outer handlers must see a parameter at once, so its name has to be known before.
            self._parameters = numbered_parameters(call)
        with Reader(self._parameters or ()) as reader:
            result = call()
        self.engine._emit(reader)
        return result


def _as_factor(by_series: Tensor, plates: tuple[Any, ...], outer: tuple[Any, ...]) -> Tensor:
    """Sum over the model's own plates, and line the rest up with the plates around the engine."""
    if not plates:
        return by_series[0]
    shape = [1] * -plates[0].dim
    for plate in plates:
        shape[plate.dim] = plate.size
    own = [plate for plate in plates if plate not in outer]
    factor = by_series.reshape(shape)
    if own:
        factor = factor.sum([plate.dim for plate in own], keepdim=True) * subsampling_scale(own)
    return factor.reshape(factor.shape[outer[0].dim :] if outer else ())
