"""The most probable parameters and states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyroda.engines.base import Engine, Model
from pyroda.engines.filter import Filter
from pyroda.engines.marginal import check_filter, inner_filter, run_given
from pyroda.engines.particle import ParticleFilter
from pyroda.engines.progress import Progress
from pyroda.engines.recursive import RecursiveFilter
from pyroda.engines.svi import minimize_by_svi
from pyroda.errors import ModelError, warn
from pyroda.model.inputs import default_dtype, precision_of_arguments
from pyroda.model.parameters import Parameters, is_invalid_point
from pyroda.model.reading import bind
from pyroda.ops.minimize import minimize
from pyroda.options import Switch, check_choice, check_count
from pyroda.randomness import check_seed, seeded
from pyroda.results.posterior import Posterior


class MAP(Engine):
    """The posterior mode of the parameters, with the states at that mode.

    The mode is that of the density as written, as with Pyro's ``AutoDelta``. Any
    ``pyro.param`` is fitted too, and is left at its estimate in the parameter store.

    Args:
        method: "lbfgs", or "svi" for Pyro's SVI with ``AutoDelta``.
        marginalize: The filter that integrates the states out, and then reports them.
        max_iterations: The most optimiser steps to take.
        seed: Makes runs with a random filter repeat exactly.
        compile, progress: As for every engine.
    """

    def __init__(
        self,
        method: str = "lbfgs",
        marginalize: Filter | None = None,
        *,
        max_iterations: int = 1000,
        seed: int | None = None,
        compile: Switch = "auto",
        progress: Switch = "auto",
    ) -> None:
        self.method = check_choice("method", method, ["lbfgs", "svi"])
        self.marginalize = check_filter(marginalize)
        self.max_iterations = check_count("max_iterations", max_iterations)
        self.seed = check_seed(seed)
        super().__init__(compile=compile, progress=progress)

    def run(self, model: Model, /, *args: Any, **kwargs: Any) -> Posterior:
        with seeded(self.seed), default_dtype(precision_of_arguments(args, kwargs)):
            assert self.marginalize is not None
            engine = inner_filter(self.marginalize, self, fix_noise=self.method == "lbfgs")
            parameters = Parameters(bind(engine(model), args, kwargs))
            noisy = self._check_smooth(parameters, engine)
            with Progress(self.progress, self._name, None, "evaluation") as bar:
                objective = _Objective(parameters, bar)
                if self.method == "lbfgs":
                    best = minimize(objective, objective.start, self.max_iterations)
                else:
                    best = minimize_by_svi(objective, objective.start, self.max_iterations, noisy)
            values = objective.settle(best.point)
            given = {name: values[name] for name in parameters.names}
            with torch.no_grad():
                found = run_given(engine, model, args, kwargs, given)
        if not best.converged:
            warn(
                f"MAP did not converge in {best.evaluations} evaluations. Raise max_iterations, "
                "or check whether the mode lies on a boundary, such as a scale of zero."
            )
        diagnostics = found.diagnostics | {
            "converged": best.converged,
            "log_density": -best.value,
            "evaluations": best.evaluations,
            "rejected": best.rejected,
        }
        findings = replace(found._findings, parameters=values, diagnostics=diagnostics)
        return Posterior(f"MAP with {found.engine}", found._outline, findings)

    def _check_smooth(self, parameters: Parameters, engine: Filter) -> bool:
        """Whether the objective is random; L-BFGS cannot take that."""
        if self.method == "lbfgs" and isinstance(engine, ParticleFilter):
            raise ModelError(
                "The likelihood of a particle filter jumps as the parameters change, which "
                'defeats L-BFGS. Use MAP(method="svi", ...), or marginalize with EnKF.'
            )
        if self.method == "lbfgs" and parameters.subsampled:
            raise ModelError(
                f"The plate '{parameters.subsampled[0]}' draws a random subsample, which defeats "
                'L-BFGS. Use all the data, or MAP(method="svi", ...).'
            )
        return bool(parameters.subsampled) or isinstance(engine, RecursiveFilter)


class _Objective:
    """Minus the log density, over the latent sites and then the ``pyro.param`` tensors."""

    def __init__(self, parameters: Parameters, bar: Progress) -> None:
        self.parameters, self.bar = parameters, bar
        self.leaves = list({id(leaf): leaf for leaf in parameters.learnable.values()}.values())
        self.start = _joined([parameters.start, *self.leaves])

    def __call__(self, point: Tensor) -> tuple[float, Tensor] | None:
        self.bar.advance()
        own = self._load(point).requires_grad_()
        try:
            with torch.enable_grad():
                loss = -self.parameters.evaluate(own)[0]
        except Exception as error:
            if is_invalid_point(error):
                return None
            raise
        if not loss.requires_grad:
            return float(loss), torch.zeros_like(point)
        gradients = torch.autograd.grad(loss, [own, *self.leaves], materialize_grads=True)
        return float(loss.detach()), _joined(gradients)

    def settle(self, point: Tensor) -> dict[str, Tensor]:
        """Leave the model at ``point``, and return the parameters' values there."""
        with torch.no_grad():
            values = self.parameters.evaluate(self._load(point))[1]
        return {name: value.detach().clone() for name, value in values.items()}

    def _load(self, point: Tensor) -> Tensor:
        own, *parts = point.split([self.parameters.size, *[leaf.numel() for leaf in self.leaves]])
        with torch.no_grad():
            for leaf, part in zip(self.leaves, parts, strict=True):
                leaf.copy_(part.reshape(leaf.shape))
        return own.clone()


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().reshape(-1).double().cpu() for tensor in tensors])
