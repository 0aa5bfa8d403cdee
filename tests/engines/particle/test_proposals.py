"""Proposals, regularisation and plain importance sampling, against exact answers."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyroda
from tests.support import linear_examples
from tests.support.compare import assert_close, assert_mean_close
from tests.support.dense import scalar_joint
from tests.support.engines import replicate
from tests.support.grid import quadrature_filter
from tests.support.linear_examples import each_example, standard_start
from tests.support.models import constant, scalar

Y = torch.tensor([1.0, torch.nan, 2.0, 0.5], dtype=torch.float64)


def particle_runs(model, y, size=3000, **options):
    def make(seed):
        return pyroda.ParticleFilter(size, seed=seed, compile=False, **options)

    return replicate(make, model, y)


def check_moments(runs, name, means, variances):
    runs.check(lambda posterior: posterior[name].mean.reshape(means.shape), means)
    runs.check(lambda posterior: posterior[name].variance.reshape(means.shape), variances)


def check_against(runs, joint, names=("x",)):
    runs.check(lambda posterior: posterior.log_likelihood, joint.log_likelihood())
    for name in names:
        means, covariances = joint.filtered(name)
        check_moments(runs, name, means, np.diagonal(covariances, axis1=1, axis2=2))


def guide(x, y_t):
    pyro.sample("x", dist.Normal(0.4 * x + 0.5 * y_t, 1.1))


def in_plate(y):
    with pyro.plate("series", y.shape[1]):
        scalar()(y)


def in_loop(y):
    x = standard_start("x_0")()
    for t, y_t in enumerate(y, 1):
        x = pyro.sample(f"x_{t}", dist.Normal(x, 1.0))
        pyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=y_t)


@each_example(
    [
        linear_examples.full_covariances,
        linear_examples.tuple_state,
        linear_examples.matrix_state,
        linear_examples.noise_free_dynamics,
        linear_examples.correlated_noise,
        linear_examples.observed_start,
        linear_examples.exact_sensors,
    ]
)
def test_optimal_proposal_on_linear_models(make_example):
    example = make_example(np.random.default_rng(0))
    runs = particle_runs(example.model, example.inputs, 1500, proposal="optimal")
    check_against(runs, example.joint, example.shapes)


def test_optimal_weights_are_equal_when_the_past_is_forgotten():
    posterior = pyroda.ParticleFilter(5, proposal="optimal").run(scalar(factor=0.0), Y)
    assert_close(posterior.diagnostics["ess"], 5.0)
    assert_close(posterior.log_likelihood, scalar_joint(Y, factor=0.0).log_likelihood())


@pytest.mark.parametrize("proposal", ["optimal", guide])
def test_sin_map_matches_quadrature(proposal):
    means, variances, log_likelihood = quadrature_filter(
        np.linspace(-7, 7, 701),
        stats.norm(),
        lambda x: stats.norm(2.5 * np.sin(x), 0.3),
        stats.norm,
        Y.numpy(),
    )
    runs = particle_runs(pyroda.systems.sin_map(), Y, 10_000, proposal=proposal)
    check_moments(runs, "x", means, variances)
    runs.check(lambda posterior: posterior.log_likelihood, log_likelihood)


@pytest.mark.parametrize("model", [scalar(), in_loop], ids=["scan", "loop"])
def test_a_guide_changes_the_draws_and_not_the_answer(model):
    check_against(particle_runs(model, Y, proposal=guide), scalar_joint(Y))

    def ideal(x, y_t):
        pyro.sample("x", dist.Normal((x + y_t) / 2, 0.5**0.5))

    # Under the ideal guide, a weight depends on the parent alone.
    posterior = pyroda.ParticleFilter(6, proposal=ideal, resampling=None, seed=0).run(model, Y[2:])
    weights, parents = posterior["x"].weights, posterior["x"].members[0]
    expected = weights[0] * dist.Normal(parents, 2**0.5).log_prob(Y[3]).exp()
    assert_close(weights[1], expected / expected.sum())


def test_importance_sampling_never_resamples():
    check_against(particle_runs(scalar(), Y, resampling=None), scalar_joint(Y))
    engine = pyroda.ParticleFilter(20, resampling=None, seed=0)
    members = engine.run(constant(prior=(0.0, 1.0), noise=0.2), Y)["x"].members
    assert_close(members, members[0].expand_as(members))


@pytest.mark.parametrize(
    "options", [{"proposal": "optimal"}, {"proposal": guide}, {"resampling": None}]
)
def test_evidence_of_three_particles_is_unbiased_in_every_series(options):
    y = torch.stack([Y, Y.flip(0)], 1).repeat(1, 4000)
    engine = pyroda.ParticleFilter(3, seed=0, compile=False, **options)
    with pyro.poutine.trace() as tracer, pyro.plate("series", y.shape[1]):
        engine(scalar())(y)
    exact = torch.tensor([scalar_joint(own).log_likelihood() for own in (Y, Y.flip(0))])
    estimates = tracer.trace.nodes["log_likelihood"]["fn"].log_factor.reshape(-1, 2)
    assert_mean_close((estimates - exact).exp(), 1.0)


def test_a_guide_in_the_model_s_own_plate():
    y = torch.stack([Y, Y.flip(0)], 1)
    means = np.hstack([scalar_joint(own).filtered("x")[0] for own in y.T])
    particle_runs(in_plate, y, proposal=guide).check(lambda posterior: posterior["x"].mean, means)


def test_regularization_keeps_particles_distinct_and_the_answer_near():
    model, size = constant(prior=(0.0, 1.0), noise=1.0), 5000
    runs = particle_runs(model, Y, size, regularization=1.0, ess_threshold=1.0)
    assert len(runs.posteriors[0]["x"].members[-1].unique()) == size
    # Each of two resamplings widens the variance by at most the squared bandwidth.
    widening = (1 + size**-0.4) ** 2 - 1
    runs.check(lambda posterior: posterior["x"].mean[-1], 3.5 / 4, atol=widening / 4)
    runs.check(lambda posterior: posterior["x"].variance[-1], 1 / 4, atol=widening / 4)


@pytest.mark.parametrize(
    "proposal, message",
    [
        (lambda x, y_t: None, "draws nothing"),
        (lambda x, y_t: pyro.sample("z", dist.Normal(x, 1.0)), "'z'"),
        (lambda x, y_t: pyro.sample("x", dist.Poisson(1.0)), "discrete in only one"),
    ],
)
def test_unsuitable_guides_are_refused(proposal, message):
    with pytest.raises(pyroda.ModelError, match=message):
        pyroda.ParticleFilter(5, proposal=proposal).run(scalar(), Y)


@pytest.mark.parametrize("law", [dist.LogNormal, dist.Uniform])
def test_a_guide_that_cannot_reach_every_state_warns(law):
    def bounded(x, y_t):
        pyro.sample("x", law(0.0, 1.0))

    with pytest.warns(pyroda.PyrodaWarning, match="has a bound"):
        pyroda.ParticleFilter(5, proposal=bounded).run(scalar(), Y)


@pytest.mark.parametrize(
    "proposal", ["optimal", lambda before, y_t: pyro.sample("error", dist.Normal(0.3, 0.7))]
)
def test_proposals_keep_the_gradient_of_a_discrete_site(proposal):
    """The switch shifts only the next observation, which is then normal about it."""
    chance, size = torch.tensor(0.3, requires_grad=True), 5000

    def step(before, y_t):
        error = pyro.sample("error", dist.Normal(0.0, 0.6))
        pyro.sample("y", dist.Normal(before + error, 0.8), obs=y_t)
        return pyro.sample("switch", dist.Bernoulli(chance))

    def slope(posterior):
        return torch.autograd.grad(posterior.log_likelihood, chance)[0]

    def model(y):
        return pyroda.scan(step, lambda: torch.zeros(()), y)

    off, on = stats.norm.pdf(2.0, [0, 1])
    runs = particle_runs(model, torch.tensor([0.0, 2.0]), size, proposal=proposal)
    runs.check(slope, (on - off) / (0.3 * on + 0.7 * off))
