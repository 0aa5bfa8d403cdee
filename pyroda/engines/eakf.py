"""The serial ensemble adjustment Kalman filter."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from pyroda.accel.tracing import host_call
from pyroda.engines.driver import Tensors
from pyroda.engines.ensemble import Analysis, _EnsembleFilter
from pyroda.engines.placement import Build, Placement
from pyroda.model import traits
from pyroda.model.state_space import StateSpace
from pyroda.ops import ensemble, local
from pyroda.ops.neighbours import Array


class EAKF(_EnsembleFilter):
    """Anderson's adjustment filter: one reading at a time, regressed onto the state.

    The options are those of ``EnKF``. With ``localization``, which tapers each regression, the
    readings must have independent noise.
    """

    def _own_obstacle(self, space: StateSpace) -> str | None:
        correlated = None if self.localization is None else traits.independent_readings(space)
        return correlated or super()._own_obstacle(space)

    def _adapt(self, space: StateSpace) -> None:
        super()._adapt(space)
        unrolled = self._placement is not None and not self._kernel
        if self.compile == "auto" and unrolled and space.sensors.size > 50:
            self.compile = False  # the loop over readings would make a huge program

    def _forms_reading_covariance(self, space: StateSpace) -> bool:
        return self._adaptive and super()._forms_reading_covariance(space)

    def _tables(self) -> Build:
        return _serial_tables

    def _analyse(
        self, members: Tensor, innovation: ensemble.Innovation, given: Tensors
    ) -> Analysis:
        if self._placement is None:
            update, log_likelihood = ensemble.serial_update(innovation)
            return Analysis(members + update.increments(members), log_likelihood)
        forecasts = innovation.anomalies * math.sqrt(self.num_members - 1)
        joint = torch.cat([members.double(), forecasts], -1).mT
        inputs = (joint, *innovation[1:], given["index"], given["taper"])
        if self._kernel:
            from pyroda.accel.local import adjust_serially  # Importing Numba is slow.

            joint, log_likelihood = host_call(adjust_serially, *inputs)
        else:
            joint, log_likelihood = local.adjust_serially(*inputs)
        updated = joint[:, : members.shape[-1]].mT.to(members.dtype)
        if "shared" in given:
            # Under the taper, far-apart readings would each make a parameter's whole correction.
            own = ensemble.serial_update(innovation)[0].increments(members[..., given["shared"]])
            updated = updated.index_add(-1, given["shared"], own)
        return Analysis(updated, log_likelihood)


def _serial_tables(placement: Placement, sensors: Array) -> Tensors:
    """For each reading, the states and readings that it moves."""
    index, taper = placement.near(sensors, np.concatenate([placement.states, sensors]))
    return {"index": index, "taper": taper}
