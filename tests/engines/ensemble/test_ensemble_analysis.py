"""The global ensemble analyses, their inflation and their smoother, against textbook algebra."""

import numpy as np
import pyro
import pytest
import torch
from scipy import linalg, optimize

import pyroda
from pyroda.ops import ensemble
from tests.support import naive
from tests.support.compare import assert_close, assert_mean_close
from tests.support.linear_examples import normal, standard_start
from tests.support.models import constant
from tests.support.ring import Ring

each_space = pytest.mark.parametrize("num_sensors", [4, 15], ids=["observation", "ensemble"])
each_noise = pytest.mark.parametrize("noise", ["independent", "correlated", "exact"])


@each_noise
@each_space
@pytest.mark.parametrize("kind", [pyroda.ETKF, pyroda.EAKF, pyroda.EnKF])
def test_the_update_is_kalman_s_on_the_ensemble_s_moments(kind, num_sensors, noise):
    ring, engine = Ring(6, num_sensors, noise), kind(8, seed=0, compile=False)
    densities = ring.run(engine).log_likelihoods
    for (before, after, y), density in zip(ring.analyses(engine), densities, strict=True):
        exact = naive.kalman_update(before.mean(0), np.cov(before.T), ring.sensors, ring.noise, y)
        assert_close(after.mean(0), exact[0])
        assert_close(density, exact[2])
        if kind is not pyroda.EnKF:
            assert_close(np.cov(after.T), exact[1])


@each_space
def test_etkf_takes_the_symmetric_root(num_sensors):
    ring = Ring(6, num_sensors, "correlated")
    for before, after, y in ring.analyses(pyroda.ETKF(8, seed=0, compile=False)):
        everywhere = np.ones((6, num_sensors))
        assert_close(
            after, naive.transform_locally(before, ring.sensors, ring.noise, y, everywhere)
        )


@pytest.mark.parametrize("noise", ["independent", "exact"])
@pytest.mark.parametrize("num_sensors", [4, 15, 150])
def test_eakf_is_the_serial_loop(num_sensors, noise):
    ring = Ring(6, num_sensors, noise)
    for before, after, y in ring.analyses(pyroda.EAKF(8, seed=0, compile=False)):
        assert_close(after, naive.adjust(before, ring.sensors, ring.noise.diagonal(), y))


@pytest.mark.parametrize("kind", [pyroda.ETKF, pyroda.EAKF])
def test_one_very_precise_observation_does_not_spoil_the_others(kind):
    ring = Ring(6, 5)
    ring.root[2, 2] = 1e-10
    for before, after, y in ring.analyses(kind(8, seed=0, compile=False)):
        exact = naive.kalman_update(before.mean(0), np.cov(before.T), ring.sensors, ring.noise, y)
        assert_close(after.mean(0), exact[0])
        assert_close(np.cov(after.T), exact[1])


@pytest.mark.parametrize("kind", [pyroda.ETKF, pyroda.EAKF, pyroda.EnKF])
@pytest.mark.parametrize("deviation", [0.0, 1e-12])
def test_more_exact_observations_than_the_ensemble_can_fit_fail_loudly(kind, deviation):
    ring = Ring(6, 4)
    ring.root, ring.y = deviation * np.eye(4), np.ones((1, 4))
    for seed in range(8):
        with pytest.raises(pyroda.DivergenceError, match="too precise"):
            ring.run(kind(4, seed=seed, compile=False))


def test_rotation_keeps_the_moments_and_moves_the_members():
    plain, turned = (
        Ring(3, 4).analyses(pyroda.ETKF(6, rotate=rotate, seed=0))[0] for rotate in (False, True)
    )
    ring = Ring(3, 4)
    before, after, y = turned
    exact = naive.kalman_update(before.mean(0), np.cov(before.T), ring.sensors, ring.noise, y)
    assert_close(after.mean(0), exact[0])
    assert_close(np.cov(after.T), exact[1])
    for (before, after, y), same in [(plain, True), (turned, False)]:
        unturned = naive.transform_locally(before, ring.sensors, ring.noise, y, np.ones((3, 4)))
        assert np.allclose(after, unturned) == same


def test_rotation_is_uniform():
    basis = torch.tensor(linalg.null_space(np.ones((1, 4))))
    turns = basis.T @ ensemble.rotation(torch.randn(20_000, 4, 4)) @ basis
    assert_close(turns @ turns.mT, torch.eye(3).expand_as(turns))
    entries = turns.flatten(1)
    assert_mean_close(entries, 0.0)
    assert_mean_close(entries[:, :, None] * entries[:, None], torch.eye(9) / 3)
    assert_mean_close(entries**4, 1 / 5)


@pytest.mark.parametrize("options", [{"inflation": 1.3}, {"relaxation": 0.4}], ids=str)
def test_inflation_follows_each_analysis_and_no_gap(options):
    ring = Ring(5, 3)
    for before, after, y in ring.analyses(pyroda.EAKF(7, seed=0, **options)):
        plain = naive.adjust(before, ring.sensors, ring.noise.diagonal(), y)
        factor = 1 + options.get("relaxation", 0) * (before.std(0) / plain.std(0) - 1)
        factor = 1 if np.isnan(y).all() else factor * options.get("inflation", 1)
        assert_close(after, plain.mean(0) + factor * (plain - plain.mean(0)))


def test_additive_inflation_adds_its_variance_and_keeps_the_mean():
    ring, deviations = Ring(3, 2), np.array([0.5, 0.0, 2.0])
    engine = pyroda.EAKF(4000, additive_inflation=deviations, seed=0)
    before, after, y = ring.analyses(engine)[0]
    added = after - naive.adjust(before, ring.sensors, ring.noise.diagonal(), y)
    assert_close(added.mean(0), 0.0)
    assert_mean_close(added**2, deviations**2)


@each_space
def test_adaptive_inflation_minimises_the_finite_size_cost(num_sensors):
    ring, count = Ring(6, num_sensors), 10
    before, after, y = ring.analyses(pyroda.ETKF(count, inflation="adaptive", seed=0))[0]
    seen, mean, covariance = ~np.isnan(y), before.mean(0), np.cov(before.T)
    white = (ring.sensors / ring.root.diagonal()[:, None])[seen]
    residual = (y / ring.root.diagonal())[seen] - white @ mean
    spread, identity = white @ covariance @ white.T, np.eye(seen.sum())
    unresolved = 1 - np.trace(linalg.solve(spread + identity, spread)) / count
    correction = (1 - 1 / count) ** (unresolved / 2)

    def cost(square):
        misfit = residual @ linalg.solve(square * spread + identity, residual)
        prior = (count - 1 / count) / correction / square
        return misfit + prior + (count + 1) * correction * np.log(square)

    square = optimize.minimize_scalar(cost, bounds=(0.5, 20), options={"xatol": 1e-9}).x
    exact = naive.kalman_update(mean, square * covariance, ring.sensors, ring.noise, y)
    # Six iterations, each of which gains about a digit.
    assert_close(after.mean(0), exact[0], atol=1e-4)
    assert_close(np.cov(after.T), exact[1], atol=1e-4)


@pytest.mark.parametrize("lag", [None, 0, 2, 10])
@pytest.mark.parametrize(
    "size, num_sensors, count",
    [(2, 2, 12), (6, 9, 4), (8, 3, 5)],
    ids=["window", "product", "thin"],
)
def test_enks_is_the_filter_of_all_states_so_far(size, num_sensors, count, lag):
    ring = Ring(size, num_sensors, "correlated", num_steps=5)
    posterior = ring.run(pyroda.EnKS(count, lag=lag, seed=0, compile=False))
    past = []
    for before, y in zip(posterior.predicted["x"].members.numpy(), ring.y, strict=True):
        past.append(before)
        seen = ~np.isnan(y)
        precision = np.linalg.inv(ring.noise[np.ix_(seen, seen)])
        for row in range(0 if lag is None else max(len(past) - 1 - lag, 0), len(past)):
            past[row] = naive.transform(
                past[row], before @ ring.sensors[seen].T, precision, y[seen]
            )
    assert_close(posterior["x"].members, past)
    assert_close(posterior["x"].variance, np.var(past, 1, ddof=1))


@pytest.mark.parametrize("count", [3, 30])
def test_enks_with_rotation_keeps_paths_whole(count):
    y = torch.randn(12, 4)
    y[3] = torch.nan
    model = constant(prior=(0.0, 1.0), noise=1.0, size=(4,))
    members = pyroda.EnKS(count, rotate=True, seed=0).run(model, y)["x"].members
    assert_close(members, members[-1].expand_as(members))


@pytest.mark.parametrize("kind", [pyroda.EnKF, pyroda.ETKF, pyroda.EAKF, pyroda.LETKF, pyroda.EnKS])
def test_three_members_and_very_many_sensors(kind):
    size = 100_000  # their covariance would take 80 GB
    model, y = constant(prior=(0.0, 1.0), noise=100.0, size=(size,)), torch.ones(1, size)
    posterior = kind(3, seed=0).run(model, y)
    prior = posterior.predicted["x"]
    variance = 1 / (1 / prior.variance + 10)
    assert_close(posterior["x"].mean, variance * (prior.mean / prior.variance + 10))
    if kind is not pyroda.EnKF:
        assert_close(posterior["x"].variance, variance)


def test_very_many_exact_sensors_are_refused():
    model = constant(prior=(0.0, 1.0), noise=0.0, size=(10**6,))
    with pytest.raises(pyroda.ModelError, match=r"1,000,000 observations needs about [\d,]+ GB"):
        pyroda.ETKF(3).run(model, torch.ones(1, 10**6))


@pytest.mark.parametrize("ensemble_space", [False, True])
def test_etkf_gradient_in_the_noise_variance(ensemble_space):
    members = torch.arange(-2.0, 3.0)[:, None] / 2.5**0.5

    def moments(variance):
        found = ensemble.innovation(
            members, torch.tensor([2.0]), torch.tensor([True]), variance**0.5
        )
        after = members + ensemble.Gain(found, ensemble_space).symmetric().increments(members)
        return torch.stack([after.mean(), after.var()])

    assert_close(torch.autograd.functional.jacobian(moments, torch.ones(1)), [[-0.5], [0.25]])


def test_flat_options_follow_the_order_of_the_state():
    """The step samples ``b`` first, but the state is ``(a, b)``."""

    def step(state, y_t):
        b, a = (
            pyro.sample(name, normal(x, 1.0)) for name, x in zip("ba", state[::-1], strict=True)
        )
        pyro.sample("y", normal(torch.stack([a, b]), 1.0), obs=y_t)
        return a, b

    def run(engine):
        def init():
            return standard_start("a")(), standard_start("b")()

        return engine.run(lambda y: pyroda.scan(step, init, y), torch.tensor([[1.0, torch.nan]]))

    variances = torch.tensor([3.0, 1.0])
    for background in (variances, variances.diag(), lambda x: variances * x):
        assert_close(run(pyroda.ThreeDVar(background))["a"].mean, [0.75])
    inflated = run(pyroda.ETKF(20, additive_inflation=[100.0, 0.0], seed=0))
    assert inflated["a"].stddev > 10 > inflated["b"].stddev
    local = run(pyroda.LETKF(20, localization=pyroda.Localization(1, [0, 9], [0, 9]), seed=0))
    assert_close(local["b"].mean, local.predicted["b"].mean)
    assert local["a"].variance < 1
