"""Tensors in and out of the Numba Kalman kernels. Results are float64, on the CPU."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from pyroda.kernels.jit import Array
from pyroda.kernels.kalman.adjoint import make_adjoint_space, run_adjoint
from pyroda.kernels.kalman.factor import Matrices, make_workspace
from pyroda.kernels.kalman.filter import Carry, Record, Steps, mark_exact, run_filter
from pyroda.kernels.kalman.smoother import run_sampler, run_smoother
from pyroda.kernels.lanes import LANES, aligned
from pyroda.ops.kalman.system import LinearSystem, Moments, forecast_covariances, square

#: How many numbers of the inputs are converted at a time when only the likelihood is wanted.
_CHUNK_SIZE = 2**20
#: How many numbers are first set aside for roots. Pages that are never written cost nothing.
_ROOTS_SIZE = 2**25


def _to_array(tensor: Tensor, dtype: type = np.float64) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True), dtype)


def _to_steps(system: LinearSystem, span: slice | None = None) -> Steps:
    which, *fields = system[4:]
    if span is not None:
        which, fields = which[span], [field[:, span] for field in fields]
    drift, bias, observations = map(_to_array, fields[:3])
    return Steps(
        _to_array(which, np.int64), drift, bias, observations, _to_array(fields[3], np.bool_)
    )


def _make_record(num_series: int, num_steps: int, n: int, m: int, capacity: int) -> Record:
    states, observations = (num_series, num_steps, n), (num_series, num_steps, m)
    # One block, because the allocator returns many middling ones to the system after each call.
    floats = [*np.empty((4, *states)), *np.empty((3, *observations))]
    used, slot = np.zeros(observations, np.bool_), np.zeros((num_series, num_steps), np.int64)
    return Record._make([*floats, used, slot, np.empty((capacity, n, n))])


class FilterPass:
    """A finished forward pass. With ``keep``, the backward passes can follow it."""

    def __init__(self, system: LinearSystem, *, keep: bool) -> None:
        self._system = system
        self._matrices = Matrices(*map(_to_array, system[:4]))
        self._num_series, self._num_steps, n = system.drift.shape
        self._sizes = n, system.process_root.shape[-1], system.bias.shape[-1]
        self._values = self._filter_keeping() if keep else self._filter_in_chunks()

    def _start(self) -> Carry:
        size, n = self._num_series, self._sizes[0]
        return Carry(
            np.zeros((size, n)),
            np.zeros((size, n, n)),
            np.zeros((size, n)),
            np.zeros(size, np.bool_),
            np.zeros(size, np.int64),
        )

    def _advance(self, steps: Steps, start: int, record: Record) -> Array | None:
        n, k, m = self._sizes
        precision = torch.finfo(self._system.observations.dtype)
        values = np.full(steps.drift.shape[:2], np.nan)
        vectors, table = (
            np.empty((13, 2 * n + m + LANES)),
            aligned((-(-(n + m) // LANES), 2 * n + m, LANES)),
        )
        scratch = make_workspace(n, k, m, 0), vectors, np.empty((n, n)), table
        position = self._carry, start, precision.eps, precision.max
        finished = run_filter(self._matrices, steps, *position, *scratch, record, values)
        return values if finished else None

    def _filter_keeping(self) -> Array:
        n, _, m = self._sizes
        self._steps = steps = _to_steps(self._system)
        needed = self._num_series * (self._num_steps + 1)
        capacity = max(_ROOTS_SIZE // max(n * n, 1), 2)
        while True:
            self._carry = self._start()
            mark_exact(self._matrices[3], steps.which, steps.present, self._carry.exact)
            capacity = min(capacity, needed)
            self._record = _make_record(self._num_series, self._num_steps, n, m, capacity)
            values = self._advance(steps, 0, self._record)
            if values is not None:
                return values
            capacity *= 8

    def _filter_in_chunks(self) -> Array:
        n, _, m = self._sizes
        length = max(_CHUNK_SIZE // max(self._num_series * (n + 2 * m), 1), 64)
        spans = [slice(start, start + length) for start in range(0, self._num_steps, length)]
        self._carry, nothing = self._start(), _make_record(0, 0, n, m, 0)
        if len(spans) == 1:
            steps = _to_steps(self._system)
            mark_exact(self._matrices[3], steps.which, steps.present, self._carry.exact)
            return cast(Array, self._advance(steps, 0, nothing))
        for span in spans:
            which = _to_array(self._system.which[span], np.int64)
            present = _to_array(self._system.present[:, span], np.bool_)
            mark_exact(self._matrices[3], which, present, self._carry.exact)
        values = np.empty((self._num_series, self._num_steps))
        for span in spans:
            values[:, span] = self._advance(_to_steps(self._system, span), span.start, nothing)
        return values

    def _failed(self) -> Array:
        return self._carry.length < self._num_steps

    def log_likelihoods(self) -> Tensor:
        """``(B, T)``."""
        return torch.from_numpy(self._values)

    def used(self) -> Tensor:
        """``(B, T, m)``: which observations were present and not redundant."""
        return torch.from_numpy(self._record.used)

    def moments(self, *, smooth: bool, covariances: bool) -> Moments:
        """Filtered or smoothed marginals; NaN wherever they depend on a failed step."""
        n, k, m = self._sizes
        record, failed = self._record, self._failed()
        fields = list(record[:6])
        last_root = self._carry.root.copy()
        for series in np.flatnonzero(failed):
            last_root[series] = np.nan
            for field in fields:
                field[series, self._carry.length[series] :] = np.nan
        roots = np.empty((0, 0, n, n))
        if smooth:
            fields[:2] = np.empty((2, *record.mean.shape))
            if covariances:
                roots = np.empty((*record.mean.shape, n))
            work = make_workspace(n, k, m, n)
            scratch = np.empty((n + k + m, n)), np.empty((4, n, n)), np.empty((3, n))
            inputs = self._matrices, self._steps, self._carry, record
            run_smoother(*inputs, work, *scratch, fields[0], fields[1], roots)
            fields[0][failed] = fields[1][failed] = np.nan
        tensors = [*map(torch.from_numpy, fields), torch.from_numpy(last_root).mT]
        if covariances:
            broken = torch.from_numpy(np.isnan(self._values))[..., None, None]
            filtered = torch.from_numpy(record.roots[record.slot]).mT
            if smooth:
                roots[failed] = np.nan
            dense = square(torch.from_numpy(roots).mT if smooth else filtered)
            for covariance in (dense, *forecast_covariances(self._system, filtered)):
                tensors.append(covariance.masked_fill_(broken, torch.nan))
        return Moments(self.log_likelihoods(), *tensors)

    def sample_paths(self, noise: Tensor) -> Tensor:
        """Smoothing draws ``(S, B, T, n)`` from standard normals ``(B, T, k + m, S)``."""
        n, k, m = self._sizes
        width, num_samples = n + k + m, noise.shape[-1]
        paths = np.zeros((self._num_series, self._num_steps, n, num_samples))
        inputs = self._matrices, self._steps, self._carry, self._record
        work, scratch = make_workspace(n, k, m, width), np.empty((2, width, num_samples))
        run_sampler(*inputs, work, _to_array(noise), scratch, paths)
        paths[self._failed()] = np.nan
        return torch.from_numpy(paths).permute(3, 0, 1, 2)

    def adjoint(self, cotangent: Tensor) -> list[Tensor]:
        """Gradients of ``sum(cotangent * log_likelihoods)`` in the seven floating fields."""
        n, k, m = self._sizes
        weights = _to_array(cotangent)
        gradients = Matrices(*(np.zeros(matrix.shape) for matrix in self._matrices))
        drift, observations = np.zeros(self._steps.drift.shape), np.zeros(self._steps.bias.shape)
        inputs = self._matrices, self._steps, self._carry, self._record, weights
        scratch = make_workspace(n, k, m, n + k + m), make_adjoint_space(n, k, m)
        run_adjoint(*inputs, *scratch, gradients, drift, observations)
        fields = [*gradients, drift, -observations, observations]
        for series in np.flatnonzero(self._failed()):
            if weights[series, self._carry.length[series] :].any():
                for field in fields:
                    field[series % len(field)] = np.nan
        return [torch.from_numpy(field) for field in fields]
