"""Engines that estimate the states of a model whose parameters are known."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from pyroda.engines.base import Engine, Model, outline_of
from pyroda.engines.forecasting import forecast
from pyroda.engines.job import Job
from pyroda.errors import ModelError
from pyroda.model.inputs import default_dtype
from pyroda.model.lifting import Lift
from pyroda.model.reading import read, state_space
from pyroda.model.recording import Recording
from pyroda.model.resuming import obstacle_to_resuming
from pyroda.model.state_space import StateSpace
from pyroda.results.ending import Ending
from pyroda.results.posterior import Findings, Posterior


class Estimator(Engine):
    """An engine that supplies ``_infer``, starting from ``space.handover`` if there is one."""

    _why_dropped = ""
    _ways_to_learn = (
        "estimate it with pyroda.MAP(marginalize=filter) or an ensemble filter with augment=True, "
        "sample it with pyroda.MCMCSmoother(NUTS, marginalize=filter), or give filter(model) to "
        "Pyro's NUTS or SVI"
    )
    _lift: Lift | None = None

    def _run(self, job: Job) -> Posterior:
        space = self._read(job)
        return self._wrap(space, self._infer(space))

    def resume(self, posterior: Posterior, model: Model, /, *args: Any, **kwargs: Any) -> Posterior:
        """Carry on from the end of ``posterior``, calling the model with the new data alone.

        The result has the new rows only, as one unbroken run would have given them, and its
        ``initial`` is the state handed over. No gradient flows back into the earlier run.
        """
        if not isinstance(posterior, Posterior):
            raise ValueError(
                "resume(posterior, model, *new_args) takes the earlier result first, not a "
                f"{type(posterior).__name__}."
            )
        if posterior._findings.ending is None:
            raise ModelError(
                f"This result of {posterior.engine} holds no last state to carry on from. Resume "
                "the result of a filter, or run the model again on all the data."
            )
        before = posterior._outline.readings.dtype
        with default_dtype(before):  # whole numbers must not change the precision
            job = replace(Job.of(model, args, kwargs), previous=posterior._labels)
        with default_dtype(job.precision or before):
            space, ending = self._read(job), posterior._findings.ending()
            obstacle = obstacle_to_resuming(model, job.args, job.kwargs, space.recording)
            if obstacle := obstacle or self._obstacle_to_taking_over(space, ending):
                raise ModelError(f"{self._name} cannot resume this model exactly: {obstacle}.")
            space.handover = ending
            outline_of(space)  # times that do not follow on are refused before the run
            return self._wrap(space, self._infer(space))

    def _obstacle_to_taking_over(self, space: StateSpace, ending: Ending) -> str | None:
        if not space.fits_after(ending):
            before, now = (
                {slot.name: slot.shape for slot in slots}
                for slots in (
                    ending.handed,
                    [slot for slot, _ in space.segments[0].program.outputs],
                )
            )
            return (
                f"the earlier run ended with {before}, and this one starts with {now}. Use the "
                "same model, and let init give the state the shape and dtype that step does"
            )
        found = {name: tuple(value.shape) for name, value in ending.carry.items()}
        if found != (wanted := self._carry_shapes(space)):
            return (
                f"the earlier run left {found}, and this engine needs {wanted}. Use the same kind "
                "of engine, with as many members"
            )
        return None

    def _carry_shapes(self, space: StateSpace) -> dict[str, tuple[int, ...]]:
        shape = (space.num_series, space.states.size)
        return {"mean": shape, "root": (*shape, shape[-1])}

    def _read(self, job: Job) -> StateSpace:
        reader = read(job.call, lift=self._lift)
        if reader.unknown:
            if self._lift is not None:
                reader.recording()  # a misspelt name in augment is the likelier cause
            raise self._unknown_parameters(reader.unknown)
        space = self._space(reader.recording())
        space.job = job
        return space

    def _unknown_parameters(self, unknown: list[str]) -> ModelError:
        names = ", ".join(f"'{name}'" for name in unknown)
        return ModelError(
            f"{self._name}.run needs a value for each parameter, but has none for {names}. "
            f"Fix it with pyro.condition(model, {{'{unknown[0]}': value}}), {self._ways_to_learn}. "
            "If it is an initial state, say so with pyroda.declare."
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
        outline = outline_of(space, self._why_dropped)
        if findings.ending is not None and findings.future is None:
            findings.future = partial(forecast, self._forecaster(), space, findings.ending)
        return Posterior(self._name, outline, findings)

    def _forecaster(self) -> Estimator:
        """The engine that carries on with no readings."""
        return self

    def _infer(self, space: StateSpace) -> Findings:
        raise NotImplementedError
