"""The Kalman filter and smoother, parallel in time: float64, with first derivatives only.

No observation may be noise-free. The scan can also lose digits, as when unstable dynamics have no
noise, so its results are put through one ordinary step, all at once, and must come out the same.
Each function returns that verdict as a boolean tensor, and never waits for the device.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyroda.ops.kalman.scan import Stretch, Update, absorb, join, prefixes, suffixes, update, weigh
from pyroda.ops.kalman.system import LinearSystem, Moments, matrices_at, square

#: Two routes to a moment agree within this fraction of the standard deviations ...
_AGREEMENT = 1e-8
#: ... plus this fraction of a mean.
_ROUND_OFF = 1e-13
#: Round-off may pass for variance once a forecast's variance is this many times its noise's.
_TOO_FLAT = 1e18


class _Steps(NamedTuple):
    """A system with time first, ``(T, B, ., .)``, and with missing observations made harmless."""

    transition: Tensor
    process_root: Tensor
    drift: Tensor
    operator: Tensor
    noise: Tensor
    values: Tensor
    present: Tensor

    def predict(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """Each step's forecast, from the filtered moments of all steps."""
        mean, root = (torch.cat([torch.zeros_like(part[:1]), part[:-1]]) for part in (mean, root))
        root = torch.cat([self.transition @ root, self.process_root], -1)
        return self.transition @ mean + self.drift, root

    def update(self, mean: Tensor, root: Tensor) -> Update:
        return update(mean, root, self.operator, self.noise, self.values)

    def stretches(self) -> Stretch:
        return absorb(self.transition, self.operator, self.update(self.drift, self.process_root))

    def log_likelihoods(self, found: Update) -> Tensor:
        pivots = found.innovation_root.diagonal(dim1=-2, dim2=-1)
        terms = -0.5 * (found.whitened[..., 0].square() + math.log(2 * math.pi)) - pivots.log()
        return terms.where(self.present, 0.0).sum(-1)


def _by_step(system: LinearSystem, matrices: list[Tensor]) -> _Steps:
    transition, process_root, observation, observation_root = matrices
    drift, bias, observations = (
        field.double().transpose(0, 1).unsqueeze(-1) for field in system[5:8]
    )
    present = system.present.transpose(0, 1)
    rows, padding = present.unsqueeze(-1), torch.diag_embed((~present).double())
    noise = torch.cat([observation_root.where(rows, 0.0), padding], -1)
    values = (observations - bias).where(rows, 0.0)
    operator = observation.where(rows, 0.0)
    return _Steps(transition, process_root, drift, operator, noise, values, present)


def _matrices(system: LinearSystem) -> list[Tensor]:
    return [matrix.transpose(0, 1) for matrix in matrices_at(system, system.which)]


@torch.no_grad()
def _agree(one: Update | Stretch, other: Update) -> Tensor:
    deviation = torch.linalg.vector_norm(other.root, dim=-1, keepdim=True)
    size = other.mean.abs()
    # A mean that passes through zero keeps the round-off of its neighbours.
    size = torch.maximum(size, torch.cat([size[:1], size[:-1]]))
    means = (one.mean - other.mean).abs() <= _AGREEMENT * deviation + _ROUND_OFF * size
    allowed = _AGREEMENT * square(deviation) + torch.finfo(torch.float64).tiny
    return means.all() & ((square(one.root) - square(other.root)).abs() <= allowed).all()


def _filter(steps: _Steps, items: Stretch) -> tuple[tuple[Tensor, Tensor], Update, Tensor]:
    """The forecasts, their updates, and the verdict."""
    scanned = prefixes(items)
    forecast = steps.predict(scanned.mean, scanned.root)
    found = steps.update(*forecast)
    with torch.no_grad():
        # The likelihood sees narrow directions that the marginal deviations hide.
        values = steps.log_likelihoods(found)
        again = steps.log_likelihoods(steps.update(*steps.predict(found.mean, found.root)))
        pivots = found.innovation_root.diagonal(dim1=-2, dim2=-1)
        terms = ((steps.operator.abs() @ forecast[0].abs())[..., 0] / pivots).sum(-1)
        allowed = (_AGREEMENT + _ROUND_OFF * terms) * (1 + values.abs())
        spread = (steps.operator @ forecast[1]).square().sum(-1)
        noise = steps.noise.diagonal(dim1=-2, dim2=-1).square()
        accurate = ((values - again).abs() <= allowed).all() & (spread <= _TOO_FLAT * noise).all()
    return forecast, found, accurate & _agree(scanned, found)


def _smooth(items: Stretch, filtered: Update) -> tuple[Update, Tensor]:
    later = suffixes(items)

    def given(evidence: Tensor) -> Update:
        nothing = torch.zeros_like(items.evidence[:1])
        return weigh(filtered.mean, filtered.root, torch.cat([evidence, nothing]))

    found = given(later.evidence[1:])
    if len(items.mean) < 3:
        return found, torch.ones((), dtype=torch.bool, device=found.mean.device)
    with torch.no_grad():
        stepped = join(items.at(slice(1, -1)), later.at(slice(2, None))).evidence
        return found, _agree(given(torch.cat([stepped, items.evidence[-1:]])), found)


def moments(system: LinearSystem, *, smooth: bool, covariances: bool) -> tuple[Moments, Tensor]:
    """Filtered or smoothed marginals of at least one step, and whether they are accurate."""
    matrices = _matrices(system)
    steps = _by_step(system, matrices)
    items = steps.stretches()
    forecast, filtered, accurate = _filter(steps, items)
    states = filtered
    if smooth:
        states, agrees = _smooth(items, filtered)
        accurate = accurate & agrees
    observation, observation_root = matrices[2:]
    observations = (
        observation @ forecast[0] + system.bias.transpose(0, 1).unsqueeze(-1),
        torch.cat([observation @ forecast[1], observation_root], -1),
    )
    laws = [(states.mean, states.root), forecast, observations]
    fields = [steps.log_likelihoods(filtered)]
    fields += [part for mean, root in laws for part in (mean[..., 0], root.square().sum(-1))]
    for field in fields[:5]:
        accurate = accurate & (field.abs() <= torch.finfo(system.observations.dtype).max).all()
    dense = [square(root).transpose(0, 1) for _, root in laws if covariances]
    fields = [*(field.transpose(0, 1) for field in fields), filtered.root[-1], *dense]
    return Moments(*fields), accurate


def sample_paths(system: LinearSystem, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Draws ``(S, B, T, n)`` from standard normals ``(B, T, k + m, S)``, and the verdict.

    A draw is the smoothed mean of the system with these noises added to its drift and bias.
    """
    matrices = _matrices(system)
    steps = _by_step(system, matrices)
    sizes = [steps.process_root.shape[-1], steps.values.shape[-2]]
    process, observation = noise.double().transpose(0, 1).split(sizes, -2)
    steps = steps._replace(
        drift=steps.drift + steps.process_root @ process,
        values=steps.values - steps.noise[..., : sizes[1]] @ observation,
    )
    items = steps.stretches()
    _, filtered, accurate = _filter(steps, items)
    smoothed, agrees = _smooth(items, filtered)
    return smoothed.mean.permute(3, 1, 0, 2), accurate & agrees
