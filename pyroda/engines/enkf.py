"""The stochastic ensemble Kalman filter."""

from __future__ import annotations

import torch
from torch import Tensor

from pyroda.engines.driver import Shapes, Tensors
from pyroda.engines.ensemble import Analysis, _EnsembleFilter
from pyroda.engines.placement import Build, Placement
from pyroda.model.program import Program
from pyroda.model.state_space import StateSpace
from pyroda.ops import ensemble, local
from pyroda.ops.neighbours import Array

_DENSE_TAPER = 2**20  # entries


class EnKF(_EnsembleFilter):
    """The ensemble Kalman filter with perturbed observations.

    The dynamics and the observation operator may be nonlinear; the observation noise must be
    Gaussian and independent of the state.

    Args:
        num_members: The size of the ensemble.
        inflation: Multiplies the anomalies after each analysis. "adaptive" instead finds a
            factor for each forecast from its innovation, as in the finite-size EnKF-N.
        additive_inflation: The deviation of noise added after each analysis: one number, or
            one for each component of the state.
        relaxation: The share, from 0 to 1, of the spread lost in an analysis to give back.
        rotate: Whether to mix the members after each analysis by a random rotation, which keeps
            their mean and covariance.
        localization: A ``Localization``, applied as a Schur product on the covariances.
        augment: True to estimate the unknown parameters along with the state, or their names.
        seed: Makes runs repeat exactly.
        history: Whether to keep every step's ensemble, which quantiles and covariances need.
            "auto" keeps it if it is small, and otherwise repeats the run when it is asked for.
        checkpoint: Whether gradients keep the ensemble only now and then, and run the steps
            between again: True for every square root of the number of steps, or a number of steps.
        truncate: Lets no gradient flow from one stretch of so many steps into the one before.
        autosave: A file to which the results so far are saved as the run goes, and at its end.
        autosave_seconds: The time between saves.
        compile, progress: As for every engine.
    """

    def _noise_shapes(self, space: StateSpace, program: Program) -> Shapes:
        size = space.sensors.size if program.observed else 0
        shape = (space.num_series, self.num_members, size)
        return super()._noise_shapes(space, program) | {"perturbation": shape}

    def _adapt(self, space: StateSpace) -> None:
        super()._adapt(space)
        if self._placement is not None and not _is_dense(space) and self.compile == "auto":
            self.compile = False  # an iteration stops on the data, so it cannot be traced

    def _tables(self) -> Build:
        return _schur_tables

    def _analyse(
        self, members: Tensor, innovation: ensemble.Innovation, given: Tensors
    ) -> Analysis:
        residuals = ensemble.perturbed_residuals(innovation, given["perturbation"])
        if self._placement is None:
            gain = ensemble.Gain(innovation, self._ensemble_space)
            return Analysis(
                members + gain.update(residuals).increments(members), gain.log_likelihood
            )
        anomalies = local.scaled_anomalies(members)
        if "dense sensors" in given:
            solved, log_likelihood = local.dense_schur_solve(
                innovation, residuals, given["dense sensors"]
            )
            increments = solved @ (innovation.anomalies.mT @ anomalies * given["dense states"].mT)
        else:
            index = given["states index"]
            solved = local.sparse_schur_solve(
                innovation, residuals, given["sensors index"], given["sensors taper"]
            )
            cross = local.tapered_covariances(
                anomalies, innovation.anomalies, index, given["states taper"]
            )
            increments = local.sparse_product(cross, index, solved)
            log_likelihood = ensemble.Gain(innovation, self._ensemble_space).log_likelihood
        if "shared" in given:
            # Under the taper, far-apart readings would each make a parameter's whole correction.
            update = ensemble.Gain(innovation, self._ensemble_space).update(residuals)
            own = update.increments(members[..., given["shared"]]).to(increments)
            increments = increments.index_add(-1, given["shared"], own)
        return Analysis(members + increments.to(members.dtype), log_likelihood)


def _is_dense(space: StateSpace) -> bool:
    return (space.states.size + space.sensors.size) * space.sensors.size <= _DENSE_TAPER


def _schur_tables(placement: Placement, sensors: Array) -> Tensors:
    tables = {}
    for name, points in (("states", placement.states), ("sensors", sensors)):
        index, taper = placement.near(points, sensors)
        if _is_dense(placement.space):
            dense = torch.zeros(len(points), len(sensors), dtype=taper.dtype)
            tables[f"dense {name}"] = dense.scatter_add(-1, index.long(), taper)
        else:
            tables[f"{name} index"], tables[f"{name} taper"] = index, taper
    return tables
