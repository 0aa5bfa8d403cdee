import numpy as np
import pytest
import torch
from scipy import optimize

from pyroda.ops.minimize import minimize
from tests.support.compare import assert_close


@pytest.mark.parametrize("size", [2, 30])
def test_rosenbrock(size):
    def objective(point):
        return optimize.rosen(point.numpy()), torch.from_numpy(optimize.rosen_der(point.numpy()))

    found = minimize(objective, torch.zeros(size), 5000, rescale=False)
    assert found.converged
    assert_close(found.point, 1.0, atol=1e-6)
    peer = optimize.minimize(
        optimize.rosen, np.zeros(size), jac=optimize.rosen_der, method="L-BFGS-B"
    )
    assert found.evaluations < 2 * peer.nfev


def test_a_large_badly_scaled_quadratic():
    curvature, centre = torch.logspace(0, 3, 5000), torch.randn(5000)

    def objective(point):
        return float((curvature * (point - centre).square()).sum() / 2), curvature * (
            point - centre
        )

    assert_close(
        minimize(objective, torch.zeros(5000), 5000, rescale=False).point, centre, atol=1e-5
    )
