"""The Kalman solver against one big Gaussian over all steps, in float64 and in 120 digits."""

import math
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import mpmath
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from pyroda.kernels.kalman import solver
from pyroda.ops.kalman.system import LinearSystem

FLOATING = [name for name in LinearSystem._fields if name not in ("which", "present")]
NAN = math.nan
both_paths = pytest.mark.parametrize("fast", [True, False], ids=["numba", "torch"])


def tensor(value):
    return torch.as_tensor(value, dtype=torch.float64)


def normals(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda shape: torch.randn(shape, generator=generator, dtype=torch.float64)


def close(actual, expected, tolerance=1e-9):
    assert_close(actual, tensor(expected), rtol=tolerance, atol=tolerance, equal_nan=True)


def cast(system, dtype):
    return system._replace(**{name: getattr(system, name).to(dtype) for name in FLOATING})


def random_system(seed, n, k, m, *, size=2, steps=7, sets=3, missing=0.3, noise_free=0):
    normal = normals(seed)
    noise = normal((size, sets, m, m)).tril(-1) * 0.4 + torch.eye(m)
    noise[..., :noise_free] = 0.0
    present = torch.special.ndtr(normal((size, steps, m))) >= missing
    return LinearSystem(
        normal((size, sets, n, n)) * 0.7 / math.sqrt(max(n, 1)),
        normal((1, sets, n, k)),
        normal((1, sets, n, m)).mT,
        noise,
        torch.arange(steps) % sets,
        normal((steps, size, n)).transpose(0, 1),
        normal((size, steps, m)),
        normal((size, steps, m)) * present,
        present,
    )


def constant_system(transition, process, observation, noise, prior, observations, prior_mean=0.0):
    """One series whose step 0 is the unobserved prior. Noises and the prior are given as roots."""
    transition, process, observation, noise, prior = (
        torch.atleast_2d(tensor(value))
        for value in (transition, process, observation, noise, prior)
    )
    m, n = observation.shape
    observations = tensor(observations).reshape(-1, m)
    observations = torch.cat([torch.full_like(observations[:1], NAN), observations])[None]
    process = torch.nn.functional.pad(process, (0, n - process.shape[1]))
    drift = torch.zeros(1, observations.shape[1], n, dtype=torch.float64)
    drift[0, 0] = tensor(prior_mean)
    pairs = [(0 * transition, transition), (prior, process), (observation,) * 2, (0 * noise, noise)]
    which = torch.arange(observations.shape[1]).clamp(max=1)
    matrices = (torch.stack(pair)[None] for pair in pairs)
    bias = torch.zeros_like(observations)
    return LinearSystem(
        *matrices, which, drift, bias, observations.nan_to_num(0.0), ~observations.isnan()
    )


def dense_moments(system, series=0, *, precise=False):
    """Condition the joint Gaussian of all states and observations on one observation at a time."""
    convert = np.vectorize(mpmath.mpf, otypes=[object]) if precise else np.asarray
    log = mpmath.log if precise else math.log
    transition, process, observation, noise, drift, bias, observations = (
        convert(getattr(system, name)[series % len(getattr(system, name))].detach().numpy())
        for name in FLOATING
    )
    (steps, n), m, k = drift.shape, bias.shape[1], process.shape[-1]
    with mpmath.workdps(120):
        mean = convert(np.zeros((steps, n + m)))
        loading = convert(np.zeros((steps, n + m, steps, k + m)))
        for t, index in enumerate(system.which.tolist()):
            mean[t, :n] = drift[t]
            if t:
                mean[t, :n] += transition[index] @ mean[t - 1, :n]
                loading[t, :n] = np.tensordot(transition[index], loading[t - 1, :n], 1)
            loading[t, :n, t, :k] = process[index]
            mean[t, n:] = observation[index] @ mean[t, :n] + bias[t]
            loading[t, n:] = np.tensordot(observation[index], loading[t, :n], 1)
            loading[t, n:, t, k:] = noise[index]
        loading = loading.reshape(steps * (n + m), steps * (k + m))
        mean, joint = mean.reshape(-1), loading @ loading.T
        rows = {}

        def note(prefix, start, length):
            span = slice(start, start + length)
            block = joint[span, span]
            parts = {"mean": mean[span], "variance": block.diagonal(), "covariance": block}
            for name, value in parts.items():
                rows.setdefault(prefix + name, []).append(value.astype(float))

        for t in range(steps):
            note("predicted_", t * (n + m), n)
            note("observation_", t * (n + m) + n, m)
            total = 0.0
            for i in np.flatnonzero(system.present[series, t].numpy()):
                row = t * (n + m) + n + i
                variance, error = joint[row, row], observations[t, i] - mean[row]
                if precise and abs(variance) < 1e-70:
                    continue
                total -= 0.5 * (log(2 * math.pi * variance) + error**2 / variance)
                mean = mean + joint[row] * (error / variance)
                joint = joint - np.outer(joint[row], joint[row] / variance)
            rows.setdefault("log_likelihoods", []).append(float(total))
            note("", t * (n + m), n)
        for t in range(steps):
            note("smoothed_", t * (n + m), n)
    result = {name: tensor(np.array(value)) for name, value in rows.items()}
    states = np.flatnonzero(np.arange(steps * (n + m)) % max(n + m, 1) < n)
    return result | {"joint": tensor(joint[np.ix_(states, states)].astype(float))}


def check_against_dense(system, fast, *, precise=False, tolerance=1e-9):
    results = [solver.moments(system, smooth=s, covariances=True, fast=fast) for s in (False, True)]
    close(solver.log_likelihoods(system, fast=fast), results[0].log_likelihoods, 1e-13)
    for series in range(len(system.drift)):
        expected = dense_moments(system, series, precise=precise)
        for smooth, result in enumerate(results):
            for name, value in result._asdict().items():
                if name == "last_root":
                    close(value[series] @ value[series].T, expected["covariance"][-1], tolerance)
                elif smooth and "smoothed_" + name in expected:
                    close(value[series], expected["smoothed_" + name], tolerance)
                elif not (precise and "covariance" in name):
                    close(value[series], expected[name], tolerance)


def as_function(system, function):
    inputs = [getattr(system, name).clone().requires_grad_() for name in FLOATING]

    def call(*values):
        return function(system._replace(**dict(zip(FLOATING, values, strict=True))))

    return call, inputs


def gradients(system, function):
    call, inputs = as_function(system, function)
    return torch.autograd.grad(call(*inputs).sum(), inputs, materialize_grads=True)


SHAPES = [(1, 1, 1), (3, 3, 2), (4, 1, 2), (2, 5, 4), (9, 6, 5), (3, 0, 2), (0, 2, 2), (2, 2, 0)]


@both_paths
@pytest.mark.parametrize("shape", [*SHAPES, (0, 0, 0)], ids=str)
def test_random_systems(shape, fast):
    check_against_dense(random_system(0, *shape), fast)


@both_paths
@pytest.mark.parametrize("noise_free", [1, 2])
def test_singular_observation_noise(noise_free, fast):
    check_against_dense(random_system(1, 4, 3, 2, noise_free=noise_free), fast)


@both_paths
@pytest.mark.parametrize("noise_free", [0, 1])
def test_settled_runs_and_their_interruptions(noise_free, fast):
    system = random_system(2, 2, 2, 2, steps=150, sets=2, missing=0.0, noise_free=noise_free)
    system.present[0, 50:53, 1] = False
    system = system._replace(which=(torch.arange(150) >= 100).long())
    check_against_dense(system, fast)


@both_paths
@pytest.mark.parametrize("size, steps", [(0, 3), (2, 0)])
def test_no_series_or_no_steps(size, steps, fast):
    system = random_system(0, 2, 2, 1, size=size, steps=steps)
    result = solver.moments(system, smooth=True, covariances=True, fast=fast)
    assert result.covariance.shape == (size, steps, 2, 2)
    assert solver.sample_paths(system, 3, normals(0), fast=fast).shape == (3, size, steps, 2)
    gradients(system, lambda s: solver.log_likelihoods(s, fast=fast))


@both_paths
def test_known_random_walk(fast):
    for process, observations, means, total in [
        (1, [1, 2, 3], [8 / 7, 13 / 7, 17 / 7], -5.207648),
        (1, [1, NAN, 3], [12 / 11, 19 / 11, 26 / 11], -3.945916),
        (0, [1, 2, 3], [1.5] * 3, -5.949963),
    ]:
        result = solver.moments(
            constant_system(1, process, 1, 1, 1, observations), smooth=True, fast=fast
        )
        close(result.mean[0, 1:, 0], means)
        close(result.log_likelihoods.sum(), total, 1e-6)
        assert result.covariance is None


@both_paths
def test_known_singular_process_noise(fast):
    transition = [[0.9, 0.5, 0.3], [0, 0.5, 2], [0, 0, 0.4]]
    system = constant_system(transition, [[0], [0], [1]], [1, 0, 0], 7, 20 * np.eye(3), [0] * 100)
    deviation = solver.moments(system, smooth=False, fast=fast).variance[0, -1].sqrt()
    close(deviation, [3.631462, 2.885124, 1.089075], 1e-6)


@both_paths
def test_float32_is_computed_in_float64(fast):
    system = cast(constant_system(1, 0, 1, 1, 1e4, [1]), torch.float32)
    result = solver.moments(system, smooth=True, covariances=True, fast=fast)
    assert {field.dtype for field in result} == {torch.float32}
    close(result.variance.double(), [[[1], [1]]], 1e-7)
    assert solver.sample_paths(system, 2, normals(0), fast=fast).dtype == torch.float32
    for function in (lambda r: r.log_likelihoods, lambda r: r.mean):
        found = gradients(
            system, lambda s, f=function: f(solver.moments(s, smooth=True, fast=fast))
        )
        assert {gradient.dtype for gradient in found} == {torch.float32}


@both_paths
@pytest.mark.parametrize("noise_free", [0, 2])
def test_units_do_not_matter(noise_free, fast):
    system = random_system(3, 3, 3, 2, noise_free=noise_free)
    states, observations = tensor([1e-60, 1.0, 1e45]), tensor([1e70, 1e-33])
    scaled = system._replace(
        transition=states[:, None] * system.transition / states,
        process_root=states[:, None] * system.process_root,
        observation=observations[:, None] * system.observation / states,
        observation_root=observations[:, None] * system.observation_root,
        drift=states * system.drift,
        bias=observations * system.bias,
        observations=observations * system.observations,
    )
    plain, result = (solver.moments(s, smooth=True, fast=fast) for s in (system, scaled))
    close(result.mean / states, plain.mean)
    close(result.variance / states**2, plain.variance)
    close(
        result.log_likelihoods + (system.present * observations.log()).sum(-1),
        plain.log_likelihoods,
    )


def flat_trend(deviation, noise):
    """A trend and a cycle, with the prior ``deviation`` on every state."""
    transition = [[1, 0, 0, 1], [0, 1.5, -0.6, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    process, prior = np.diag([5e-3, 6e-3, 0, 2e-4]), deviation * np.eye(4)
    observations = 7 + 0.01 * normals(4)((8,)).cumsum(0)
    return constant_system(transition, process, [1, 1, 0, 0], noise, prior, observations)


@both_paths
@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("deviation", [1e3, 1e10, 1e15])
def test_flat_priors(deviation, noise, fast):
    system = flat_trend(deviation, noise)
    result, expected = (
        solver.moments(system, smooth=True, fast=fast),
        dense_moments(system, precise=True),
    )
    close(result.log_likelihoods[0], expected["log_likelihoods"])
    close(result.mean[0], expected["smoothed_mean"])
    assert_close(result.variance[0], expected["smoothed_variance"], rtol=1e-9, atol=0)


@both_paths
def test_flat_prior_beside_an_ordinary_one(fast):
    prior, observations = np.diag([1, 1e20]), [[1, NAN], [2, 5], [3, 4]]
    system = constant_system(np.eye(2), np.eye(2), [[1, 0], [1, 1]], np.eye(2), prior, observations)
    check_against_dense(system, fast, precise=True)


@both_paths
def test_a_distant_prior_mean_does_not_swamp_the_observations(fast):
    system = constant_system(1, 1, [[0.3], [0.7]], np.eye(2), 1e18, [[1, 2], [2, 3]], 3e17)
    result, expected = (
        solver.moments(system, smooth=False, fast=fast),
        dense_moments(system, precise=True),
    )
    close(result.mean[0], expected["mean"])
    close(result.log_likelihoods[0], expected["log_likelihoods"])


@both_paths
@pytest.mark.parametrize("prior", [1.0, 1e6])
@pytest.mark.parametrize("weights", [[1, 0, 0], [0.3, 0.7, 0], [0.3, -1.1, 0.9]], ids=str)
def test_repeated_exact_observations_count_once(weights, prior, fast):
    observation, noise = [weights, [0.2, 0.5, -0.4]], np.diag([0.0, 1.0])
    observations = [[0.7, NAN], [0.7, 1.0], [NAN, 2.0], [0.7, 0.5], [0.7, NAN]]
    root = prior * normals(5)((3, 3))
    system = constant_system(np.eye(3), np.zeros((3, 1)), observation, noise, root, observations)
    check_against_dense(system, fast, precise=True, tolerance=1e-9 * prior)
    system.observations[0, 4, 0] += 1e-6
    values = solver.log_likelihoods(system, fast=fast)[0]
    assert values.isneginf().tolist() == [False] * 4 + [True, False]


@both_paths
@pytest.mark.parametrize("prior", [1.0, 1e8])
def test_random_systems_with_redundant_observations(prior, fast):
    generator = np.random.default_rng(0)
    for case in range(20):
        n, m = generator.integers(1, 5), generator.integers(1, 4)
        transition = np.eye(n) if case % 2 else generator.normal(size=(n, n)) / math.sqrt(n)
        process = generator.normal(size=(n, 1)) * (case % 3 == 0)
        observation = generator.normal(size=(m, n)) * (generator.random((m, n)) < 0.75)
        noise = np.diag(1.0 * (generator.random(m) < 0.3))
        state, observations = generator.normal(size=n), np.empty((5, m))
        for t in range(5):
            state = transition @ state + process @ generator.normal(size=1)
            observations[t] = observation @ state + noise @ generator.normal(size=m)
        observations[generator.random((5, m)) < 0.25] = NAN
        root = prior * generator.normal(size=(n, n))
        system = constant_system(transition, process, observation, noise, root, observations)
        expected = dense_moments(system, precise=True)["log_likelihoods"]
        close(solver.log_likelihoods(system, fast=fast)[0], expected, 1e-6)


@both_paths
def test_a_conserved_total_stays_known_while_the_rest_decays(fast):
    transition = [[0.5, 0.25, 0.125], [0.25, 0.5, 0.25], [0.25, 0.25, 0.625]]
    system = constant_system(transition, np.zeros((3, 1)), [1, 1, 1], 0, np.eye(3), [2.0] * 80)
    assert (solver.log_likelihoods(system, fast=fast)[0, 2:] == 0).all()


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exact_observations_may_differ_by_their_own_rounding(dtype, fast):
    turn = [[math.cos(0.3), -math.sin(0.3)], [math.sin(0.3), math.cos(0.3)]]
    observations = torch.sin(0.3 * torch.arange(100, dtype=torch.float64))
    system = constant_system(turn, np.zeros((2, 1)), [1, 0], 0, np.eye(2), observations, [5, 1])
    assert (solver.log_likelihoods(cast(system, dtype), fast=fast)[0, 3:] == 0).all()


@both_paths
def test_sensors_that_share_all_their_noise(fast):
    observations = [[1, 3], [NAN, 6], [2, 6.5]]
    system = constant_system(1, 1, [[1], [3]], [[1, 0], [3, 0]], 1, observations)
    expected = dense_moments(system, precise=True)["log_likelihoods"]
    expected[-1] = -math.inf
    close(solver.log_likelihoods(system, fast=fast)[0], expected)


@both_paths
@pytest.mark.parametrize("dtype, first", [(torch.float64, 16), (torch.float32, 2)])
def test_overflow_is_nan_from_there_on_in_that_series_only(dtype, first, fast):
    one = constant_system(np.diag([0.5, 1e10]), np.eye(2), [1, 0], 1, np.eye(2), [1.0] * 20)
    system = one._replace(**{name: getattr(one, name).repeat(2, 1, 1) for name in one._fields[5:]})
    transition = torch.cat([one.transition, one.transition.clamp(max=1)])
    system = cast(system._replace(transition=transition), dtype)
    expected = torch.stack([torch.arange(21) >= first, torch.zeros(21, dtype=torch.bool)])
    assert torch.equal(solver.log_likelihoods(system, fast=fast).isnan(), expected)
    filtered = solver.moments(system, smooth=False, covariances=True, fast=fast)
    assert torch.equal(~filtered.covariance.isfinite().all(-1).all(-1), expected)
    smoothed = solver.moments(system, smooth=True, fast=fast).mean
    paths = solver.sample_paths(system, 1, normals(0), fast=fast)[0]
    for result in (smoothed, paths):
        assert result[0].isnan().all()
        assert result[1].isfinite().all()
    found = gradients(system, lambda s: solver.log_likelihoods(s, fast=fast))
    assert found[0][1].isfinite().all()


@both_paths
@pytest.mark.parametrize("name", FLOATING)
@pytest.mark.parametrize("value", [NAN, math.inf])
def test_non_finite_input_is_nan(name, value, fast):
    system = random_system(0, 2, 2, 2, missing=0.0)
    getattr(system, name)[:, 2].fill_(value)
    assert (
        solver.log_likelihoods(system, fast=fast).isnan().tolist() == [[False] * 2 + [True] * 5] * 2
    )


@both_paths
@pytest.mark.parametrize("shape, noise_free", [((3, 3, 2), 0), ((4, 1, 2), 0), ((3, 2, 2), 1)])
def test_paths_have_the_exact_joint_distribution(shape, noise_free, fast):
    system = random_system(6, *shape, noise_free=noise_free)
    count = 7 * (shape[1] + shape[2])

    def basis(shape):
        """Draws are linear in the noise, so zero and the unit vectors reveal the whole map."""
        return torch.eye(count, count + 1, dtype=torch.float64).reshape(shape[1:]).expand(shape)

    paths = solver.sample_paths(system, count + 1, basis, fast=fast)
    for series in range(2):
        expected = dense_moments(system, series)
        close(paths[-1, series], expected["smoothed_mean"])
        loading = (paths[:-1, series] - paths[-1, series]).flatten(1)
        close(loading.T @ loading, expected["joint"])


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_both_paths_draw_the_same(shape):
    system = random_system(7, *shape)
    close(*(solver.sample_paths(system, 3, normals(0), fast=fast) for fast in (True, False)))


@both_paths
@pytest.mark.parametrize(
    "shape, noise_free",
    [
        ((2, 2, 2), 0),
        ((3, 1, 2), 0),
        ((3, 2, 2), 1),
        ((2, 2, 1), 1),
        ((2, 0, 1), 0),
        ((0, 0, 2), 0),
    ],
    ids=str,
)
def test_gradient_of_the_likelihood(shape, noise_free, fast):
    system = random_system(8, *shape, steps=5, sets=2, noise_free=noise_free)
    call, inputs = as_function(system, lambda s: solver.log_likelihoods(s, fast=fast))
    assert torch.autograd.gradcheck(call, inputs, fast_mode=not fast)


def test_adjoint_through_settled_runs_equals_the_twin():
    system = random_system(9, 5, 5, 2, steps=150, sets=1, missing=0.0)
    system.present[0, 70:72, 0] = False
    weights = normals(0)((2, 150))
    found = [
        gradients(system, lambda s, fast=fast: weights * solver.log_likelihoods(s, fast=fast))
        for fast in (True, False)
    ]
    for adjoint, twin in zip(*found, strict=True):
        close(adjoint, twin)


@both_paths
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("k, noise_free", [(3, 0), (1, 0), (2, 1)])
def test_gradient_of_the_moments(k, noise_free, smooth, fast):
    def everything(system):
        result = solver.moments(system, smooth=smooth, covariances=True, fast=fast)
        result = result._replace(last_root=result.last_root @ result.last_root.mT)
        return torch.cat([field.flatten() for field in result])

    system = random_system(10, 3, k, 2, steps=4, sets=2, noise_free=noise_free)
    assert torch.autograd.gradcheck(*as_function(system, everything), fast_mode=True)


@both_paths
def test_second_derivatives(fast):
    system = random_system(11, 2, 1, 2, steps=4, sets=2)
    call, inputs = as_function(system, lambda s: solver.log_likelihoods(s, fast=fast))
    assert torch.autograd.gradgradcheck(
        call, inputs, [normals(0)((2, 4)).requires_grad_()], fast_mode=True
    )


@both_paths
def test_one_tensor_in_two_fields(fast):
    system = random_system(12, 1, 1, 1)

    def call(root):
        shared = system._replace(process_root=root, observation_root=root)
        return solver.moments(shared, smooth=True, fast=fast).mean

    assert torch.autograd.gradcheck(call, [system.observation_root.requires_grad_()])


@both_paths
def test_gradient_leaves_out_redundant_observations(fast):
    twice, once = (
        constant_system(1, 0, 1, 0, 2, observations) for observations in ([1, 1], [1, NAN])
    )
    found = [gradients(s, lambda s: solver.log_likelihoods(s, fast=fast)) for s in (twice, once)]
    for first, second in zip(*found, strict=True):
        close(first, second)


def test_flat_prior_has_an_adjoint_but_no_twin():
    system = flat_trend(1e10, 0.01)
    found = gradients(system, lambda s: solver.moments(s, smooth=True, fast=True).log_likelihoods)
    for name, index in [("transition", (0, 1, 1, 1)), ("observation_root", (0, 1, 0, 0))]:
        totals = []
        for step in (1e-7, -1e-7):
            moved = getattr(system, name).clone()
            moved[index] += step
            dense = dense_moments(system._replace(**{name: moved}), precise=True)
            totals.append(dense["log_likelihoods"].sum())
        close(found[FLOATING.index(name)][index], (totals[0] - totals[1]) / 2e-7, 1e-6)
    with pytest.raises(RuntimeError, match="narrow the prior"):
        gradients(system, lambda s: solver.moments(s, smooth=True, fast=True).mean)


@pytest.mark.parametrize("name", LinearSystem._fields)
def test_malformed_systems_are_refused(name):
    system = random_system(0, 2, 2, 2)
    field = getattr(system, name)
    broken = field + 1 if name == "which" else field[:, :-1]
    with pytest.raises(ValueError, match=r"has shape|must lie in"):
        solver.log_likelihoods(system._replace(**{name: broken}), fast=True)


def test_chunks_and_regrown_storage_change_nothing(monkeypatch):
    system = random_system(13, 3, 3, 2, steps=200, noise_free=1)
    expected = solver.moments(system, smooth=True, fast=True)
    monkeypatch.setattr("pyroda.kernels.kalman.passes._CHUNK_SIZE", 1)
    monkeypatch.setattr("pyroda.kernels.kalman.passes._ROOTS_SIZE", 1)
    close(solver.log_likelihoods(system, fast=True), expected.log_likelihoods, 0)
    close(solver.moments(system, smooth=True, fast=True).mean, expected.mean, 0)


def test_likelihood_memory_is_little_more_than_the_result():
    system, steps = random_system(0, 8, 8, 2, size=1, steps=1, sets=1, missing=0.0), 1_000_000
    solver.log_likelihoods(system, fast=True)
    longer = {name: getattr(system, name).expand(-1, steps, -1) for name in system._fields[5:]}
    system = system._replace(which=system.which.expand(steps), **longer)
    tracemalloc.start()
    solver.log_likelihoods(system, fast=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * steps + 12e6


def test_numba_is_imported_late_and_needs_no_cache_directory():
    program = """
import sys
import pyroda.kernels.kalman.solver
assert "numba" not in sys.modules
import numpy as np
from pyroda.kernels.kalman.filter import mark_exact
assert mark_exact.stats.cache_path is None
exact = np.zeros(1, bool)
mark_exact(np.zeros((1, 1, 1, 1)), np.zeros(1, np.int64), np.ones((1, 1, 1), bool), exact)
assert exact[0]
"""
    # This locator serves notebook cells only, so Numba finds nowhere to cache.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    root = Path(solver.__file__).parents[3]
    subprocess.run([sys.executable, "-c", program], env=environment, cwd=root, check=True)
