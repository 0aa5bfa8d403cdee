"""The oracles reproduce answers worked out by hand, so the other tests can lean on them."""

import numpy as np
from scipy import stats

from tests.support import models
from tests.support.compare import assert_close
from tests.support.dense import scalar_joint
from tests.support.grid import quadrature_filter


def test_dense_oracle_on_the_base_case():
    joint = scalar_joint([1, 2, 3])
    means, covariances = joint.filtered("x")
    assert_close(means.ravel(), models.FILTERED_MEANS)
    assert_close(covariances.ravel(), models.FILTERED_VARIANCES)
    means, covariances = joint.smoothed("x")
    assert_close(means.ravel(), models.SMOOTHED_MEANS)
    assert_close(covariances.ravel(), models.SMOOTHED_VARIANCES)
    assert_close(joint.log_likelihoods().sum(), models.LOG_LIKELIHOOD, atol=1e-6)
    assert_close(joint.condition(np.vstack(joint.sites["x"]))[1][0, 1], 4 / 21)


def test_both_oracles_skip_a_missing_observation():
    y = [1, np.nan, 3]
    grid = np.linspace(-12, 12, 601)
    means, variances, log_likelihood = quadrature_filter(
        grid, stats.norm(), stats.norm, stats.norm, y
    )
    joint = scalar_joint(y)
    assert_close([log_likelihood, joint.log_likelihood()], -3.945916, atol=1e-6)
    assert_close(means, joint.filtered("x")[0].ravel())
    assert_close(variances, joint.filtered("x")[1].ravel())
