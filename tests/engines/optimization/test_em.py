"""EM against Shumway and Stoffer's closed forms, and against direct maximisation."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from pyro.nn import PyroModule, PyroParam

import pyroda
from pyroda.engines.optimization.em import EM
from tests.kernels.test_kalman_solver import close, normals, tensor
from tests.support.real_data import nile_flow


@pytest.fixture(autouse=True)
def _empty_store():
    pyro.clear_param_store()


def positive(name, value=1.0):
    return pyro.param(name, lambda: torch.tensor(value), constraint=constraints.positive)


def level(y, drift, noise, factor=1.0, prior=1.0):
    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(factor * x, drift))
        pyro.sample("y", dist.Normal(x, noise), obs=y_t)
        return x

    return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, prior)), y)


def walks(*shape):
    normal = normals(0)
    return normal(shape).cumsum(0) + normal(shape)


def textbook_iteration(y, A, Q, H, R, m0, P0):
    """One closed-form update, by way of a Rauch-Tung-Striebel smoother."""
    means, covariances, steps = [m0], [P0], len(y)
    for observation in y:
        mean, P = A @ means[-1], A @ covariances[-1] @ A.T + Q
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        means.append(mean + K @ (observation - H @ mean))
        covariances.append(P - K @ H @ P)
    lagged = 0
    for t in reversed(range(steps)):
        P = A @ covariances[t] @ A.T + Q
        J = covariances[t] @ A.T @ np.linalg.inv(P)
        means[t] = means[t] + J @ (means[t + 1] - A @ means[t])
        covariances[t] = covariances[t] + J @ (covariances[t + 1] - P) @ J.T
        lagged = lagged + covariances[t + 1] @ J.T + np.outer(means[t + 1], means[t])
    second = [P + np.outer(mean, mean) for mean, P in zip(means, covariances, strict=True)]
    before, after, cross = sum(second[:-1]), sum(second[1:]), y.T @ np.array(means[1:])
    A, H = lagged @ np.linalg.inv(before), cross @ np.linalg.inv(after)
    Q, R = (after - A @ lagged.T) / steps, (y.T @ y - H @ cross.T) / steps
    return {"A": A, "Q": Q, "H": H, "R": R, "m0": means[0], "P0": covariances[0]}


def test_iterations_are_the_closed_form_updates():
    eye, y = np.eye(2), walks(30, 2)
    start = {"A": 0.5 * eye + 0.1, "Q": eye, "H": eye, "R": 2 * eye, "m0": eye[0], "P0": eye}

    def model(y):
        A, H, m0 = (pyro.param(name, tensor(start[name]).clone()) for name in ("A", "H", "m0"))
        Q, R, P0 = (
            pyro.param(name, tensor(start[name]), constraint=constraints.positive_definite)
            for name in ("Q", "R", "P0")
        )

        def step(x, y_t):
            x = pyro.sample("x", dist.MultivariateNormal(A @ x, Q))
            pyro.sample("y", dist.MultivariateNormal(H @ x, R), obs=y_t)
            return x

        pyroda.scan(step, lambda: pyro.sample("x", dist.MultivariateNormal(m0, P0)), y)

    with pytest.warns(pyroda.PyrodaWarning, match="did not converge in 2 iterations"):
        posterior = EM(max_iterations=2).run(model, y)
    assert not posterior.diagnostics["converged"]
    expected = textbook_iteration(y.numpy(), **textbook_iteration(y.numpy(), **start))
    for name, value in expected.items():
        close(posterior.parameters[name], value, 1e-6)


def test_nile():
    def model(y):
        level(y, positive("Q", 1600.0).sqrt(), positive("R", 12_000.0).sqrt(), prior=1e7)

    posterior = EM(tolerance=1e-5).run(model, nile_flow())
    assert posterior.diagnostics["converged"]
    assert (posterior.diagnostics["log_likelihood"].diff() > 0).all()
    close(posterior.diagnostics["log_likelihood"][-1], posterior.log_likelihood)
    # A likelihood within 1e-5 of its top puts these within 0.005 standard errors of it.
    assert abs(posterior.parameters["Q"] - 1469.1) < 6.5
    assert abs(posterior.parameters["R"] - 15099) < 16


def with_priors_and_plates(y):
    drift = pyro.sample("drift", dist.LogNormal(0.0, 0.3))
    with pyro.plate("series", 2):
        level(y, drift, pyro.sample("noise", dist.LogNormal(0.0, 0.3)))


def with_singular_noise(y):
    factor, scale = pyro.param("factor", lambda: torch.tensor(0.5)), positive("scale")
    root = positive("noise") * torch.tensor([[1.0, 0.0], [0.5, 1.0]])

    def step(x, y_t):
        shock = pyro.sample("shock", dist.Normal(factor * x[0], scale))
        x = pyro.deterministic("x", torch.stack([shock, 0.5 * shock + 0.3 * x[1]]))
        pyro.sample("y", dist.MultivariateNormal(x, scale_tril=root), obs=y_t)
        return x

    pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)), y)


@pytest.mark.parametrize("model", [with_priors_and_plates, with_singular_noise])
def test_the_maximum_is_a_fixed_point_that_em_reaches(model):
    # Observations like the model's own, so that the maximum is well inside the parameters' range.
    y = walks(40, 1) * tensor([1.0, 0.7]) + normals(1)((40, 2))
    y[3:9, 0] = y[7:12, 1] = math.nan
    found = EM().run(model, y)
    assert found.diagnostics["converged"]
    assert (found.diagnostics["log_density"].diff() >= 0).all()
    expected = pyroda.MAP(marginalize=pyroda.KalmanSmoother()).run(model, y)
    close(found.diagnostics["log_density"][-1], expected.diagnostics["log_density"], 1e-7)
    close(found["x"].mean, expected["x"].mean, 1e-2)


def test_fixed_parameters_of_a_module_in_float32():
    class Level(PyroModule):
        def __init__(self):
            super().__init__()
            self.drift = PyroParam(torch.tensor(1.5).float(), constraint=constraints.positive)
            self.noise = PyroParam(torch.tensor(3.0).float(), constraint=constraints.positive)

        def forward(self, y):
            level(y, self.drift, self.noise)

    y = walks(60)
    found = EM(fixed=["drift"]).run(Level(), y.float())
    expected = pyroda.MAP(marginalize=pyroda.KalmanSmoother()).run(
        lambda y: level(y, 1.5, positive("alone")), y
    )
    assert found.diagnostics["converged"]
    assert found["x"].mean.dtype == torch.float32
    close(found.parameters["drift"].double(), 1.5, 1e-6)
    close(found.parameters["noise"].double(), expected.parameters["alone"], 1e-2)


def test_data_made_from_the_parameters_are_constants():
    def model(y):
        level(y, 1.0, positive("noise"))

    found = EM().run(model, walks(20) * positive("noise"))
    pyro.clear_param_store()
    close(found.parameters["noise"], EM().run(model, walks(20)).parameters["noise"])


def test_a_crawl_is_not_convergence():
    with pytest.warns(pyroda.PyrodaWarning, match="did not converge"):
        EM(max_iterations=5, tolerance=1e-3).run(
            lambda y: level(y, positive("drift", 1e-5), 1.0), walks(30)
        )


def test_parameters_of_noise_free_relations_are_refused():
    def model(y):
        factor, noise = pyro.param("factor", torch.tensor(0.9)), positive("noise")

        def step(x, y_t):
            x = pyro.deterministic("x", factor * x)
            pyro.sample("y", dist.Normal(x, noise), obs=y_t)
            return x

        pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), y)

    with pytest.raises(pyroda.ModelError, match=r"cannot move 'factor':.*MAP\(marginalize"):
        EM().run(model, walks(10))
    assert EM(fixed="factor").run(model, walks(10)).diagnostics["converged"]


def test_bad_requests():
    y = walks(5, 2)
    with pytest.raises(ValueError, match=r"'drfit'.*\['drift', 'noise'\]"):
        EM(fixed=["drfit"]).run(with_priors_and_plates, y)
    with pytest.raises(pyroda.ModelError, match=r"pyro\.condition"):
        EM(fixed=["drift"]).run(with_priors_and_plates, y)
    with pytest.raises(pyroda.ModelError, match="nothing to fit"):
        EM().run(level, y[:, 0], 1.0, 1.0)
    with pytest.raises(ValueError, match="list of parameter names"):
        EM(fixed={"drift": 1.0})
