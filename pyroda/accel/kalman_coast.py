"""The likelihood over a stretch in which the covariance has settled.

There the new mean and the whitened residual are one fixed matrix times the drift, the readings
and the old mean. That form has no guard against cancellation, so it is left as soon as the mean
is large against its deviation.
"""

from pyroda.accel.jit import Array, signed, subroutine, unsigned
from pyroda.accel.kalman_factor import Workspace
from pyroda.ops.kalman import CANCELLATION

LANES = 8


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
    readings: Array,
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
    given, result = vectors[0], vectors[1, : len(table) * LANES]
    _tabulate(work, used, table, result)
    # Most models have no drift, which spares a third of the work.
    drifts = False
    for t in range(unsigned(span[0]), unsigned(span[1])):
        for i in range(unsigned(n)):
            drifts |= drift[t, i] != 0.0
    first = 0 if drifts else n
    for t in range(unsigned(span[0]), unsigned(span[1])):
        for i in range(unsigned(n - first)):
            given[i] = drift[t, i]
        for i in range(unsigned(m)):
            given[unsigned(n) + i] = readings[t, i] - bias[t, i]
        safe = True
        for i in range(unsigned(n)):
            given[unsigned(n + m) + i] = mean[i]
            safe &= CANCELLATION * abs(mean[i]) <= deviation[i]
        for block in range(unsigned(len(table))):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
            for j in range(unsigned(first), unsigned(2 * n + m)):
                x, row = given[j], table[block, j]
                s0, s1, s2, s3 = s0 + x * row[0], s1 + x * row[1], s2 + x * row[2], s3 + x * row[3]
                s4, s5, s6, s7 = s4 + x * row[4], s5 + x * row[5], s6 + x * row[6], s7 + x * row[7]
            out = result[block * unsigned(LANES) :]
            out[0], out[1], out[2], out[3] = s0, s1, s2, s3
            out[4], out[5], out[6], out[7] = s4, s5, s6, s7
        value = constant
        for c in range(unsigned(n), unsigned(n + used)):
            value -= 0.5 * result[c] * result[c]
        for i in range(unsigned(n)):
            safe &= abs(result[i]) <= limit
        if not (safe and abs(value) <= limit):
            return signed(t)
        for i in range(unsigned(n)):
            mean[i] = result[i]
        log_likelihoods[t] = value
    return span[1]
