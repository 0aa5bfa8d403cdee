"""The likelihood over a stretch in which the covariance has settled.

There the new mean and the whitened residual are one fixed matrix times the drift, the observations
and the old mean. That form has no guard against cancellation, so it is left as soon as the mean
is large against its deviation.
"""

import math

from pyroda.kernels.jit import Array, signed, subroutine, unsigned
from pyroda.kernels.kalman.factor import Workspace
from pyroda.kernels.lanes import LANES, fused, load, store, wide
from pyroda.ops.kalman.system import CANCELLATION


@subroutine
def _tabulate(work: Workspace, used: int, table: Array, result: Array) -> None:
    """Row ``j`` of ``table`` is what a step makes of input ``j``: states, then residuals."""
    n, m = work.observation.shape
    for j in range(2 * n + m):
        for r in range(len(result)):
            result[r] = 0.0
        for i in range(n):
            result[i] = work.transition[j - n - m, i] if j >= n + m else 1.0 * (i == j)
        for i in range(m):
            column = work.columns[i]
            if column >= 0:
                total = 1.0 * (j == n + i)
                for r in range(n):
                    total -= work.observation[r, i] * result[r]
                for c in range(column):
                    total -= work.array[c, i] * result[n + c]
                result[n + column] = total / work.array[column, i]
        for c in range(used):
            for i in range(n):
                result[i] += work.array[c, m + i] * result[n + c]
        for r in range(len(result)):
            table[r // LANES, j, r % LANES] = result[r]


@subroutine
def coast(
    work: Workspace,
    used: int,
    constant: float,
    deviation: Array,
    drift: Array,
    bias: Array,
    observations: Array,
    span: tuple[int, int],
    limit: float,
    table: Array,
    vectors: Array,
    mean: Array,
    log_likelihoods: Array,
) -> int:
    """Advance one series' ``mean`` through ``span``, and return the first step not taken.

    ``table``, ``(blocks, 2n + m, LANES)``, and ``vectors``, two long rows, are scratch.
    """
    n, m = work.observation.shape
    _tabulate(work, used, table, vectors[1, : len(table) * LANES])
    states, sensors, zero = unsigned(n), unsigned(m), wide()
    old, new = unsigned(0), unsigned(1)  # rows of ``vectors``, which take turns
    for i in range(states):
        vectors[old, i] = mean[i]
    reached = span[1]
    for t in range(unsigned(span[0]), unsigned(span[1])):
        drifts = False  # most models have none, which spares a third of the work
        for j in range(states):
            drifts |= drift[t, j] != 0.0
        for block in range(unsigned(len(table))):
            # Two sums, so that only the mean's terms wait for the step before.
            given, carried, rows = zero, zero, table[block]
            for j in range(sensors):
                given = fused(
                    observations[t, j] - bias[t, j], load(rows, states + j, 0, zero), given
                )
            for j in range(states if drifts else unsigned(0)):
                given = fused(drift[t, j], load(rows, j, 0, zero), given)
            for j in range(states):
                carried = fused(vectors[old, j], load(rows, states + sensors + j, 0, zero), carried)
            store(vectors, new, block * unsigned(LANES), fused(1.0, given, carried))
        value = constant
        for c in range(states, states + unsigned(used)):
            value -= 0.5 * vectors[new, c] * vectors[new, c]
        for i in range(states):
            small = CANCELLATION * abs(vectors[old, i]) <= deviation[i]
            if not (small and abs(vectors[new, i]) <= limit):
                value = math.nan
                break
        if not abs(value) <= limit:
            reached = signed(t)
            break
        log_likelihoods[t] = value
        old, new = new, old
    for i in range(states):
        mean[i] = vectors[old, i]
    return reached
