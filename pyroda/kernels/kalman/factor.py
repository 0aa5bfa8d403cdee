"""One step's factorisation in Numba; ``pyroda.ops.kalman.factor`` explains the method.

Arrays and roots are held transposed, ``array[column, row]``, so that a reflection runs along
contiguous memory. A row with nothing left takes no column: with ``p`` observations used, the
post-array has ``p`` columns of ``S`` and ``K`` and then ``n`` of ``L'``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyroda.kernels.jit import Array, add_product, fill, signed, subroutine, unsigned
from pyroda.kernels.lanes import LANES, aligned, between, fused, load, single, store, wide
from pyroda.ops.kalman.system import (
    FLAT,
    REDUNDANT_ENTRY,
    ROUND_OFF_ENTRY,
    ROUND_OFF_ROW,
    SETTLED_DIAGONAL,
    SETTLED_ROW,
)

_TINY = float(np.finfo(np.float64).tiny)

MISSING = -1
REDUNDANT = -2


class Matrices(NamedTuple):
    """The first four fields of a ``LinearSystem``, or their gradients."""

    transition: Array
    process_root: Array
    observation: Array
    observation_root: Array


class Workspace(NamedTuple):
    """A factorisation and its scratch space. ``w = n + k + m`` is the number of noises."""

    array: Array  #: ``(w, m + n + tracked)``: observations, states, then leading rows of Theta
    columns: Array  #: ``(m,)``: each observation's pivot column, or MISSING or REDUNDANT
    variance: Array  #: ``(m + n,)``: forecast variances of the observations and states
    magnitude: Array  #: ``(w, m + n)``: size of the terms that were summed into each entry
    inherited: Array  #: ``(m + n,)``: the same for a whole row, from the previous root alone
    reflector: Array  #: ``(w,)``
    active: Array  #: ``(w,)``: the columns that a reflection touches
    transition: Array  #: ``(n, n)``, transposed
    observation: Array  #: ``(n, m)``, transposed
    states: Array  #: ``(n + k, n)``: the predicted root
    observations: Array  #: ``(n + k, m)``: ``H`` times the predicted root


def make_workspace(n: int, k: int, m: int, tracked: int) -> Workspace:
    """Room to factor one step while keeping the first ``tracked`` rows of Theta."""
    width = n + k + m
    return Workspace(
        aligned((width, m + n + tracked)),
        np.empty(m, np.int64),
        np.empty(m + n),
        np.empty((width, m + n)),
        np.empty(m + n),
        np.empty(width),
        np.empty(width, np.uint64),
        aligned((n, n)),
        aligned((n, m)),
        aligned((n + k, n)),
        aligned((n + k, m)),
    )


@subroutine
def _reflect_rows(
    array: Array,
    column: int,
    span: tuple[int, int, int],
    reflector: Array,
    active: Array,
    norm: float,
    zero: Any,
) -> None:
    """Update the rows from ``span[1]`` to ``span[2]``, which lie in the lanes from ``span[0]``."""
    start, count = span[0], len(active)
    # Two sums, as each addition must wait for the one before.
    even = odd = zero
    for pair in range(count >> 1):
        c, d = active[unsigned(2 * pair)], active[unsigned(2 * pair + 1)]
        even = fused(reflector[c], load(array, c, start, zero), even)
        odd = fused(reflector[d], load(array, d, start, zero), odd)
    if count & 1:
        c = active[unsigned(count - 1)]
        even = fused(reflector[c], load(array, c, start, zero), even)
    head = load(array, column, start, zero)
    product = fused(1.0 / (1.0 + norm), fused(1.0, even, odd), head)
    product = between(fused(-1.0 / norm, product, zero), span[1] - start, span[2] - start)
    for c in active:
        store(array, c, start, fused(reflector[c], product, load(array, c, start, zero)))
    store(array, column, start, fused(1.0 + norm, product, head))


@subroutine
def reflect(array: Array, row: int, column: int, reflector: Array, active: Array) -> int:
    """Gather what ``row`` has from ``column`` on into ``column``, and update the later rows.

    Returns the column that was swapped in as the pivot, or -1 if the row had nothing.
    """
    i, j, one = unsigned(row), unsigned(column), unsigned(1)
    width, rows = unsigned(array.shape[0]), unsigned(array.shape[1])
    pivot, largest = j, 0.0
    for c in range(j, width):  # the only pass across the array's memory
        reflector[c], array[c, i] = array[c, i], 0.0
        if abs(reflector[c]) > largest:
            pivot, largest = c, abs(reflector[c])
    if largest < _TINY:
        return -1

    head = reflector[pivot]
    reflector[pivot] = reflector[j]
    for r in range(i + one, rows):
        value = array[pivot, r]
        array[pivot, r] = array[j, r]
        array[j, r] = value
    inverse, total, count = 1.0 / head, 1.0, unsigned(0)
    for c in range(j + one, width):
        ratio = reflector[c] * inverse
        reflector[c] = ratio
        total += ratio * ratio
        active[count] = c
        count += unsigned(ratio != 0.0)
    norm = math.sqrt(total)
    array[j, i] = largest * norm
    stop, touched = array.shape[1], active[: signed(count)]
    if stop < LANES:
        for r in range(row + 1, stop):
            _reflect_rows(array, column, (r, r, r + 1), reflector, touched, norm, single())
    else:
        for end in range(stop, row + 1, -LANES):
            span = max(end - LANES, 0), row + 1, end
            _reflect_rows(array, column, span, reflector, touched, norm, wide())
    if head > 0.0:
        for r in range(i + one, rows):
            array[j, r] = -array[j, r]
    return np.int64(pivot)  # type: ignore[return-value]


@subroutine
def has_settled(new: Array, old: Array) -> bool:
    """Whether the transposed root in the first ``n`` rows of ``new`` equals ``old``, ``(n, n)``."""
    for i in range(old.shape[0]):
        if not abs(new[i, i] - old[i, i]) <= SETTLED_DIAGONAL * old[i, i]:
            return False
        size, change = 0.0, 0.0
        for j in range(i + 1):
            size = max(size, abs(old[j, i]))
            change = max(change, abs(new[j, i] - old[j, i]))
        if change > SETTLED_ROW * size:
            return False
    return True


@subroutine
def is_noise_free(observation_root: Array, i: int) -> bool:
    """Whether observation ``i`` has no noise of its own."""
    size = 0.0
    for j in range(observation_root.shape[1]):
        size = max(size, abs(observation_root[i, j]))
    return bool(abs(observation_root[i, i]) <= ROUND_OFF_ROW * size)


@subroutine
def _start_magnitudes(root: Array, work: Workspace) -> None:
    """The pre-array again, with every term taken positive."""
    magnitude, inherited = work.magnitude, work.inherited
    n, m = work.observation.shape
    for r in range(m + n):
        inherited[r] = 0.0
    for c in range(magnitude.shape[0]):
        for r in range(m + n):
            magnitude[c, r] = abs(work.array[c, r])
        if c < n:
            for j in range(n):
                for i in range(n):
                    term = abs(root[c, j] * work.transition[j, i])
                    magnitude[c, m + i] = max(magnitude[c, m + i], term)
        for j in range(n):
            for i in range(m):
                term = magnitude[c, m + j] * abs(work.observation[j, i])
                magnitude[c, i] = max(magnitude[c, i], term)
        if c < n:
            for i in range(m):
                inherited[i] = max(inherited[i], magnitude[c, i])


@subroutine
def _reflect_magnitudes(work: Workspace, row: int, column: int, pivot: int) -> None:
    """Follow the last reflection. Maxima stand for sums, whose bounds would grow exponentially."""
    magnitude, reflector = work.magnitude, work.reflector
    width, rows = magnitude.shape
    for r in range(row, rows):
        size = magnitude[pivot, r]
        magnitude[pivot, r] = magnitude[column, r]
        for c in range(column + 1, width):
            size = max(size, magnitude[c, r] * abs(reflector[c]))
        magnitude[column, r] = size
        if r > row:
            # An observation that was mostly cancelled hands its own error on to the later rows.
            share = 0.0
            if row < work.columns.shape[0]:
                share = abs(work.array[column, r]) / work.array[column, row] / 64.0
            for c in range(column + 1, width):
                mixed = max(size * abs(reflector[c]), share * magnitude[c, row])
                magnitude[c, r] = max(magnitude[c, r], mixed)


@subroutine
def _drop_if_redundant(work: Workspace, observation_root: Array, row: int, column: int) -> bool:
    """Whether only round-off is left of an observation; if so, take that out of the states too."""
    array, magnitude = work.array, work.magnitude
    n, m = work.observation.shape
    by_entry, by_row = True, True
    for c in range(column, array.shape[0]):
        by_entry &= abs(array[c, row]) <= REDUNDANT_ENTRY * magnitude[c, row]
        by_row &= abs(array[c, row]) <= ROUND_OFF_ROW * work.inherited[row]
    if not (by_entry or by_row):
        return False
    for j in range(m):
        if observation_root[row, j] != 0.0:
            return True
    # Left in place, it would outlast the variances that it is now small beside.
    for c in range(column, array.shape[0]):
        state, largest = 0, 0.0
        for j in range(n):
            term = abs(work.observation[j, row]) * magnitude[c, m + j]
            if term > largest:
                state, largest = j, term
        if largest > 0.0:
            array[c, m + state] -= array[c, row] / work.observation[state, row]
    return True


@subroutine
def factor(
    matrices: Matrices,
    series: int,
    index: int,
    present: Array,
    root: Array,
    exact: bool,
    work: Workspace,
) -> int:
    """Factor one step into ``work`` and return the number of observations used.

    ``present`` is ``(m,)``, ``root`` is the previous filtered root, transposed, and ``exact``
    says whether the series has a noise-free observation at any step.
    """
    transition = matrices.transition[series % len(matrices.transition), index]
    process_root = matrices.process_root[series % len(matrices.process_root), index]
    observation = matrices.observation[series % len(matrices.observation), index]
    observation_root = matrices.observation_root[series % len(matrices.observation_root), index]
    array, states, observations = work.array, work.states, work.observations
    n, k = process_root.shape
    m, width = len(observation), len(array)
    first_state = unsigned(m)

    fill(array, 0.0)
    fill(states, 0.0)
    fill(observations, 0.0)
    for i in range(n):
        for j in range(n):
            work.transition[i, j] = transition[j, i]
        for j in range(m):
            work.observation[i, j] = observation[j, i]
        for j in range(k):
            states[n + j, i] = process_root[i, j]
    add_product(states[:n], root, work.transition)
    add_product(observations, states, work.observation)
    for c in range(n + k):
        for i in range(m):
            array[c, i] = observations[c, i]
        for i in range(n):
            array[c, first_state + unsigned(i)] = states[c, i]
    for i in range(m):
        for j in range(m):
            array[n + k + j, i] = observation_root[i, j]
    for c in range(array.shape[1] - m - n):
        array[c, m + n + c] = 1.0
    variance = work.variance
    for i in range(m + n):
        variance[i] = 0.0
    for c in range(width):
        for i in range(m + n):
            variance[i] += array[c, i] * array[c, i]
    careful = exact
    for i in range(m):
        careful |= work.variance[i] > FLAT * observation_root[i, i] ** 2 > 0.0
    if careful:
        _start_magnitudes(root, work)

    column = np.int64(0)
    used = column
    for row in range(m + n):
        if row < m:
            work.columns[row] = REDUNDANT if present[row] else MISSING
            if not present[row]:
                continue
            suspect = exact and is_noise_free(observation_root, row)
            if suspect and _drop_if_redundant(work, observation_root, row, column):
                continue
        elif careful:
            for c in range(used, width):
                if abs(array[c, row]) <= ROUND_OFF_ENTRY * work.magnitude[c, row]:
                    array[c, row] = 0.0
        pivot = reflect(array, row, column, work.reflector, work.active)
        if pivot < 0:
            continue
        if careful:
            _reflect_magnitudes(work, row, column, pivot)
        if row < m:
            work.columns[row] = column
            used += 1
        column += 1
    return used  # type: ignore[return-value]
