"""A model recorded once, and compiled whole, against the same model run afresh at each point."""

import copy
import math
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from pyroda.engines.objective.integrated import Integrated
from pyroda.engines.runtime.job import Job
from tests.support import drift_posterior
from tests.support.compare import assert_close
from tests.support.dense import scalar_joint
from tests.support.models import scalar, unknown_drift

Y = [0.3, 1.1, math.nan, 0.4, -0.6, 0.2, 1.5]


def positive(name):
    return pyro.sample(name, dist.LogNormal(0.0, 0.5))


def many_priors(y):
    width = pyro.sample("width", dist.HalfCauchy(1.0))
    drift = pyro.sample("drift", dist.Gamma(2.0, 1 / width))
    factor = 2 * pyro.sample("factor", dist.Beta(2.0, 2.0)) - 1
    start = pyro.sample("start", dist.StudentT(4.0, 0.0, width))
    noise = pyro.deterministic("noise", pyro.sample("variance", dist.Uniform(0.1, 3.0)).sqrt())
    pyro.sample("calibration", dist.Normal(noise, 0.3), obs=torch.tensor(1.0))
    scalar(factor=factor, drift=drift, noise=noise, prior=(start, drift / (1 - factor**2).sqrt()))(
        y
    )
    pyro.factor("penalty", -drift.square() / 10)


def filled_in_place(y):
    transition = torch.eye(2)
    transition[0, 1] = pyro.sample("coupling", dist.Normal(0.0, 1.0))
    root = positive("size") * pyro.sample("root", dist.LKJCholesky(2, 2.0))

    def step(x, y_t):
        x = pyro.sample("x", dist.MultivariateNormal(transition @ x, root @ root.T))
        pyro.sample("y", dist.MultivariateNormal(x, scale_tril=root), obs=y_t.expand(2))
        return x

    pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)), y)


def looped(y):
    log_drift, season = (
        positive("a").log(),
        pyro.sample("season", dist.Normal(0.0, 1.0).expand([3]).to_event(1)),
    )
    x = pyro.sample("x_0", dist.Normal(0.0, 1.0))
    for t in range(len(y)):
        x = pyro.sample(f"x_{t + 1}", dist.Normal(x, log_drift.exp()))
        pyro.sample(f"y_{t + 1}", dist.Normal(x + season[t % 3], 0.5), obs=y[t])


def vectorised(y):
    drift, slope = positive("drift"), pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("time", len(y)):
        level = pyro.sample("shock", dist.Normal(0.0, drift)).cumsum(-1)
        pyro.sample("y", dist.Normal(level + slope * torch.arange(len(y)), 0.5), obs=y)


def parameters_in_the_inputs(y):
    scalar()((y - pyro.sample("mean", dist.Normal(0.0, 1.0))) * 2)


def autoregression(y):
    factor, noise = pyro.sample("factor", dist.Normal(0.0, 1.0)), positive("noise")
    pyroda.scan(
        lambda last, y_t: pyro.sample("y", dist.Normal(factor * last, noise), obs=y_t),
        lambda: torch.zeros(()),
        y,
    )


def plated(y):
    with pyro.plate("series", 2):
        drift = positive("drift")
        scalar(drift=drift, noise=drift.clamp(min=1.0))(torch.stack([y, -2 * y], -1))


def learnable(y):
    def step(x, y_t):
        drift = pyro.param("drift", torch.tensor(0.7), constraint=dist.constraints.positive)
        x = pyro.sample("x", dist.Normal(pyro.param("factor", torch.tensor(0.5)) * x, drift))
        pyro.sample("y", dist.Normal(x, noise), obs=y_t)
        return x

    noise = positive("noise")
    pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), y)


def bent(y):
    drift, bend = positive("drift"), pyro.sample("bend", dist.Normal(0.0, 1.0))

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(0.5 * x + bend * x.sin(), drift))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x

    pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), y)


def assert_same_density(target, y):
    """Against Pyro's own trace of the model under the filter, with the parameters set."""
    for point in 1.5 * torch.randn(3, 1, target.size).double():
        inputs = [point.requires_grad_(), *target.leaves]
        found, values = target.evaluate(point)
        sites = target.parameters.evaluate(point[0], joint=True)[1]
        given = {name: sites[name] for name in target.parameters.names}
        plain = copy.copy(target.engine)
        plain.compile = False
        trace = pyro.poutine.trace(pyro.condition(plain(target.job.model), given)).get_trace(y)
        expected = trace.log_prob_sum()
        tolerance = 1e-8 if y.dtype == torch.float64 else 1e-3
        assert_close(found[0], expected, rtol=tolerance)
        for own, other in zip(
            *(torch.autograd.grad(x, inputs) for x in (found, expected)), strict=True
        ):
            assert_close(own, other, rtol=100 * tolerance, atol=tolerance)
        for name, value in sites.items():
            assert_close(values[name][0], value, rtol=tolerance)


def target_of(engine, model, y):
    return Integrated(engine, Job.of(model, (y,), {}), "centered", joint=True, fit=True)


LINEAR = [
    many_priors,
    filled_in_place,
    looped,
    vectorised,
    parameters_in_the_inputs,
    autoregression,
    plated,
    learnable,
]
FILTERS = [
    pyroda.ExtendedKalmanFilter,
    pyroda.UnscentedKalmanFilter,
    partial(pyroda.EnKF, 8, seed=1),
    partial(pyroda.ParticleFilter, 8, seed=1),
]


@pytest.mark.parametrize(
    ("make_engine", "model"),
    [*((pyroda.KalmanFilter, model) for model in LINEAR), *((make, bent) for make in FILTERS)],
)
def test_recorded_once_and_then_compiled(make_engine, model):
    y = torch.tensor(Y)
    target = target_of(make_engine(), model, y)
    assert target._once is not None
    assert_same_density(target, y)
    target.fuse(target.parameters.start, gradient=True)
    assert target.fused is not None
    assert not target.fused.program.source.callbacks
    target._evaluate = None  # compiled code has to answer
    assert_same_density(target, y)


def test_float32():
    torch.set_default_dtype(torch.float32)
    y = torch.tensor(Y)
    target = target_of(pyroda.KalmanFilter(), many_priors, y)
    target.fuse(target.parameters.start, gradient=True)
    assert target.fused is not None
    assert_same_density(target, y)


def branching(y):
    drift = positive("drift")
    scalar(drift=drift if drift > 1.5 else drift / 2)(y)


def through_python(y):
    scalar(drift=math.sqrt(positive("drift").item()))(y)


def through_a_transform(y):
    scalar(drift=torch.vmap(torch.square)(positive("drift")[None])[0])(y)


def drawing(y):
    scalar(drift=positive("drift") + 0 * torch.rand(()))(y)


@pytest.mark.parametrize("model", [branching, through_python, through_a_transform, drawing])
def test_what_cannot_be_recorded_once_is_recorded_each_time(model):
    y = torch.tensor(Y)
    target = target_of(pyroda.KalmanFilter(), model, y)
    target.fuse(target.parameters.start, gradient=True)
    assert target._once is None
    assert target.fused is None
    assert_same_density(target, y)


def test_compiled_code_takes_new_data_and_new_constants():
    def fit(y, noise):
        def model(y):
            scalar(drift=positive("drift"), noise=noise)(y)

        def log_joint(drift):
            joint = scalar_joint(y, drift=drift, noise=noise)
            return (
                joint.log_likelihood()
                + dist.LogNormal(0.0, 0.5).log_prob(torch.tensor(drift)).item()
            )

        found = pyroda.MAP(marginalize=pyroda.KalmanSmoother(), compile=True).run(model, y)
        assert_close(found.parameters["drift"], drift_posterior.mode(log_joint), rtol=1e-6)

    fit(Y, 1.0)
    fit([3 * value for value in reversed(Y)], 0.2)
    fit([1.0] * len(Y), 0.2)


def test_an_invalid_point_is_rejected_by_compiled_code_too():
    def model(y):
        scalar(drift=pyro.sample("drift", dist.Normal(1.0, 1.0)))(y)

    target = target_of(pyroda.KalmanFilter(), model, torch.tensor(Y))
    target.fuse(target.parameters.start, gradient=True)
    found = target.evaluate(torch.tensor([[0.5], [-2.0]]))[0]
    assert target.fused is not None
    assert found.isfinite().tolist() == [True, False]


@pytest.mark.parametrize(
    "engine",
    [
        pyroda.MAP(marginalize=pyroda.KalmanSmoother()),
        pyroda.MAP(),
        pyroda.EM(),
        pyroda.MCMCSmoother(pyroda.RandomWalk, marginalize=pyroda.KalmanSmoother(), num_samples=30),
    ],
    ids=["marginal", "path", "em", "chain"],
)
@pytest.mark.filterwarnings("ignore::pyroda.PyrodaWarning")
def test_a_job_runs_the_model_only_a_few_times(engine, capsys):
    def model(y):
        print("called")  # a counter would be undone, as Python state
        scalar(factor=pyro.param("factor", torch.tensor(0.5)), prior=(positive("start"), 1.0))(y)

    assert engine.run(model, Y)["x"].mean.isfinite().all()
    assert 0 < capsys.readouterr().out.count("called") < 10


@pytest.mark.filterwarnings("ignore::pyroda.PyrodaWarning")
def test_states_wait_until_asked_for_and_ignore_later_changes(capsys):
    y = torch.tensor(drift_posterior.OBSERVATIONS)
    engine = pyroda.MCMCSmoother(
        pyroda.NUTS, marginalize=pyroda.KalmanSmoother(), num_samples=20, progress=True, seed=0
    )
    posterior = engine.run(unknown_drift, y)
    drifts = posterior.parameters["drift"].flatten().tolist()
    assert "States" not in capsys.readouterr().err
    y.zero_()
    posterior.parameters["drift"].fill_(9.0)
    means = sum(drift_posterior.smoothed(drift)[0] for drift in drifts) / len(drifts)
    assert_close(posterior["x"].mean, means)
    assert "States by KalmanSmoother" in capsys.readouterr().err
