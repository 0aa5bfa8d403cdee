"""The adjoint of the log-likelihoods in Numba.

The likelihood does not depend on which root stands for a covariance, so Theta may be held
constant. The post-array is then linear in the pre-array ``M``, though no longer triangular, and
for a step with cotangent ``g`` its cotangent ``D`` is::

    vbar = S^-T (K^T mbar - g e)
    D11 = -vbar e^T - g S^-T        D12 = S^-T (e mbar^T L' - K^T Lbar)
    D21 = mbar e^T                  D22 = Lbar

and ``Mbar = D Theta^T``. Only ``S`` is inverted, so singular covariances need no special case.
Steps that share a factorisation sum their ``D`` before it is taken back to the matrices.
"""

from typing import NamedTuple

import numpy as np

from pyroda.kernels.jit import Array, add_product, fill, kernel, subroutine
from pyroda.kernels.kalman.factor import Matrices, Workspace, factor
from pyroda.kernels.kalman.filter import Carry, Record, Steps


class AdjointSpace(NamedTuple):
    """Scratch, transposed like the post-array, of which ``m + n`` columns matter."""

    theta: Array  #: ``(w, m + n)``, not transposed
    inverse: Array  #: ``(m, m)``: ``S^-1``, by pivot column and observation
    gain: Array  #: ``(n, m)``: ``-K S^-1``
    states: Array  #: ``(3, m + n, n)``: state rows of ``D``, their sum, those of the post-array
    observations: Array  #: ``(2, m + n, m)``: observation rows of ``D``, and their sum
    state_noises: Array  #: ``(n + k, n)``: state rows of ``Mbar``
    root: Array  #: ``(n, n)``: ``Lbar``
    vectors: Array  #: ``(4, m + n)``


def make_adjoint_space(n: int, k: int, m: int) -> AdjointSpace:
    """Scratch for ``run_adjoint``."""
    shapes = (n + k + m, m + n), (m, m), (n, m), (3, m + n, n), (2, m + n, m), (n + k, n), (n, n)
    return AdjointSpace(*map(np.empty, (*shapes, (4, m + n))))


@subroutine
def _start_run(work: Workspace, used: int, space: AdjointSpace) -> None:
    """Unpack a factorisation."""
    array, inverse = work.array, space.inverse
    n, m = space.gain.shape
    fill(inverse, 0.0)
    fill(space.gain, 0.0)
    fill(space.states[1], 0.0)
    fill(space.observations[1], 0.0)
    for c in range(m + n):
        for a in range(len(array)):
            space.theta[a, c] = array[c, m + n + a]
        for i in range(n):
            space.states[2, c, i] = array[c, m + i]
    for i in range(m):
        column = work.columns[i]
        if column >= 0:
            for j in range(i + 1):
                total = 1.0 if j == i else 0.0
                for c in range(column):
                    total -= array[c, i] * inverse[c, j]
                inverse[column, j] = total / array[column, i]
    for c in range(used):
        for i in range(n):
            weight = array[c, m + i]
            for j in range(m):
                space.gain[i, j] -= weight * inverse[c, j]


@subroutine
def _finish_run(
    space: AdjointSpace,
    root: Array,
    transition: Array,
    process_root: Array,
    observation: Array,
    observation_root: Array,
) -> None:
    """Add a run's summed ``D`` to the gradients of one set of matrices."""
    n, k = process_root.shape
    m = len(observation)
    noises = space.state_noises
    fill(noises, 0.0)
    add_product(noises, space.theta, space.states[1])
    for i in range(n):
        for c in range(n):
            weight = noises[c, i]
            for j in range(n):
                transition[i, j] += weight * root[c, j]
        for j in range(k):
            process_root[i, j] += noises[n + j, i]
    for i in range(m):
        for c in range(m + n):
            weight = space.observations[1, c, i]
            for j in range(n):
                observation[i, j] += weight * space.states[2, c, j]
            for j in range(m):
                observation_root[i, j] += weight * space.theta[n + k + j, c]


@kernel
def run_adjoint(
    matrices: Matrices,
    steps: Steps,
    carry: Carry,
    record: Record,
    cotangent: Array,
    work: Workspace,
    space: AdjointSpace,
    gradients: Matrices,
    drift_gradient: Array,
    observations_gradient: Array,
) -> None:
    """Add to the gradients those of ``sum(cotangent * log_likelihoods)`` before any failure.

    ``cotangent`` is ``(B, T)`` and ``work`` tracks all ``w`` rows.
    """
    n, m = space.gain.shape
    inverse, gain, root_bar, noises = space.inverse, space.gain, space.root, space.state_noises[:n]
    states, state_sum, post = space.states[0], space.states[1], space.states[2]
    observations, observation_sum = space.observations[0], space.observations[1]
    mean_bar, predicted_bar = space.vectors[0], space.vectors[1]
    innovation_bar, weighted = space.vectors[2], space.vectors[3]

    for b in range(len(cotangent)):
        fill(root_bar, 0.0)
        fill(space.vectors, 0.0)
        t = carry.length[b] - 1
        while t >= 0:
            slot, index = record.slot[b, t], steps.which[t]
            before = record.roots[slot - 1]
            used = factor(matrices, b, index, steps.present[b, t], before, carry.exact[b], work)
            _start_run(work, used, space)
            fill(states, 0.0)
            fill(observations, 0.0)
            transition = matrices.transition[b % len(matrices.transition), index]
            observation = matrices.observation[b % len(matrices.observation), index]
            transition_bar = gradients.transition[b % len(gradients.transition), index]
            observation_bar = gradients.observation[b % len(gradients.observation), index]
            live_states, live_observations = states[: used + n], observations[: used + n]

            while t >= 0 and record.slot[b, t] == slot:
                g, whitened = cotangent[b, t], record.whitened[b, t]
                for i in range(m):
                    total = 0.0
                    for c in range(used):
                        total += inverse[c, i] * whitened[c]
                    weighted[i] = total
                    total *= g
                    for j in range(n):
                        total += gain[j, i] * mean_bar[j]
                    innovation_bar[i] = observations_gradient[b, t, i] = -total
                for c in range(used):
                    for i in range(n):
                        states[c, i] = mean_bar[i] * whitened[c]
                    for i in range(m):
                        observations[c, i] = g * (weighted[i] * whitened[c] - inverse[c, i])
                for j in range(n):
                    c, total = used + j, 0.0
                    for i in range(n):
                        states[c, i] = root_bar[j, i]
                        total += mean_bar[i] * post[c, i]
                    for i in range(m):
                        observations[c, i] = weighted[i] * total
                add_product(live_observations, states, gain)
                # The observation rows are H times the state rows, so their cotangent flows there
                # too.
                add_product(live_states, observations, observation)
                for c in range(used + n):
                    for i in range(n):
                        state_sum[c, i] += states[c, i]
                    for i in range(m):
                        observation_sum[c, i] += observations[c, i]
                fill(noises, 0.0)
                add_product(noises, space.theta, states)
                fill(root_bar, 0.0)
                add_product(root_bar, noises, transition)

                for j in range(n):
                    total = mean_bar[j]
                    for i in range(m):
                        if work.columns[i] >= 0:
                            total -= observation[i, j] * innovation_bar[i]
                            change = innovation_bar[i] * record.predicted_mean[b, t, j]
                            observation_bar[i, j] -= change
                    predicted_bar[j] = drift_gradient[b, t, j] = total
                t -= 1
                if t >= 0:
                    for j in range(n):
                        total, earlier = 0.0, record.mean[b, t, j]
                        for i in range(n):
                            total += transition[i, j] * predicted_bar[i]
                            transition_bar[i, j] += predicted_bar[i] * earlier
                        mean_bar[j] = total

            process_bar = gradients.process_root[b % len(gradients.process_root), index]
            noise_bar = gradients.observation_root[b % len(gradients.observation_root), index]
            _finish_run(space, before, transition_bar, process_bar, observation_bar, noise_bar)
