"""What a recursive filter believes about a flat vector at one step."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from pyroda.ops import weights as weighted


class Cloud(NamedTuple):
    """Members ``(B, N, n)``, with normalised weights ``(B, N)`` or all equal."""

    members: Tensor
    weights: Tensor | None = None

    def moments(self) -> tuple[Tensor, Tensor]:
        return weighted.moments(self.members, self.weights)

    def history(self) -> dict[str, Tensor]:
        weights = {} if self.weights is None else {"weights": self.weights}
        return {"members": self.members, **weights}


class Gaussian(NamedTuple):
    """A mean ``(B, n)`` and a root ``(B, n, r)`` of the covariance."""

    mean: Tensor
    root: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.root.square().sum(-1)

    def history(self) -> dict[str, Tensor]:
        return {"covariance": self.root @ self.root.mT}


class Point(NamedTuple):
    """An estimate ``(B, n)`` that comes with no uncertainty."""

    mean: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.mean.new_zeros(len(self.mean), 1)

    def history(self) -> dict[str, Tensor]:
        return {}


Belief = Cloud | Gaussian | Point
