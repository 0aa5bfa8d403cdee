"""Smoothed moments and path draws in Numba; ``pyroda.ops.kalman.smoother`` explains the method."""

import numpy as np

from pyroda.kernels.jit import Array, add_product, fill, kernel, unsigned
from pyroda.kernels.kalman.factor import Matrices, Workspace, factor, has_settled, reflect
from pyroda.kernels.kalman.filter import Carry, Record, Steps


@kernel
def run_smoother(
    matrices: Matrices,
    steps: Steps,
    carry: Carry,
    record: Record,
    work: Workspace,
    stack: Array,
    squares: Array,
    vectors: Array,
    mean: Array,
    variance: Array,
    roots: Array,
) -> None:
    """Write smoothed ``mean`` and ``variance``, ``(B, T, n)``, for the series that did not fail.

    ``roots``, ``(B, T, n, n)`` or empty, takes the transposed roots. ``work`` tracks ``n`` rows;
    ``stack``, ``(w, n)``, ``squares``, ``(4, n, n)``, and ``vectors``, ``(3, n)``, are scratch.
    """
    num_series, num_steps, n = mean.shape
    array, theta = work.array, unsigned(len(work.columns) + n)
    spread, carried, transposed, root = squares[0], squares[1], squares[2], squares[3]
    centre, earlier, marginal = vectors[0], vectors[1], vectors[2]
    for b in range(num_series):
        if carry.length[b] < num_steps:
            continue
        fill(spread, 0.0)
        for i in range(n):
            centre[i], spread[i, i] = 0.0, 1.0
        current, used, settled = -1, 0, False
        for t in range(num_steps - 1, -1, -1):
            slot = record.slot[b, t]
            if slot != current:
                current, settled = slot, False
                before, present = record.roots[slot - 1], steps.present[b, t]
                used = factor(matrices, b, steps.which[t], present, before, carry.exact[b], work)
                for j in range(n):
                    for i in range(n):
                        carried[j, i] = array[used + j, theta + unsigned(i)]
                        transposed[j, i] = record.roots[slot, j, i]
            if not settled:
                fill(root, 0.0)
                add_product(root, spread, transposed)
                for i in range(n):
                    total = 0.0
                    for j in range(n):
                        total += root[j, i] * root[j, i]
                    marginal[i] = total
                live = stack[: len(stack) - used]
                fill(live, 0.0)
                add_product(live[:n], spread, carried)
                for c in range(n, len(live)):
                    for i in range(n):
                        live[c, i] = array[used + c, theta + unsigned(i)]
                column = np.int64(0)  # A literal would compile ``reflect`` a second time.
                for i in range(n):
                    if reflect(live, i, column, work.reflector, work.active) >= 0:
                        column += 1
                settled = has_settled(live, spread)
                for j in range(n):
                    for i in range(n):
                        spread[j, i] = live[j, i]

            for i in range(n):
                shift, total = 0.0, 0.0
                for j in range(n):
                    shift += transposed[j, i] * centre[j]
                    total += carried[j, i] * centre[j]
                for c in range(used):
                    total += array[c, theta + unsigned(i)] * record.whitened[b, t, c]
                mean[b, t, i] = record.mean[b, t, i] + shift
                variance[b, t, i] = marginal[i]
                earlier[i] = total
            centre, earlier = earlier, centre
            if len(roots) > 0:
                for j in range(n):
                    for i in range(n):
                        roots[b, t, j, i] = root[j, i]


@kernel
def run_sampler(
    matrices: Matrices,
    steps: Steps,
    carry: Carry,
    record: Record,
    work: Workspace,
    noise: Array,
    vectors: Array,
    paths: Array,
) -> None:
    """Turn ``noise``, ``(B, T, k + m, S)``, into ``paths``, ``(B, T, n, S)``, which start as zeros.

    ``work`` tracks all ``w`` rows, and ``vectors``, ``(2, w, S)``, is scratch.
    """
    num_series, num_steps, n, num_samples = paths.shape
    array, theta = work.array, len(work.columns) + n
    width = len(array)
    sources, rotated = vectors[0], vectors[1]
    for b in range(num_series):
        if carry.length[b] < num_steps:
            continue
        fill(sources, 0.0)
        current, used = -1, 0
        for visit in range(2 * num_steps):
            forward = visit < num_steps
            t = visit if forward else 2 * num_steps - 1 - visit
            slot = record.slot[b, t]
            if slot != current:
                current = slot
                before, present = record.roots[slot - 1], steps.present[b, t]
                used = factor(matrices, b, steps.which[t], present, before, carry.exact[b], work)
            path = paths[b, t]
            fill(rotated, 0.0)
            if forward:
                # Rotate the noise, and park Theta_13 w in the output until the way back.
                for a in range(width):
                    if a >= n:
                        for s in range(num_samples):
                            sources[a, s] = noise[b, t, a - n, s]
                    for c in range(used, width):
                        weight = array[c, theta + a]
                        for s in range(num_samples):
                            rotated[c, s] += weight * sources[a, s]
                for i in range(n):
                    for c in range(used + n, width):
                        weight = array[c, theta + i]
                        for s in range(num_samples):
                            path[i, s] += weight * rotated[c, s]
            else:
                for i in range(n):
                    total = 0.0
                    for c in range(used):
                        total += array[c, theta + i] * record.whitened[b, t, c]
                    for s in range(num_samples):
                        rotated[used + i, s] = path[i, s] + total
                        path[i, s] = record.mean[b, t, i]
                    for j in range(n):
                        weight, scale = array[used + j, theta + i], record.roots[slot, j, i]
                        for s in range(num_samples):
                            rotated[used + i, s] += weight * sources[j, s]
                            path[i, s] += scale * sources[j, s]
            for i in range(n):
                for s in range(num_samples):
                    sources[i, s] = rotated[used + i, s]
