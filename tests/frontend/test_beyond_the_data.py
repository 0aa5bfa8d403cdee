"""Forecasts and resumed runs of models that use their data other than row by row."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support.compare import assert_close
from tests.support.models import scalar

Y = [1.0, 2.0, 3.0, 9.0, 4.0, 5.0]


def autoregress(last, y_t, **options):
    return pyro.sample("y", dist.Normal(0.9 * last, 0.5), obs=y_t, **options)


def from_first_row(y):
    pyroda.scan(autoregress, lambda: y[0], y[1:])


def looped(y):
    last = y[0]
    for t in range(1, len(y)):
        last = pyro.sample(f"y_{t}", dist.Normal(0.9 * last, 0.5), obs=y[t])


def masked(y):
    def step(last, row):
        return autoregress(last, row[0], obs_mask=row[1])

    pyroda.scan(step, lambda: torch.zeros(()), (y, y < 8))


@pytest.mark.parametrize("model", [from_first_row, looped, masked])
def test_an_autoregression_is_forecast(model):
    assert_close(pyroda.KalmanSmoother().run(model, Y).forecast(2)["y"].mean, [4.5, 4.05])


def test_future_inputs_follow_a_lagged_start():
    def model(y, u):
        pyroda.scan(
            lambda last, row: autoregress(last + row[1], row[0]), lambda: y[0], (y[1:], u[1:])
        )

    future = pyroda.KalmanSmoother().run(model, Y, torch.ones(6)).forecast(2, None, torch.ones(2))
    assert_close(future["y"].mean, [5.4, 5.76])


def test_resuming_does_not_drop_a_row_that_serves_as_a_lag():
    engine = pyroda.KalmanFilter()
    first = engine.run(from_first_row, Y[:3])
    with pytest.raises(pyroda.ModelError, match="Begin the new data with the last 1"):
        engine.resume(first, from_first_row, Y[3:])
    rest = engine.resume(first, from_first_row, Y[2:])
    assert_close(rest.log_likelihoods, engine.run(from_first_row, Y).log_likelihoods[2:])


@pytest.mark.parametrize(
    "prepare",
    [lambda y: (y - y.mean(), 0.0), lambda y: (y, torch.linspace(0, 1, len(y)))],
    ids=["standardised", "trend"],
)
def test_a_forecast_that_would_change_the_past_is_refused(prepare):
    def model(y):
        y, trend = prepare(y)
        with pyro.plate("time", len(y)):
            level = pyro.sample("shock", dist.Normal(0.0, 0.5)).cumsum(-1)
            pyro.sample("y", dist.Normal(level + trend, 0.4), obs=y)

    with pytest.raises(pyroda.UnavailableError, match="changes its earlier steps"):
        pyroda.KalmanSmoother().run(model, Y).forecast(2)


@pytest.mark.parametrize("law", [dist.Poisson, lambda mean: dist.Gamma(4.0, 4 / mean)])
def test_a_mode_moves_on_by_the_mean_of_a_site_that_has_its_own_sampler(law):
    def model(y):
        pyroda.scan(
            lambda mean, y_t: 1 + 0.5 * pyro.sample("y", law(mean), obs=y_t),
            lambda: torch.ones(()),
            y,
        )

    assert_close(pyroda.MAP().run(model, Y).forecast(3)["y"].mean, [3.5, 2.75, 2.375])


def test_noise_among_a_scans_inputs_is_flagged_and_can_be_declared():
    def model(y):
        scale = pyro.sample("scale", dist.LogNormal(-1.0, 1.0))
        with pyro.plate("time", len(y)):
            shocks = pyro.sample("shock", dist.Normal(0.0, scale))

        def step(x, row):
            pyro.sample("y", dist.Normal(x + row[1], 0.5), obs=row[0])
            return x + row[1]

        pyroda.scan(step, lambda: torch.zeros(()), (y, shocks))

    y, engine = torch.randn(12).cumsum(0), pyroda.MAP(marginalize=pyroda.KalmanSmoother())
    with pytest.warns(pyroda.PyrodaWarning, match="declare|converge") as said:
        engine.run(model, y)
    assert any("states=['shock']" in str(own.message) for own in said)
    fit = engine.run(pyroda.declare(model, states=["shock"]), y)
    steps = torch.ones(12, 12).tril() * fit.parameters["scale"]
    expected = dist.MultivariateNormal(torch.zeros(12), steps @ steps.T + 0.25 * torch.eye(12))
    assert_close(fit.log_likelihood, expected.log_prob(y))
    assert list(fit.parameters) == ["scale"]


@pytest.mark.parametrize("y", [Y, [1.0, None, 3.0]], ids=["whole", "gap"])
def test_an_enumerated_parameter_with_a_constant_start(y):
    def model(y):
        choice = pyro.sample(
            "choice", dist.Categorical(torch.ones(3)), infer={"enumerate": "parallel"}
        )
        factor = torch.tensor([0.2, 0.6, 1.0])[choice]
        pyroda.scan(lambda last, y_t: autoregress(factor * last, y_t), lambda: torch.zeros(()), y)

    engine, y = pyroda.KalmanFilter(), torch.tensor([torch.nan if v is None else v for v in y])
    each = [
        engine.run(pyro.condition(model, {"choice": k}), y).log_likelihood for k in torch.arange(3)
    ]
    loss = pyro.infer.TraceEnum_ELBO(max_plate_nesting=0).loss(engine(model), lambda y: None, y)
    assert_close(-loss, torch.stack(each).exp().mean().log())


def test_a_guided_particle_filter_forecasts():
    def guide(x, y_t):
        pyro.sample("x", dist.Normal((x + y_t) / 2, 1.0))

    posterior = pyroda.ParticleFilter(2000, proposal=guide, seed=0).run(scalar(), Y[:3])
    assert_close(posterior.forecast(1)["x"].mean, 17 / 7, atol=0.2)
