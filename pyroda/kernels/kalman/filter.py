"""The forward pass in Numba.

Covariances do not depend on the observations, so once the root has settled one factorisation serves
a whole run of steps. Backward passes need only each run's root, from which they factor again.
"""

import math
from typing import NamedTuple

from pyroda.kernels.jit import Array, kernel, signed, subroutine, unsigned
from pyroda.kernels.kalman.coast import coast
from pyroda.kernels.kalman.factor import (
    MISSING,
    REDUNDANT,
    Matrices,
    Workspace,
    factor,
    has_settled,
    is_noise_free,
)
from pyroda.ops.kalman.system import CANCELLATION, MAX_REFINEMENTS, SLACK, SLACK_PER_STEP

_LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)


class Steps(NamedTuple):
    """The last five fields of a ``LinearSystem``."""

    which: Array
    drift: Array
    bias: Array
    observations: Array
    present: Array


class Carry(NamedTuple):
    """What each series takes from one stretch of time to the next."""

    mean: Array  #: ``(B, n)``
    root: Array  #: ``(B, n, n)``, transposed
    history: Array  #: ``(B, n)``: the largest terms ever summed into each mean
    exact: Array  #: ``(B,)``, bool: whether any observation is free of noise
    length: Array  #: ``(B,)``: the number of steps done without overflow


class Record(NamedTuple):
    """The filter's output at every step. All are empty if nothing is to be kept."""

    mean: Array  #: ``(B, T, n)``
    variance: Array  #: ``(B, T, n)``
    predicted_mean: Array  #: ``(B, T, n)``
    predicted_variance: Array  #: ``(B, T, n)``
    observation_mean: Array  #: ``(B, T, m)``
    observation_variance: Array  #: ``(B, T, m)``
    whitened: Array  #: ``(B, T, m)``: ``e``, by pivot column
    used: Array  #: ``(B, T, m)``, bool: present and not redundant
    slot: Array  #: ``(B, T)``: a step's factorisation takes ``roots[slot - 1]`` to ``roots[slot]``
    roots: Array  #: ``(capacity, n, n)``, transposed


@kernel
def mark_exact(observation_root: Array, which: Array, present: Array, exact: Array) -> None:
    """Set ``exact``, ``(B,)``, for each series in which a noise-free observation is present."""
    for b in range(len(present)):
        for i in range(present.shape[2]):
            checked = -1
            for t in range(len(which)):
                if which[t] != checked and present[b, t, i]:
                    checked = which[t]
                    if is_noise_free(observation_root[b % len(observation_root), checked], i):
                        exact[b] = True


@subroutine
def _add_noise_estimate(
    work: Workspace, observation_root: Array, change: Array, spare: Array, noise: Array
) -> None:
    """``noise += R R^T S^-T change``; ``change``, by pivot column, is overwritten."""
    m = len(work.columns)
    for i in range(m):
        spare[i] = 0.0
    for i in range(m - 1, -1, -1):
        column = work.columns[i]
        if column >= 0:
            weight = change[column] / work.array[column, i]
            for c in range(column):
                change[c] -= work.array[c, i] * weight
            for j in range(m):
                spare[j] += observation_root[i, j] * weight
    for i in range(m):
        for j in range(m):
            noise[i] += observation_root[i, j] * spare[j]


@subroutine
def _contradicts(
    work: Workspace, size: Array, previous: Array, history: Array, residual: Array, slack: float
) -> bool:
    """Whether a redundant observation is off by more than round-off. Also updates ``history``.

    ``size``, ``(m + n,)``, comes in holding the sizes of the observations, biases and drift.
    """
    n, m = work.observation.shape
    for j in range(n):
        for i in range(n):
            size[m + i] += abs(work.transition[j, i] * previous[j])
    contradiction = False
    for i in range(m):
        for j in range(n):
            size[i] += abs(work.observation[j, i]) * size[m + j]
    for i in range(m):
        column = work.columns[i]
        if column >= 0:
            for r in range(i + 1, m + n):
                size[r] += abs(work.array[column, r]) / work.array[column, i] * size[i]
        elif column == REDUNDANT:
            for j in range(n):
                size[i] += abs(work.observation[j, i]) * history[j]
            contradiction |= abs(residual[i]) > slack * size[i]
    for i in range(n):
        history[i] = max(history[i], size[m + i])
    return contradiction


@subroutine
def _end_of_stretch(which: Array, present: Array, first: int) -> int:
    """The first later step with other matrices or other observations missing."""
    for t in range(unsigned(first + 1), unsigned(len(which))):
        if which[t] != which[first]:
            return signed(t)
        for i in range(unsigned(present.shape[1])):
            if present[t, i] != present[first, i]:
                return signed(t)
    return len(which)


@kernel
def run_filter(
    matrices: Matrices,
    steps: Steps,
    carry: Carry,
    start: int,
    epsilon: float,
    limit: float,
    work: Workspace,
    vectors: Array,
    new_root: Array,
    table: Array,
    record: Record,
    log_likelihoods: Array,
) -> bool:
    """Filter ``steps``, which begin at step ``start``, into ``log_likelihoods``, ``(B, T)``.

    ``epsilon`` and ``limit`` describe the caller's dtype. ``vectors``, 13 long rows,
    ``new_root``, ``(n, n)``, and ``table``, for ``coast``, are scratch.
    A series stops where it overflows, and nothing is
    written from there on. Returns False if ``record.roots`` is too short.
    """
    which, drift, bias, observations, present = steps
    num_series, num_steps, n = drift.shape
    m = bias.shape[2]
    array, columns = work.array, work.columns
    transition, observation = work.transition, work.observation
    predicted, updated, variance, deviation = vectors[0], vectors[1], vectors[2], vectors[3]
    residual, whitened, change, inverse = vectors[4], vectors[5], vectors[6], vectors[7]
    noise, spare, forecast = vectors[8], vectors[9], vectors[10]
    keep, slot, first_state = len(record.slot) > 0, -1, unsigned(m)

    for b in range(num_series):
        if carry.length[b] < start:
            continue
        mean, root, exact = carry.mean[b], carry.root[b], carry.exact[b]
        settled, used, constant = False, 0, 0.0
        alike_until = coasted_until = 0
        for t in range(num_steps):
            if t < coasted_until:
                continue
            reuse = settled and which[t] == which[t - 1]
            for i in range(m):
                reuse &= present[b, t, i] == (columns[i] != MISSING)
            if reuse and t >= alike_until and not (keep or exact):
                alike_until = _end_of_stretch(which, present[b], t)
                if alike_until - t > 4 * (n + m):
                    coasted_until = coast(
                        work, used, constant, deviation, drift[b], bias[b], observations[b],
                        (t, alike_until), limit, table, vectors[11:], mean, log_likelihoods[b],
                    )  # fmt: skip
                    carry.length[b] += coasted_until - t
                    if t < coasted_until:
                        continue
            healthy = True
            if not reuse:
                used = factor(matrices, b, which[t], present[b, t], root, exact, work)
                constant = -used * _LOG_ROOT_TWO_PI
                for i in range(m):
                    healthy &= work.variance[i] <= limit or columns[i] == MISSING
                    if columns[i] >= 0:
                        constant -= math.log(array[columns[i], i])
                        inverse[i] = 1.0 / array[columns[i], i]
                for i in range(n):
                    healthy &= work.variance[m + i] <= limit
                    total = 0.0
                    for j in range(n):
                        new_root[j, i] = array[used + j, m + i]
                        total += new_root[j, i] * new_root[j, i]
                    variance[i], deviation[i] = total, math.sqrt(total)
                settled = has_settled(new_root, root)
                if keep:
                    slot += 1 if t > 0 else 2
                    if slot >= len(record.roots):
                        return False
                for j in range(n):
                    for i in range(n):
                        if keep:
                            record.roots[slot - 1, j, i] = root[j, i]
                            record.roots[slot, j, i] = new_root[j, i]
                        root[j, i] = new_root[j, i]

            for i in range(n):
                total = drift[b, t, i]
                for j in range(n):
                    total += transition[j, i] * mean[j]
                predicted[i] = updated[i] = total
                healthy &= abs(total) <= limit
            # An update that cancels most of the mean loses digits, so it is repeated on what
            # the new mean and the estimated observation noise leave unexplained.
            for attempt in range(MAX_REFINEMENTS):
                for i in range(m):
                    total = bias[b, t, i]
                    for j in range(n):
                        total += observation[j, i] * updated[j]
                    if attempt == 0:
                        forecast[i], noise[i], whitened[i] = total, 0.0, 0.0
                    total = observations[b, t, i] - total - noise[i]
                    column = columns[i]
                    if column >= 0:
                        for c in range(column):
                            total -= array[c, i] * change[c]
                        change[column] = total * inverse[i]
                        whitened[column] += change[column]
                    elif column == REDUNDANT:
                        for r in range(i):
                            if columns[r] >= 0:
                                total -= array[columns[r], i] * change[columns[r]]
                        residual[i] = total
                        healthy &= abs(total) <= limit
                cancelled = False
                for i in range(n):
                    total = updated[i]
                    for c in range(used):
                        total += array[c, first_state + unsigned(i)] * change[c]
                    cancelled |= CANCELLATION * abs(updated[i]) > abs(total) + deviation[i]
                    updated[i] = total
                if not cancelled:
                    break
                roots = matrices.observation_root
                _add_noise_estimate(work, roots[b % len(roots), which[t]], change, spare, noise)

            value = constant
            for c in range(used):
                value -= 0.5 * whitened[c] * whitened[c]
            healthy &= abs(value) <= limit
            if exact:
                for i in range(m):
                    spare[i] = abs(observations[b, t, i]) + abs(bias[b, t, i])
                for i in range(n):
                    spare[m + i] = abs(drift[b, t, i])
                slack = epsilon * (SLACK + SLACK_PER_STEP * (start + t))
                if _contradicts(work, spare, mean, carry.history[b], residual, slack):
                    value = -math.inf
            for i in range(n):
                mean[i] = updated[i]
                healthy &= abs(updated[i]) <= limit
            if not healthy:
                break
            carry.length[b] += 1
            log_likelihoods[b, t] = value
            if keep:
                record.slot[b, t] = slot
                for i in range(n):
                    record.mean[b, t, i] = updated[i]
                    record.variance[b, t, i] = variance[i]
                    record.predicted_mean[b, t, i] = predicted[i]
                    record.predicted_variance[b, t, i] = work.variance[first_state + unsigned(i)]
                for i in range(m):
                    record.observation_mean[b, t, i] = forecast[i]
                    record.observation_variance[b, t, i] = work.variance[i]
                    record.whitened[b, t, i] = whitened[i]
                    record.used[b, t, i] = columns[i] >= 0
    return True
