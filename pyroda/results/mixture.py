"""States averaged over draws of the parameters."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from pyroda.results.posterior import Findings
from pyroda.results.tracks import Members, SampleTrack, Track

_KEPT_NUMBERS = 2**21
_FEWEST_KEPT = 20


class RunningMoments:
    """The mean and variance of a mixture, updated as equally weighted components arrive."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = self._squares = torch.zeros((), dtype=torch.float64)

    def add(self, mean: Tensor, variance: Tensor, count: int = 1) -> None:
        shift, before = mean.double() - self.mean, self.count
        self.count += count
        self.mean = self.mean + shift * (count / self.count)
        self._squares = self._squares + count * (variance + shift.square() * before / self.count)

    @property
    def variance(self) -> Tensor:
        return self._squares / self.count


class GaussianMixtureTrack(Track):
    """Moments from all components, and anything larger from those that were kept."""

    def __init__(self, mean: Tensor, variance: Tensor, kept: list[Track]) -> None:
        super().__init__(mean, variance)
        self._kept = kept

    def covariance(self, columns: slice) -> Tensor:
        means = torch.stack([track.mean[..., columns] for track in self._kept], -2)
        anomalies = means - means.mean(-2, keepdim=True)
        within = sum(track.covariance(columns) for track in self._kept)
        return (within + anomalies.mT @ anomalies) / len(self._kept)

    def quantile(self, level: float, columns: slice) -> Tensor:
        means = torch.stack([track.mean[..., columns] for track in self._kept])
        deviations = torch.stack([track.variance[..., columns] for track in self._kept]).sqrt()
        own = torch.stack([track.quantile(level, columns) for track in self._kept])
        low, high = own.amin(0), own.amax(0)
        for _ in range(50 if 0 < level < 1 else 0):
            middle = (low + high) / 2
            below = (
                torch.special.ndtr((middle - means) / deviations).nan_to_num(1.0).mean(0) < level
            )
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return high if level > 0 else low


def mix(components: Iterable[Findings], count: int) -> Findings:
    """The mixture of ``count`` results, of which only as many are kept as take little memory."""
    moments, kept, stride = RunningMoments(), [], 0
    for number, findings in enumerate(components):
        track = findings.states
        moments.add(track.mean, track.variance)
        size = track.mean.numel() * (100 if isinstance(track, SampleTrack) else 1)
        stride = stride or max(1, count // max(_FEWEST_KEPT, _KEPT_NUMBERS // max(size, 1)))
        if number % stride == 0:
            kept.append(findings)
    tracks = [findings.states for findings in kept]
    mean, variance = moments.mean.to(tracks[0].mean), moments.variance.to(tracks[0].mean)

    def paths(total: int, seed: int) -> Tensor:
        generator = np.random.default_rng(seed)
        counts = generator.multinomial(total, [1 / len(kept)] * len(kept))
        parts = [
            findings.paths(int(share), int(generator.integers(2**62)))
            for findings, share in zip(kept, counts, strict=True)
            if share and findings.paths
        ]
        return torch.cat(parts)[torch.from_numpy(generator.permutation(total))]

    states: Track = GaussianMixtureTrack(mean, variance, tracks)
    if isinstance(tracks[0], SampleTrack):
        states = SampleTrack(mean, variance, lambda: _pooled(tracks))
    return Findings(states, paths=paths if kept[0].paths else None)


def _pooled(tracks: list[Track]) -> Members:
    samples = [sample for track in tracks if (sample := track.members()) is not None]
    members = torch.cat([members for members, _ in samples], 2)
    weights = [weights for _, weights in samples if weights is not None]
    return members, torch.cat(weights, 2) / len(weights) if weights else None
