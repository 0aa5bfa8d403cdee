"""``MCMCSmoother`` over whole paths, against quadrature and the Kalman smoother."""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import NUTS
from scipy import special, stats

import pyroda
from tests.support import drift_posterior, models, paths
from tests.support.compare import assert_chain_mean_close, assert_close, assert_mean_close
from tests.support.paths import by_chain, tensor

pytestmark = pytest.mark.filterwarnings("ignore:The chains may not have converged")

KERNELS = {
    "pcn": pyroda.PCN,
    "pcn-path": partial(pyroda.PCN, form="path"),
    "walk": pyroda.RandomWalk,
    "independence": pyroda.IndependenceSampler,
}
each_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)


def batch(kernel, steps=400, chains=200, **options):
    settings = {"num_samples": steps, "num_chains": chains, "seed": 0}
    return pyroda.MCMCSmoother(kernel, **settings | options)


def check_chains(draws, expected):
    """Independent chains give the standard error, with no estimate of their memory."""
    assert_mean_close(draws.mean(1), expected)


@each_kernel
def test_sin_map_matches_quadrature(kernel):
    engine = batch(kernel, 400, thin=10, warmup_steps=4000)
    draws = by_chain(engine.run(paths.sin_map, tensor(paths.SIN_OBSERVATIONS))["x"], 200)
    means, squares = paths.sin_map_moments()
    check_chains(draws, means)
    check_chains(draws.square(), squares)


def test_nuts_on_the_sin_map_matches_quadrature():
    engine = batch(partial(NUTS, max_tree_depth=4), 300, 2, warmup_steps=150)
    posterior = engine.run(paths.sin_map, tensor(paths.SIN_OBSERVATIONS))
    assert_chain_mean_close(by_chain(posterior["x"], 2), paths.sin_map_moments()[0])
    assert posterior.diagnostics["r_hat"]["x"].shape == (10,)


@pytest.mark.parametrize("centered", [True, False])
def test_nuts_agrees_with_the_kalman_smoother(centered):
    engine = batch(partial(NUTS, max_tree_depth=3), 300, 1, warmup_steps=60, centered=centered)
    draws = by_chain(engine.run(models.scalar(), models.base_observations())["x"], 1)
    assert_chain_mean_close(draws, models.SMOOTHED_MEANS)
    assert_chain_mean_close((draws - tensor(models.SMOOTHED_MEANS)) ** 2, models.SMOOTHED_VARIANCES)


@each_kernel
def test_logistic_map_has_both_modes_in_their_proportions(kernel):
    posterior = batch(kernel).run(paths.logistic_map, tensor(paths.LOGISTIC_OBSERVATIONS))
    starts = by_chain(posterior.initial["x"], 200)
    grid, log_density = paths.logistic_posterior()
    check_chains((starts > 0.5).double(), 0.5)
    check_chains((starts - 0.5).abs(), special.softmax(log_density) @ abs(grid - 0.5))


@each_kernel
def test_states_and_a_positive_parameter_together(kernel):
    observations = [1.0, np.nan, 3.0]

    def log_joint(drift):
        joint = drift_posterior.scalar_joint(observations, drift=drift)
        return stats.lognorm.logpdf(drift, 0.5) + np.log(drift) + joint.log_likelihood(), joint

    drifts = np.exp(np.linspace(-3, 3, 61))
    values, joints = zip(*map(log_joint, drifts), strict=True)
    weights = special.softmax(values)
    posterior = batch(kernel, 800).run(models.unknown_drift, tensor(observations))
    assert list(posterior) == ["x"]
    check_chains(posterior.parameters["drift"], weights @ drifts)
    means = weights @ np.array([joint.smoothed("x")[0].ravel() for joint in joints])
    check_chains(by_chain(posterior["x"], 200), means)


@each_kernel
def test_heavy_tailed_states_and_counts(kernel):
    def model(y):
        x = pyro.sample("x_0", dist.Uniform(-1.0, 1.0))
        for t, count in enumerate(y, 1):
            x = pyro.sample(f"x_{t}", dist.StudentT(4.0, 0.7 * x, 0.5))
            pyro.sample(f"y_{t}", dist.Poisson(x.exp()), obs=count)

    counts = [2.0, 0.0, 4.0]
    means, _ = paths.smooth_on_grid(
        np.linspace(-11.99, 5.99, 900),
        stats.uniform(-1, 2),
        lambda x: stats.t(4, 0.7 * x, 0.5),
        lambda x: stats.poisson(np.exp(x)),
        counts,
    )
    check_chains(by_chain(batch(kernel, 600).run(model, tensor(counts))["x"], 200), means)


def test_pcn_without_data_accepts_everything():
    posterior = batch(pyroda.PCN, 20, 4).run(paths.sin_map, torch.full((30,), torch.nan))
    assert_close(posterior.diagnostics["acceptance"], 1.0)


def test_pcn_tunes_beta_and_leaves_a_given_one():
    y = tensor(paths.SIN_OBSERVATIONS)
    tuned = batch(pyroda.PCN, 500, 50).run(models.scalar(), y).diagnostics
    assert abs(tuned["acceptance"].mean() - 0.25) < 0.05
    fixed = batch(partial(pyroda.PCN, beta=0.9), 50, 5).run(models.scalar(), y).diagnostics
    assert_close(fixed["beta"], 0.9)


def test_a_given_covariance_is_in_the_units_of_the_sites():
    """With a flat target, every step is accepted and so shows the proposal."""
    covariance = tensor([[4.0, 1.0], [1.0, 9.0]])
    model = models.scalar(prior=(0.0, 1e9), drift=1e8)
    engine = batch(partial(pyroda.RandomWalk, covariance=covariance), 50, warmup_steps=0)
    posterior = engine.run(model, tensor([np.nan]))
    draws = [by_chain(posterior.initial["x"], 200), by_chain(posterior["x"], 200)[..., 0]]
    steps = torch.stack(draws, -1).diff(dim=1).flatten(0, 1)
    assert_mean_close(steps[:, :, None] * steps[:, None], covariance)


def test_thinning_and_running_moments_describe_the_same_chain():
    y = models.base_observations()
    whole = batch(pyroda.PCN, 600, 8, warmup_steps=50).run(models.scalar(), y)
    thinned = batch(pyroda.PCN, 200, 8, warmup_steps=50, thin=3).run(models.scalar(), y)
    assert torch.equal(by_chain(thinned["x"], 8), by_chain(whole["x"], 8)[:, 2::3])
    running = batch(pyroda.PCN, 600, 8, warmup_steps=50, history=False).run(models.scalar(), y)
    assert_close(running["x"].mean, whole["x"].mean)
    assert_close(running["x"].variance, whole["x"].variance)
    assert_close(running.diagnostics["r_hat"]["x"], whole.diagnostics["r_hat"]["x"], rtol=1e-3)
    assert_close(running.diagnostics["ess"]["x"], whole.diagnostics["ess"]["x"], rtol=0.7)
    with pytest.raises(pyroda.UnavailableError, match="history=True"):
        running["x"].quantile(0.5)


def test_chains_in_mirrored_modes_are_reported_although_their_later_states_agree():
    engine = batch(partial(pyroda.PCN, beta=0.05), 1000, 8)
    with pytest.warns(pyroda.PyrodaWarning, match=r"R-hat is .* for 'x \(initial\)'"):
        engine.run(paths.logistic_map, tensor(paths.LOGISTIC_OBSERVATIONS))


def test_bad_chains_are_reported():
    with pytest.warns(pyroda.PyrodaWarning, match="R-hat"):
        batch(partial(pyroda.PCN, beta=1e-3), 50, 4).run(
            models.scalar(), models.base_observations()
        )


@pytest.mark.parametrize("marginalize", [None, pyroda.KalmanSmoother()], ids=["paths", "marginal"])
@pytest.mark.parametrize("kernel", [pyroda.PCN, pyroda.RandomWalk, partial(NUTS, max_tree_depth=3)])
def test_invalid_proposals_are_rejected_and_counted(kernel, marginalize):
    def model(y):
        return models.scalar(noise=pyro.sample("noise", dist.Normal(0.3, 1.0)))(y)

    posterior = batch(kernel, 40, 2, marginalize=marginalize).run(model, models.base_observations())
    assert posterior.diagnostics["rejected"] > 0
    assert (posterior.parameters["noise"] > 0).all()


def test_an_operation_that_raises_rejects_only_its_own_chain():
    def model(y):
        variance = pyro.sample("variance", dist.Normal(0.5, 1.0))
        return models.scalar(
            noise=torch.linalg.cholesky(variance.abs()[None, None] * 2 - 0.5)[0, 0]
        )(y)

    posterior = batch(pyroda.PCN, 30, 4, compile=False).run(model, models.base_observations())
    assert posterior.diagnostics["rejected"] > 0
    assert (posterior.parameters["variance"].abs() > 0.25).all()


@pytest.mark.parametrize(
    "engine, model, cause",
    [
        (batch(pyroda.PCN), models.scalar(noise=0.0), "'y' has no noise"),
        (batch(NUTS, centered=True), models.scalar(drift=0.0), "'x' has no noise"),
        (batch(partial(pyroda.PCN, form="path")), models.scalar(drift=0.0), "'x' has no noise"),
        (pyroda.ParticleSmoother(10), paths.logistic_map, "'x'.*no transition density"),
        (batch(NUTS, marginalize=pyroda.ParticleFilter(10)), models.unknown_drift, "RandomWalk"),
    ],
)
def test_a_missing_density_is_named(engine, model, cause):
    with pytest.raises(pyroda.ModelError, match=cause):
        engine.run(model, models.base_observations())


def test_a_scale_of_zero_needs_no_density_when_the_noise_is_moved():
    posterior = batch(pyroda.RandomWalk).run(models.scalar(drift=0.0), models.base_observations())
    check_chains(by_chain(posterior["x"], 200), [1.5] * 3)


def test_only_gradient_free_kernels_run_an_outside_simulator(monkeypatch):
    # A simulator gets only so many candidate starts, and equal chains need equal starts.
    monkeypatch.setattr("pyroda.engines.objective.path._MOST_CANDIDATES", 8)

    def model(y, sin=pyroda.external(np.sin, batched=True)):  # noqa: B008
        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(2.5 * sin(x), 1.0))
            pyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x

        pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), y)

    y = tensor(paths.SIN_OBSERVATIONS[:3])
    for kernel in KERNELS.values():
        runs = [batch(kernel, 10, 3, compile=False).run(m, y) for m in (model, paths.sin_map)]
        assert_close(runs[0]["x"].mean, runs[1]["x"].mean)
    for engine in (batch(NUTS), pyroda.MAP(), pyroda.FourDVar()):
        with pytest.raises(pyroda.ModelError, match="needs derivatives"):
            engine.run(model, y)


def test_the_independence_sampler_takes_discrete_states():
    def model(y):
        def step(z, y_t):
            z = pyro.sample("z", dist.Bernoulli(0.2 + 0.6 * z))
            pyro.sample("y", dist.Normal(z, 1.0), obs=y_t)
            return z

        pyroda.scan(step, lambda: torch.tensor(1.0), y)

    posterior = batch(pyroda.IndependenceSampler, 100).run(model, tensor([-1.0]))
    odds = 4 * stats.norm.pdf(2) / stats.norm.pdf(1)
    check_chains(by_chain(posterior["z"], 200), [odds / (1 + odds)])
    with pytest.raises(pyroda.ModelError, match="'z' is discrete"):
        batch(pyroda.PCN).run(model, tensor([-1.0]))


@pytest.mark.parametrize("marginalize", [None, pyroda.KalmanSmoother()], ids=["paths", "marginal"])
def test_an_init_strategy_is_honoured(marginalize):
    start = pyro.infer.autoguide.init_to_value(values={"drift": tensor(7.0)})
    kernel = partial(
        NUTS, step_size=1e-9, adapt_step_size=False, max_tree_depth=1, init_strategy=start
    )
    engine = batch(kernel, 2, 1, warmup_steps=0, marginalize=marginalize)
    drawn = engine.run(models.unknown_drift, models.base_observations()).parameters["drift"]
    assert_close(drawn, 7.0, rtol=1e-6)


def test_particle_marginal_metropolis_hastings_is_exact_with_few_particles():
    engine = batch(
        pyroda.RandomWalk, 1200, 2, warmup_steps=200, marginalize=pyroda.ParticleFilter(40)
    )
    posterior = engine.run(models.unknown_drift, tensor(drift_posterior.OBSERVATIONS))
    drawn = posterior.parameters["drift"]
    assert_chain_mean_close(drawn, drift_posterior.expectation(lambda drift: drift))
    # The states are smoothed, not filtered; the gap's two means differ by about one.
    means = drift_posterior.expectation(lambda drift: drift_posterior.smoothed(drift)[0])
    size = float(posterior.diagnostics["ess"]["drift"])
    assert (
        (posterior["x"].mean - tensor(means)).abs() < 5 * posterior["x"].stddev / size**0.5
    ).all()
