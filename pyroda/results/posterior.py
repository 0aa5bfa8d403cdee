"""``Posterior``: what every engine returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from pyroda.errors import UnavailableError
from pyroda.layout import Slot
from pyroda.options import check_count
from pyroda.randomness import check_seed, resolve_seed
from pyroda.results.marginal import Marginal, Marginals
from pyroda.results.tracks import Track

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Sites = dict[str, tuple[Slot, Tensor | None]]


@dataclass
class Outline:
    """Where the sites lie in the flat results, whose steps count from the initial state.

    Attributes:
        states, sensors: Each site's slot, and the elements ``(S, size)`` it fills, unless all.
        initial: The slots of step 0.
        first_row: The step that row 0 belongs to.
        readings, present: The data, ``(S, B, m)``.
        notes: Why a site of the model is not among the results.
    """

    states: Sites
    sensors: Sites
    initial: dict[str, Slot]
    first_row: int
    series_shape: tuple[int, ...]
    readings: Tensor
    present: Tensor
    notes: dict[str, str] = field(default_factory=dict)


@dataclass
class Findings:
    """What an engine found, flat and by step.

    Attributes:
        log_likelihoods: ``(S, B)``.
        paths: Takes a count and a seed, and gives joint draws ``(count, S, B, n)``.
    """

    states: Track
    predicted: Track | None = None
    forecasts: Track | None = None
    log_likelihoods: Tensor | None = None
    paths: Callable[[int, int], Tensor] | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Tensor] = field(default_factory=dict)


class Posterior(Marginals):
    """The result of a run. ``posterior["x"]`` is the distribution of site ``x`` over time.

    Row ``i`` belongs to row ``i`` of the inputs. The initial state has a row, the first, only
    if the model observes it.

    Attributes:
        engine: The name of the engine.
        parameters: Estimates by name, or draws of shape ``(chain, draw, ...)``.
        diagnostics: What the engine knows about the quality of the result.
    """

    def __init__(self, engine: str, outline: Outline, findings: Findings) -> None:
        self.engine = engine
        self.parameters = findings.parameters
        self.diagnostics = findings.diagnostics
        self._outline, self._findings = outline, findings
        self._rows = slice(outline.first_row, None)
        super().__init__(self._by_site(findings.states, outline.states), outline.notes)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @property
    def initial(self) -> Marginals:
        """The initial state, with no time dimension."""
        track, slots = self._findings.states, self._outline.initial
        return Marginals({name: Marginal(track, slot, 0) for name, slot in slots.items()})

    @property
    def predicted(self) -> Marginals:
        """One-step-ahead forecasts of the states and of the observed sites."""
        findings, outline = self._findings, self._outline
        if findings.predicted is None:
            raise self._lacks("one-step-ahead forecasts", "KalmanFilter, EnKF or ParticleFilter")
        marginals = self._by_site(findings.predicted, outline.states)
        if findings.forecasts is not None:
            marginals = self._by_site(findings.forecasts, outline.sensors) | marginals
        return Marginals(marginals, outline.notes)

    @property
    def log_likelihoods(self) -> Tensor:
        """The log density of each row's readings given the earlier ones, ``(time, *series)``."""
        return self._by_series()[self._rows]

    @property
    def log_likelihood(self) -> Tensor:
        """The log marginal likelihood: a scalar, or one for each series of a plate."""
        by_step = self._by_series()
        return by_step.sum(0, dtype=torch.float64).to(by_step.dtype)

    def sample(self, n: int, *, seed: int | None = None) -> dict[str, Tensor]:
        """Joint draws of whole paths, ``(n, time, *site_shape)`` for each site."""
        if self._findings.paths is None:
            raise self._lacks("joint paths", "a smoother, such as KalmanSmoother")
        paths = self._findings.paths(check_count("n", n), resolve_seed(check_seed(seed)))
        draws = {}
        for name, (slot, filled) in self._outline.states.items():
            if filled is None:
                draws[name] = slot.unpack(paths[:, self._rows])
            else:
                columns = paths[..., slot.columns].where(filled.unsqueeze(1), torch.nan)
                draws[name] = slot.arrange(columns[:, self._rows])
        return draws

    def plot(self, name: str | None = None, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw a site's mean and 95% band over time; see ``pyroda.plot.estimate``."""
        from pyroda.plot import estimate

        return estimate(self, name, ax=ax, **options)

    def _by_site(self, track: Track, sites: Sites) -> dict[str, Marginal]:
        return {
            name: Marginal(track, slot, self._rows, filled)
            for name, (slot, filled) in sites.items()
        }

    def _by_series(self) -> Tensor:
        by_step = self._findings.log_likelihoods
        if by_step is None:
            raise self._lacks("marginal likelihood", "KalmanFilter, EnKF or ParticleFilter")
        return by_step.reshape(len(by_step), *self._outline.series_shape)

    def _lacks(self, what: str, engines: str) -> UnavailableError:
        return UnavailableError(f"This result of {self.engine} has no {what}. Use {engines}.")

    def __repr__(self) -> str:
        steps = max(len(self._findings.states.mean) - self._outline.first_row, 0)
        series = self._outline.series_shape
        lines = [
            f"Posterior from {self.engine}: {steps} steps" + f", series {series}" * any(series)
        ]
        shapes = [f"{name} {tuple(self[name].mean.shape)}" for name in self]
        lines.append(f"  sites           {', '.join(shapes)}")
        if self._findings.log_likelihoods is not None:
            lines.append(f"  log_likelihood  {self.log_likelihood.detach().sum():.7g}")
        if self.parameters:
            drawn = "r_hat" in self.diagnostics
            values = [_describe(name, value, drawn) for name, value in self.parameters.items()]
            lines.append(f"  parameters      {', '.join(values)}")
        if self.diagnostics:
            lines.append(f"  diagnostics     {', '.join(self.diagnostics)}")
        return "\n".join(lines)


def _describe(name: str, value: Tensor, drawn: bool) -> str:
    value = value.detach()
    if drawn and value.dim() == 2 and value.numel() > 1:
        return f"{name} = {value.mean():.4g} ± {value.std():.2g}"
    return f"{name} = {value:.4g}" if value.dim() == 0 else f"{name} {tuple(value.shape)}"
