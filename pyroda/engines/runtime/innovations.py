"""Tells from the innovations whether a filter has lost the truth while staying finite."""

from __future__ import annotations

import torch
from torch import Tensor

from pyroda.errors import warn
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step

_CAP = 10.0  # on one step's ratio, so that an outlier alone raises no alarm
# Steps in a window, and the mean ratio that raises the alarm. Innovations within a step may be
# fully correlated, so a calibrated filter is only sure of one degree of freedom a step. It then
# passes either limit less than once in 10^11 windows.
_ALARMS = ((10, 8.0), (30, 4.0))


def innovation_ratio(step: Step, mean: Tensor, variance: Tensor) -> Tensor:
    """Squared innovations over their forecast variance ``(B,)``; NaN where there are none."""
    counted = step.present & (variance > 0)
    ratios = (step.observations - mean).detach().square() / variance.detach()
    return torch.where(counted, ratios, 0.0).sum(-1) / counted.sum(-1)


def review_innovations(engine: str, space: StateSpace, ratios: Tensor, remedies: str = "") -> None:
    """Warn if the ratios ``(S, B)`` stay far above one for a while."""
    for window, limit in _ALARMS:
        for series in ((ratios > limit).sum(0) > 1).nonzero()[:, 0].tolist():
            steps = (~ratios[:, series].isnan()).nonzero()[:, 0]
            if len(steps) < window:
                continue
            own = ratios[steps, series].unfold(0, window, 1)
            alarms = (own.clamp(max=_CAP).mean(-1) > limit).nonzero()[:, 0]
            if len(alarms):
                first = int(alarms[0])
                warn(
                    f"{engine} may have lost the truth near {space.where(int(steps[first]))}: for "
                    f"{window} steps its squared innovations average {float(own[first].mean()):.3g}"
                    f" times their forecast variance. Check the noise levels{remedies}; see "
                    'posterior.diagnostics["innovation_ratio"].'
                )
                return
