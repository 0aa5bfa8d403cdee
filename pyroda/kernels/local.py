"""Numba twins of the localised updates in ``pyroda.ops.local``, for the CPU.

A local analysis needs two functions of a small matrix, but only applied to one vector. Chebyshev
series give both from the same products, several times faster than an eigendecomposition.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pyroda.kernels.jit import Array, kernel
from pyroda.ops import local
from pyroda.ops.ensemble import Innovation

#: Series ``level`` covers eigenvalues up to ``2 ** ((level - _LEVEL_ONE) / 2)``.
_LEVEL_ONE, _NUM_LEVELS = 12, 29
_POINTS_PER_THREAD = 2000


@cache
def _series() -> tuple[Array, Array]:
    """Coefficients ``(level, term, 2)`` of ``1 / (1 + x)`` and its root, and the terms needed."""
    bounds = 2.0 ** ((np.arange(_NUM_LEVELS) - _LEVEL_ONE) / 2)
    decay = (np.sqrt(1 + bounds) - 1) / (np.sqrt(1 + bounds) + 1)
    lengths = np.ceil(math.log(1e-15) / np.log(decay)).astype(np.int64) + 1
    count = int(lengths.max())
    # Reduced in integers, so that large angles lose no digits.
    phases = np.outer(np.arange(count), 2 * np.arange(count) + 1) % (4 * count)
    cosines = np.cos(np.pi * phases / (2 * count))
    shifted = 1 + bounds[:, None] * (cosines[1] + 1) / 2
    coefficients = 2 / count * cosines @ np.stack([1 / shifted, shifted**-0.5], -1)
    coefficients[:, 0] /= 2
    return np.ascontiguousarray(coefficients), lengths


@kernel
def _transform(
    members: Array,
    white: Array,
    residual: Array,
    index: Array,
    taper: Array,
    coefficients: Array,
    lengths: Array,
    span: tuple[int, int],
    gram: Array,
    vectors: Array,
    result: Array,
    skipped: Array,
) -> None:
    count = members.shape[0]
    pull, inverse, root = vectors[0], vectors[1], vectors[2]
    for point in range(span[0], span[1]):
        older, old, product = vectors[3], vectors[4], vectors[5]
        mean = 0.0
        for i in range(count):
            mean += members[i, point] / count
            pull[i] = 0.0
            for j in range(count):
                gram[i, j] = 0.0
        for k in range(index.shape[1]):
            weight, row = taper[point, k], white[index[point, k]]
            if weight != 0.0:
                for i in range(count):
                    scaled = weight * row[i]
                    pull[i] += scaled * residual[index[point, k]]
                    for j in range(count):
                        gram[i, j] += scaled * row[j]
        for j in range(count):
            product[j] = 0.0
        for i in range(count):
            for j in range(count):
                product[j] += gram[i, j] * gram[i, j]
        squares = 1e-300
        for j in range(count):
            squares += product[j]
        level = math.log2(squares) + _LEVEL_ONE  # the Frobenius norm bounds the eigenvalues
        if not level <= _NUM_LEVELS - 1:
            skipped[point] = True
            continue
        series = max(math.ceil(level), 0)
        stretch = 2.0 / 2.0 ** ((series - _LEVEL_ONE) / 2)
        for i in range(count):
            older[i], old[i] = 0.0, members[i, point] - mean
            inverse[i] = coefficients[series, 0, 0] * old[i]
            root[i] = coefficients[series, 0, 1] * old[i]
        for term in range(1, lengths[series]):
            for j in range(count):
                product[j] = 0.0
            for i in range(count):
                entry = old[i]
                for j in range(count):
                    product[j] += entry * gram[i, j]
            twice = 1.0 if term == 1 else 2.0
            for j in range(count):
                older[j] = twice * (stretch * product[j] - old[j]) - older[j]
                inverse[j] += coefficients[series, term, 0] * older[j]
                root[j] += coefficients[series, term, 1] * older[j]
            older, old = old, older
        shift = 0.0
        for i in range(count):
            shift += pull[i] * inverse[i]
        for i in range(count):
            result[i, point] = mean + shift / math.sqrt(count - 1) + root[i]


def _arrays(*tensors: Tensor) -> list[Array]:
    return [np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors]


def transform_locally(
    members: Tensor, white: Tensor, residual: Tensor, index: Tensor, taper: Tensor
) -> Tensor:
    """New members ``(B, N, n)``, from whitened anomalies ``(B, m, N)`` and residuals ``(B, m)``."""
    *by_series, near, weights = _arrays(members.double(), white, residual, index, taper)
    _, count, size = members.shape
    result, skipped = np.empty(members.shape), np.zeros((len(members), size), np.bool_)

    def work(span: tuple[int, int]) -> None:
        scratch = np.empty((count, count)), np.empty((6, count))
        for series, own in enumerate(zip(*by_series, strict=True)):
            outputs = result[series], skipped[series]
            _transform(*own, near, weights, *_series(), span, *scratch, *outputs)

    threads = min(torch.get_num_threads(), size // _POINTS_PER_THREAD)
    if threads < 2:
        work((0, size))
    else:
        spans = [(size * i // threads, size * (i + 1) // threads) for i in range(threads)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, spans))
    updated = torch.from_numpy(result)
    if skipped.any():  # observations so precise that a series would be long
        points = torch.from_numpy(np.flatnonzero(skipped.any(0)))
        ones = torch.ones_like(residual)
        innovation = Innovation(white.mT, residual, ones, ones.bool())
        updated[..., points] = local.transform_locally(
            members[..., points].double(), innovation, index[points], taper[points], False
        )
    return updated.to(members.dtype)


@kernel
def _adjust(
    joint: Array,
    observations: Array,
    noise: Array,
    present: Array,
    floors: Array,
    index: Array,
    taper: Array,
    vectors: Array,
) -> float:
    count, first = joint.shape[1], joint.shape[0] - len(observations)
    anomalies, shift, log_likelihood = vectors[0], vectors[1], 0.0
    for number in range(len(observations)):
        if not present[number]:
            continue
        mean, total = 0.0, noise[number] ** 2
        for i in range(count):
            mean += joint[first + number, i] / count
        for i in range(count):
            anomalies[i] = joint[first + number, i] - mean
            total += anomalies[i] ** 2 / (count - 1)
        if not total > floors[number]:
            return math.nan
        residual = observations[number] - mean
        log_likelihood -= 0.5 * (residual**2 / total + math.log(2 * math.pi * total))
        for i in range(count):
            shift[i] = residual / total - anomalies[i] / (total + noise[number] * math.sqrt(total))
        for k in range(index.shape[1]):
            if taper[number, k] != 0.0:
                row, slope = joint[index[number, k]], 0.0
                for i in range(count):
                    slope += (row[i] - row[0]) * anomalies[i]  # any offset would do
                slope *= taper[number, k] / (count - 1)
                for i in range(count):
                    row[i] += slope * shift[i]
    return log_likelihood


def adjust_serially(
    joint: Tensor,
    observations: Tensor,
    noise: Tensor,
    present: Tensor,
    index: Tensor,
    taper: Tensor,
) -> tuple[Tensor, Tensor]:
    """As ``pyroda.ops.local.adjust_serially``."""
    joint = joint.clone(memory_format=torch.contiguous_format)
    floors = local.least_variances(joint[:, joint.shape[1] - observations.shape[-1] :])
    *by_series, near, weights = _arrays(joint, observations, noise, present, floors, index, taper)
    vectors = np.empty((2, joint.shape[-1]))
    totals = [_adjust(*own, near, weights, vectors) for own in zip(*by_series, strict=True)]
    return joint, torch.tensor(totals, dtype=joint.dtype)
