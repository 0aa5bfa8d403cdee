"""Engines that estimate the states of a model whose parameters are known."""

from __future__ import annotations

from typing import Any

from pyroda.engines.base import Engine, Model, outline_of
from pyroda.errors import ModelError
from pyroda.model.inputs import default_dtype, precision_of_arguments
from pyroda.model.lifting import Lift
from pyroda.model.reading import bind, read, state_space
from pyroda.model.recording import Recording
from pyroda.model.state_space import StateSpace
from pyroda.results.posterior import Findings, Posterior


class Estimator(Engine):
    """An engine that supplies ``_infer``."""

    _why_dropped = ""
    _lift: Lift | None = None

    def run(self, model: Model, /, *args: Any, **kwargs: Any) -> Posterior:
        """Infer the states of ``model(*args, **kwargs)``, whose parameters must be known."""
        with default_dtype(precision_of_arguments(args, kwargs)):
            reader = read(bind(model, args, kwargs), lift=self._lift)
            if reader.unknown:
                if self._lift is not None:
                    reader.recording()  # a misspelt name in augment is the likelier cause
                raise self._unknown_parameters(reader.unknown)
            space = self._space(reader.recording())
            return self._wrap(space, self._infer(space))

    def _unknown_parameters(self, unknown: list[str]) -> ModelError:
        names = ", ".join(f"'{name}'" for name in unknown)
        return ModelError(
            f"{self._name}.run needs a value for each parameter, but has none for {names}. "
            f"Fix it with pyro.condition(model, {{'{unknown[0]}': value}}), estimate it with "
            "pyroda.MAP(marginalize=filter) or an ensemble filter with augment=True, sample it "
            "with pyroda.MCMCSmoother(NUTS, marginalize=filter), or give filter(model) to Pyro's "
            "NUTS or SVI. If it is an initial state, say so with pyroda.declare."
        )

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

    def _wrap(self, space: StateSpace, findings: Findings) -> Posterior:
        return Posterior(self._name, outline_of(space, self._why_dropped), findings)

    def _infer(self, space: StateSpace) -> Findings:
        raise NotImplementedError
