"""The stochastic ensemble Kalman filter."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from pyroda.engines.ensemble.base import EnsembleFilter
from pyroda.engines.ensemble.cycle import Aids, Analysis, Setup
from pyroda.engines.ensemble.placement import Neighbours, Placement
from pyroda.model.state_space import StateSpace
from pyroda.ops import ensemble, local
from pyroda.ops.ensemble import Innovation
from pyroda.ops.neighbours import Array

_DENSE_TAPER = 2**20  # entries


class _Tapers(NamedTuple):
    """Between the observations and each of these: dense ``(P, m)``, or by neighbours."""

    states: Tensor | Neighbours
    sensors: Tensor | Neighbours


def _schur_tables(placement: Placement, sensors: Array) -> _Tapers:
    def table(points: Array) -> Tensor | Neighbours:
        near = placement.near(points, sensors)
        if not _is_dense(placement.space):
            return near
        dense = torch.zeros(len(points), len(sensors), dtype=near.taper.dtype)
        return dense.scatter_add(-1, near.places.long(), near.taper)

    return _Tapers(table(placement.states), table(sensors))


class EnKF(EnsembleFilter):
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
        outlier_threshold: Leave out an observation that lies more than so many forecast
            deviations from its forecast. ``diagnostics["outliers"]`` marks them.
        initial_members: By site, members ``(num_members, *site_shape)`` to take in place of the
            draws of the initial state.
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

    _tables = staticmethod(_schur_tables)
    _perturbs = True

    def _repays_compiling(self, space: StateSpace, setup: Setup) -> bool:
        # An iteration stops on the data, so it cannot be traced.
        iterative = setup.localized and not _is_dense(space)
        return not iterative and super()._repays_compiling(space, setup)

    @staticmethod
    def _analyse(setup: Setup, members: Tensor, innovation: Innovation, aids: Aids) -> Analysis:
        assert aids.perturbation is not None
        residuals = ensemble.perturbed_residuals(innovation, aids.perturbation)
        if not setup.localized:
            gain = ensemble.Gain(innovation, setup.ensemble_space)
            return Analysis(
                members + gain.update(residuals).increments(members), gain.log_likelihood
            )
        anomalies = local.scaled_anomalies(members)
        states, sensors = aids.tables
        if isinstance(sensors, Tensor):
            solved, log_likelihood = local.dense_schur_solve(innovation, residuals, sensors)
            increments = solved @ (innovation.anomalies.mT @ anomalies * states.mT)
        else:
            solved = local.sparse_schur_solve(innovation, residuals, *sensors)
            cross = local.tapered_covariances(anomalies, innovation.anomalies, *states)
            increments = local.sparse_product(cross, states.places, solved)
            log_likelihood = ensemble.Gain(innovation, setup.ensemble_space).log_likelihood
        if aids.shared is not None:
            # Under the taper, far-apart observations would each make a parameter's whole
            # correction.
            update = ensemble.Gain(innovation, setup.ensemble_space).update(residuals)
            own = update.increments(members[..., aids.shared]).to(increments)
            increments = increments.index_add(-1, aids.shared, own)
        return Analysis(members + increments.to(members.dtype), log_likelihood)


def _is_dense(space: StateSpace) -> bool:
    return (space.states.size + space.sensors.size) * space.sensors.size <= _DENSE_TAPER
