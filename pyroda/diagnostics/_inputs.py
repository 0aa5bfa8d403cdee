"""Marginals, distributions and tensors, checked and brought to a few plain forms."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from pyroda.errors import DataError, UnavailableError
from pyroda.options import check_count
from pyroda.results.marginal import Marginal

_BELOW_ONE_DEVIATION = 0.8413447460685429


class Sample(NamedTuple):
    """Members ``(*shape, N)``, with normalised weights of the same shape or all equal."""

    members: Tensor
    weights: Tensor | None


def as_tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
    if isinstance(value, np.ndarray):
        value = value.copy()
    try:
        tensor = torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError, KeyError) as error:
        raise DataError(
            f"{name} cannot be a {type(value).__name__}. Pick out one site, as in "
            "posterior['x'] or truth['x']."
        ) from error
    return tensor if tensor.is_complex() else tensor.to(torch.result_type(tensor, 1.0))


def matched(name: str, value: Any, estimate: Tensor) -> Tensor:
    """Known values that have the shape of ``estimate``, and are complex only if it is."""
    known = as_tensor(name, value).to(estimate.device)
    if known.shape != estimate.shape:
        raise DataError(
            f"The shape of {name} is {tuple(known.shape)}, but the estimate is of a quantity "
            f"with shape {tuple(estimate.shape)}. They must be the same, with time first."
        )
    if known.is_complex() != estimate.is_complex():
        raise DataError(f"Of {name} and the estimate, only one is complex.")
    return known


def parts(values: Tensor) -> Tensor:
    """Complex values with a last dimension for their two parts, both NaN if either is."""
    if not values.is_complex():
        return values
    both = torch.stack([values.real, values.imag], -1)
    return both.masked_fill(values.isnan().unsqueeze(-1), torch.nan)


def after_burn_in(burn_in: int, values: Tensor) -> slice:
    if values.dim() == 0:
        raise DataError("Time must be the first dimension, but this is a scalar.")
    if check_count("burn_in", burn_in, 0) >= len(values):
        raise DataError(f"burn_in={burn_in} leaves none of the {len(values)} steps.")
    return slice(burn_in, None)


def sample_of(source: Any, weights: Tensor | None = None) -> Sample:
    """From a marginal, or from members ``(time, N, ...)`` and weights ``(time, N)``."""
    if isinstance(source, Marginal):
        refuse_weights(weights)
        members, weights = source.members, source.weights
        if members.shape[:1] != source.mean.shape[:1] or weights.dim() < 2:
            raise DataError("This marginal has no time dimension. Pass marginal.members[None].")
    else:
        members = as_tensor("The ensemble", source)
    if members.dim() < 2 or members.shape[1] == 0:
        raise DataError(f"An ensemble needs shape (time, member, ...), not {tuple(members.shape)}.")
    if weights is None:
        return Sample(members.movedim(1, -1), None)
    weights = as_tensor("weights", weights).to(members.real)
    if weights.dim() < 2 or weights.shape != members.shape[: weights.dim()]:
        raise DataError(
            f"weights must have shape {tuple(members.shape[:2])}, not {tuple(weights.shape)}."
        )
    total = weights.sum(1, keepdim=True)
    if not ((weights >= 0).all() and ((total > 0) & total.isfinite()).all()):
        raise DataError("weights must be finite, not negative, and at no step all zero.")
    if (weights == weights[:, :1]).all():
        return Sample(members.movedim(1, -1), None)
    weights = (weights / total).reshape(weights.shape + (1,) * (members.dim() - weights.dim()))
    members = members.where(weights > 0, 0.0)  # a dead particle may hold NaN
    return Sample(members.movedim(1, -1), weights.expand(members.shape).movedim(1, -1))


def refuse_weights(weights: Tensor | None) -> None:
    if weights is not None:
        raise DataError("weights go only with a tensor of members.")


def in_parts(sample: Sample) -> Sample:
    """A complex sample ``(*shape, N)`` as a real one ``(*shape, 2, N)``."""
    if not sample.members.is_complex():
        return sample
    members, weights = parts(sample.members).mT, sample.weights
    return Sample(members, None if weights is None else weights.unsqueeze(-2).expand_as(members))


def has_members(marginal: Marginal) -> bool:
    try:
        return marginal.weights is not None
    except UnavailableError:
        return False


def deviation_of_parts(marginal: Marginal) -> Tensor:
    """The deviations of a marginal, laid out as ``parts(mean)``."""
    if not marginal.mean.is_complex():
        return marginal.stddev
    variances = marginal.covariance_matrix.diagonal(dim1=-2, dim2=-1)
    return variances.reshape(*marginal.mean.shape, 2).sqrt()


def gaussian_of(source: Marginal | Normal) -> tuple[Tensor, Tensor]:
    """The mean and deviation of each real part. A marginal must prove to be Gaussian."""
    if isinstance(source, Normal):
        return source.loc, source.scale
    mean, deviation = parts(source.mean), deviation_of_parts(source)
    excess = (parts(source.quantile(_BELOW_ONE_DEVIATION)) - mean - deviation).abs()
    allowed = 1e-4 * deviation + 4 * torch.finfo(mean.dtype).eps * mean.abs()
    if has_members(source) or (excess > allowed).any():
        raise UnavailableError(
            "This marginal is not Gaussian. Score draws from it instead: "
            "posterior.sample(n)['x'].transpose(0, 1)."
        )
    return mean, deviation
