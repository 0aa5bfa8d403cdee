"""The posterior of parameters and states by Markov chain Monte Carlo."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from pyroda.engines import convergence
from pyroda.engines.base import Engine, Model
from pyroda.engines.filter import Filter
from pyroda.engines.marginal import check_filter, inner_filter, run_given
from pyroda.engines.particle import ParticleFilter
from pyroda.engines.progress import Progress
from pyroda.errors import InvalidValueError, ModelError
from pyroda.model.inputs import default_dtype, precision_of_arguments
from pyroda.model.parameters import Parameters, is_invalid_point
from pyroda.model.reading import bind
from pyroda.options import Switch, check_count
from pyroda.randomness import check_seed, seeded
from pyroda.results.mixture import mix
from pyroda.results.posterior import Posterior

_MOST_STATE_RUNS = 500


class MCMCSmoother(Engine):
    """Draws of the parameters, and the states averaged over them.

    Args:
        kernel: Makes a kernel from a model: ``pyro.infer.NUTS``, or a ``functools.partial``.
        num_samples: Draws to keep from each chain.
        warmup_steps: Steps to discard first; by default as many as ``num_samples``.
        num_chains: How many chains to run.
        marginalize: The filter that integrates the states out, and then reports them.
        seed: Makes runs repeat exactly.
        compile, progress: As for every engine.
    """

    def __init__(
        self,
        kernel: Callable[..., MCMCKernel],
        *,
        num_samples: int,
        warmup_steps: int | None = None,
        num_chains: int = 1,
        marginalize: Filter | None = None,
        seed: int | None = None,
        compile: Switch = "auto",
        progress: Switch = "auto",
    ) -> None:
        if isinstance(kernel, MCMCKernel) or not callable(kernel):
            raise ValueError(
                "kernel must make a kernel from a model: pass the class, as in "
                "MCMCSmoother(pyro.infer.NUTS, ...), or a functools.partial of it."
            )
        self.kernel = kernel
        self.num_samples = check_count("num_samples", num_samples)
        warmup_steps = num_samples if warmup_steps is None else warmup_steps
        self.warmup_steps = check_count("warmup_steps", warmup_steps, 0)
        self.num_chains = check_count("num_chains", num_chains)
        self.marginalize = check_filter(marginalize)
        self.seed = check_seed(seed)
        super().__init__(compile=compile, progress=progress)

    def run(self, model: Model, /, *args: Any, **kwargs: Any) -> Posterior:
        with seeded(self.seed), default_dtype(precision_of_arguments(args, kwargs)):
            assert self.marginalize is not None
            if isinstance(self.marginalize, ParticleFilter):
                raise ModelError("NUTS needs a smooth likelihood.")
            engine = inner_filter(self.marginalize, self, fix_noise=True)
            parameters = Parameters(bind(engine(model), args, kwargs))
            draws, diagnostics = self._chains(parameters)
            flat = {name: value.flatten(0, 1) for name, value in draws.items()}
            total = self.num_chains * self.num_samples
            chosen = torch.linspace(0, total - 1, min(total, _MOST_STATE_RUNS)).long()
            with torch.no_grad():
                runs = (
                    run_given(engine, model, args, kwargs, {n: v[i] for n, v in flat.items()})
                    for i in chosen
                )
                first = next(runs)
                findings = mix([first._findings, *(run._findings for run in runs)], len(chosen))
        findings.parameters = draws
        findings.diagnostics = convergence.summarize(draws) | diagnostics
        convergence.review(findings.diagnostics)
        return Posterior(f"MCMCSmoother with {first.engine}", first._outline, findings)

    def _chains(self, parameters: Parameters) -> tuple[dict[str, Tensor], dict[str, Any]]:
        rejected = 0

        def guarded() -> None:
            nonlocal rejected
            try:
                parameters.model()
            except Exception as error:
                if not is_invalid_point(error):
                    raise
                rejected += 1
                raise InvalidValueError(str(error)) from error

        total = self.num_chains * (self.warmup_steps + self.num_samples)
        chains, reports = [], []
        with Progress(self.progress, self._name, total) as bar, pyro.validation_enabled(False):
            for _ in range(self.num_chains):
                mcmc = MCMC(
                    self.kernel(guarded),
                    self.num_samples,
                    self.warmup_steps,
                    hook_fn=lambda *_: bar.advance(),
                    disable_progbar=True,
                )
                mcmc.run()
                chains.append(mcmc.get_samples())
                reports.append(mcmc._diagnostics[0])
        draws = {name: torch.stack([chain[name] for chain in chains]) for name in chains[0]}
        return draws, {
            "acceptance": torch.tensor([report["acceptance rate"] for report in reports]),
            "divergences": torch.tensor([len(report["divergences"]) for report in reports]),
            "rejected": rejected,
        }
