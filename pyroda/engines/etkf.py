"""The ensemble transform Kalman filters: square-root updates with no perturbed readings."""

from __future__ import annotations

from torch import Tensor

from pyroda.accel.tracing import host_call
from pyroda.engines.driver import Tensors
from pyroda.engines.ensemble import Analysis, _EnsembleFilter
from pyroda.engines.placement import Build, Placement
from pyroda.model import traits
from pyroda.model.state_space import StateSpace
from pyroda.ops import ensemble, local
from pyroda.ops.neighbours import Array

_KERNEL_MEMBERS = 64


class ETKF(_EnsembleFilter):
    """The ensemble transform Kalman filter, with the symmetric square root.

    The members get exactly the mean and covariance that the Kalman update gives their prior
    ones. The options are those of ``EnKF``, apart from ``localization``: see ``LETKF``.
    """

    _first_order_only = True

    def _analyse(
        self, members: Tensor, innovation: ensemble.Innovation, given: Tensors
    ) -> Analysis:
        update, log_likelihood = self._transform(innovation)
        return Analysis(members + update.increments(members), log_likelihood)

    def _transform(self, innovation: ensemble.Innovation) -> tuple[ensemble.Update, Tensor]:
        gain = ensemble.Gain(innovation, self._ensemble_space)
        return gain.symmetric() if self._noisy else gain.triangular(), gain.log_likelihood


class LETKF(ETKF):
    """The local ETKF: each component is analysed alone, with the readings near it.

    The taper divides each reading's noise variance. Time and memory are linear in the size of
    the state. The log likelihood, and any augmented parameters, come from the global analysis.
    The options are those of ``EnKF``; without ``localization`` it is the ``ETKF``.
    """

    _adapts_locally = True

    def _own_obstacle(self, space: StateSpace) -> str | None:
        exact = None if self.localization is None else traits.noisy_readings(space)
        return exact or super()._own_obstacle(space)

    def _adapt(self, space: StateSpace) -> None:
        super()._adapt(space)
        self._kernel = self._kernel and self._independent and not self._adaptive

    def _tables(self) -> Build:
        return _local_tables

    def _analyse(
        self, members: Tensor, innovation: ensemble.Innovation, given: Tensors
    ) -> Analysis:
        if self._placement is None:
            return super()._analyse(members, innovation, given)
        updated = self._transform_locally(members, innovation, given["index"], given["taper"])
        gain = ensemble.Gain(innovation, self._ensemble_space)
        if "shared" in given:
            increments = gain.symmetric().increments(members[..., given["shared"]])
            updated = updated.index_add(-1, given["shared"], increments)
        return Analysis(updated, gain.log_likelihood)

    def _transform_locally(
        self, members: Tensor, innovation: ensemble.Innovation, index: Tensor, taper: Tensor
    ) -> Tensor:
        # The kernel works in ensemble space, which is wasteful if members far outnumber readings.
        if not self._kernel or self.num_members > max(_KERNEL_MEMBERS, 2 * index.shape[-1]):
            return local.transform_locally(members, innovation, index, taper, self._adaptive)
        from pyroda.accel.local import transform_locally  # Importing Numba is slow.

        white = innovation.whiten(innovation.anomalies).mT.contiguous()
        residual = innovation.residual / innovation.noise
        return host_call(transform_locally, members, white, residual, index, taper)


def _local_tables(placement: Placement, sensors: Array) -> Tensors:
    index, taper = placement.near(placement.states, sensors)
    return {"index": index, "taper": taper}
