"""The latent sites of an ordinary Pyro model as one flat, unconstrained vector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from pyroda.errors import is_rejection
from pyroda.model.lifting import unconstraining
from pyroda.randomness import seeded

_PRIOR_DRAWS = 255
_ATTEMPTS = 30


@dataclass(frozen=True)
class _Block:
    """Where a site lies in the vector, and the bulk of its prior there."""

    columns: slice
    center: Tensor
    spread: Tensor


def is_invalid_point(error: Exception) -> bool:
    """Whether an error means only that the model has no density at these parameter values."""
    refused = type(error) is ValueError and str(error).startswith("Expected ")  # torch's checks
    return refused or is_rejection(error) or isinstance(error, torch.linalg.LinAlgError)


class Parameters:
    """Coordinates in which each prior is centred on zero and about one wide.

    Attributes:
        size: The length of the vector.
        start: A vector at which the model is valid: zero, if possible.
        learnable: The unconstrained tensors behind the model's ``pyro.param`` sites.
        subsampled: The plates that draw a random subsample.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        self.model = model
        first_error = None
        for attempt in range(_ATTEMPTS):
            survey = _Survey(attempt)
            try:
                with survey:
                    model()
                break
            except Exception as error:
                if not (is_invalid_point(error) and survey.blocks):
                    raise
                first_error = first_error or error
        else:
            assert first_error is not None
            raise first_error
        self._blocks, self.learnable = survey.blocks, survey.learnable
        self.subsampled = survey.subsampled
        self.start = torch.cat([torch.zeros(0, dtype=torch.float64), *survey.starts])
        self.size = len(self.start)

    @property
    def names(self) -> list[str]:
        return list(self._blocks)

    def evaluate(self, vector: Tensor, jacobian: bool = False) -> tuple[Tensor, dict[str, Tensor]]:
        """The log joint density and the value of every site outside time.

        With ``jacobian``, the density is that of the vector rather than of the sites.
        """
        with _Placer(self._blocks, vector, jacobian) as placer:
            self.model()
        return sum(placer.terms, vector.new_zeros(())), placer.values


def _is_latent(msg: Any) -> bool:
    return not (msg["is_observed"] or site_is_subsample(msg))


class _Survey(Messenger):
    """Finds the latent sites, starting each at its prior's median or, later, at random."""

    def __init__(self, attempt: int) -> None:
        super().__init__()
        self.attempt = attempt
        self.blocks: dict[str, _Block] = {}
        self.starts: list[Tensor] = []
        self.learnable: dict[str, Tensor] = {}
        self.subsampled: list[str] = []

    def _pyro_sample(self, msg: Any) -> None:
        fn, name = msg["fn"], msg["name"]
        if site_is_subsample(msg) and msg["value"] is None:
            if fn.subsample_size is not None and fn.subsample_size < fn.size:
                self.subsampled.append(name)
        if not _is_latent(msg) or msg["value"] is not None:
            return
        transform = unconstraining(name, fn)
        with seeded(self.attempt * 1000 + len(self.blocks)), torch.no_grad():
            center, spread = _bulk(fn, transform)
            start = torch.randn(center.shape).to(center) * min(self.attempt, 1)
        offset = sum(map(len, self.starts))
        self.blocks[name] = _Block(slice(offset, offset + center.numel()), center, spread)
        self.starts.append(start.reshape(-1).double().cpu())
        msg["value"] = transform(center + spread * start)

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["is_observed"] and self.blocks.pop(msg["name"], None):  # conditioned further out
            self.starts.pop()

    def _pyro_post_param(self, msg: Any) -> None:
        value = msg["value"]
        leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
        if leaf is not None and leaf.requires_grad:
            self.learnable[msg["name"]] = leaf


def _bulk(fn: Any, transform: Any) -> tuple[Tensor, Tensor]:
    """The median and a robust deviation of a prior, in unconstrained space."""
    count = max(3, min(_PRIOR_DRAWS, 2**22 // max(fn.shape().numel(), 1)))
    try:
        draws = transform.inv(fn.sample((count,))).sort(0).values
    except NotImplementedError:  # an improper prior
        center = torch.zeros(transform.inverse_shape(fn.shape()))
        return center, torch.ones_like(center)
    center, spread = draws[count // 2], (draws[3 * count // 4] - draws[count // 4]) / 1.35
    usable = center.isfinite() & spread.isfinite() & (spread > 0)
    # A vague prior says little about where to start; its sample median is mostly noise.
    center = torch.where(usable & (center.abs() > spread / 3), center, 0.0)
    return center, torch.where(usable, spread, 1.0)


class _Placer(Messenger):
    """Gives the latent sites their values from the vector, and adds up the log density."""

    def __init__(self, blocks: dict[str, _Block], vector: Tensor, jacobian: bool) -> None:
        super().__init__()
        self.blocks, self.vector, self.jacobian = blocks, vector, jacobian
        self.terms: list[Tensor] = []
        self.values: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: Any) -> None:
        if (block := self.blocks.get(msg["name"])) is None:
            return
        own = self.vector[block.columns].to(block.center).reshape(block.center.shape)
        free = block.center + block.spread * own
        transform = biject_to(msg["fn"].support)
        msg["value"] = transform(free)
        if self.jacobian:
            stretch = transform.log_abs_det_jacobian(free, msg["value"]).sum()
            self.terms.append(stretch + block.spread.log().sum())

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            return
        if msg["name"] in self.blocks or msg["infer"].get("_deterministic"):
            self.values[msg["name"]] = msg["value"]
        if not msg["infer"].get("_deterministic"):
            density = msg["fn"].log_prob(msg["value"])
            self.terms.append(scale_and_mask(density, msg["scale"], msg["mask"]).sum())

    def _pyro_post_param(self, msg: Any) -> None:
        self.values[msg["name"]] = msg["value"]
