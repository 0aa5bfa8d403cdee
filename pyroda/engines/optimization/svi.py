"""Mode finding by Pyro's SVI with an ``AutoDelta`` guide."""

from __future__ import annotations

import math

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, init_to_value
from pyro.optim import ClippedAdam, PyroOptim
from torch import Tensor

from pyroda.ops.minimize import Minimum, Objective, is_stationary

_SITE = "pyroda_point"
_CHECK_EVERY = 25


def minimize_by_svi(objective: Objective, start: Tensor, max_steps: int, noisy: bool) -> Minimum:
    """Descend from ``start``. For a ``noisy`` objective, average the last fifth of the steps."""
    last = Minimum(start, math.inf, torch.zeros_like(start))
    if not len(start):
        found = objective(start)
        return Minimum(start, math.inf if found is None else found[0], start, found is not None)

    def model() -> None:
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), start.shape)
        point = pyro.sample(_SITE, flat)
        with pyro.poutine.block():
            found = objective(point.detach())
        last.evaluations += 1
        if found is not None and math.isfinite(found[0]) and found[1].isfinite().all():
            last.point, (last.value, last.gradient) = point.detach().clone(), found
            slope = last.gradient
        else:  # lead back to the last valid point
            last.rejected += 1
            slope = (point.detach() - last.point).sign() * (last.gradient.abs() + 1)
        pyro.factor("objective", -last.value - slope @ (point - point.detach()))

    if noisy:
        optimizer = ClippedAdam({"lr": 0.1, "lrd": 0.01 ** (1 / max_steps), "clip_norm": math.inf})
    else:  # uses only the gradient's signs, so that no learning rate has to suit the units
        settings = {"lr": 0.05, "step_sizes": (1e-12, 1e3)}
        optimizer = PyroOptim(torch.optim.Rprop, settings)
    guide = AutoDelta(model, init_loc_fn=init_to_value(values={_SITE: start.clone()}))
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    values, total, tail = [], torch.zeros_like(start), max(max_steps // 5, 1)
    slopes = start.new_zeros(2, len(start))  # over the tail: their sum, and that of their squares
    try:
        for step in range(1, max_steps + 1):
            svi.step()
            values.append(last.value)
            if step > max_steps - tail:
                total += last.point
                slopes += torch.stack([last.gradient, last.gradient.square()])
            if not noisy and step % _CHECK_EVERY == 0:
                recent = values[-_CHECK_EVERY:]
                level = max(recent) - min(recent) < 1e-7 * max(1.0, abs(last.value) / 1e3)
                if level and is_stationary(objective, last):
                    last.converged = True
                    break
    finally:
        store = pyro.get_param_store()
        for name in [name for name in store.keys() if name.endswith(_SITE)]:  # noqa: SIM118
            del store[name]
    if noisy:
        last.point = total / tail
        last.converged = _has_levelled(values, tail) and _is_flat(
            slopes[0] / tail, slopes[1] / tail, tail
        )
    return last


def _has_levelled(values: list[float], tail: int) -> bool:
    """Whether the last stretch is no lower than the one before, within their noise."""
    if tail < 10:
        return False
    before, after = torch.tensor(values[-2 * tail :], dtype=torch.float64).split(tail)
    noise = ((before.diff().var() + after.diff().var()) / (2 * tail)).sqrt()
    return bool(before.mean() - after.mean() <= 4 * noise + 0.05)


def _is_flat(mean: Tensor, square: Tensor, count: int) -> bool:
    """Whether the gradients average zero. The values also level off as the steps shrink."""
    error = ((square - mean.square()).clamp(min=0) / count).sqrt()
    limit = 3 + math.sqrt(2 * math.log(len(mean)))
    return bool((mean.abs() <= limit * error + 1e-3).all())
