"""A stream against dense algebra, and against one unbroken run."""

import gc
import math
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from pyroda.trees import map_tree
from tests.support.compare import assert_close
from tests.support.dense import scalar_joint
from tests.support.linear_examples import EXAMPLES, each_example
from tests.support.models import scalar

Y = [0.3, 1.1, math.nan, 0.4, -0.6, 0.2, 1.5]
both_routes = pytest.mark.parametrize("compile", ["auto", False])
FILTERS = {
    "kalman": pyroda.KalmanFilter,
    "unscented": pyroda.UnscentedKalmanFilter,
    "enkf": partial(pyroda.EnKF, 20, seed=3),
    "etkf": partial(pyroda.ETKF, 20, inflation=1.05, seed=3),
    "particles": partial(pyroda.ParticleFilter, 30, seed=3),
    "3dvar": partial(pyroda.ThreeDVar, 1.0),
}
each_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)


@each_example(EXAMPLES)
def test_kalman_matches_dense_algebra(make_example):
    example = make_example(np.random.default_rng(0))
    first = map_tree(lambda rows: rows[:3], example.inputs)
    stream = pyroda.KalmanFilter().stream(example.model, first)
    rows = range(3, example.joint.num_rows)
    updates = [stream.update(map_tree(lambda own, t=t: own[t], example.inputs)) for t in rows]
    for name, shape in example.shapes.items():
        means, covariances = example.joint.filtered(name)
        for t, now in zip(rows, updates, strict=True):
            assert_close(now[name].mean, means[t].reshape(shape))
            assert_close(now[name].covariance_matrix, covariances[t])
    assert_close([now.log_likelihood for now in updates], example.joint.log_likelihoods()[3:])


@both_routes
@each_filter
def test_it_equals_a_run_whatever_is_refused_on_the_way(make, compile):
    model = scalar(factor=0.8)
    whole, stream = make(compile=False).run(model, Y), make(compile=compile).stream(model, Y[:1])
    assert compile is False or make is FILTERS["3dvar"] or stream._filter._live is not None
    for t in range(1, len(Y)):
        for bad in (math.inf, [1.0, 2.0], "high"):
            with pytest.raises(pyroda.DataError):
                stream.update(bad)
        now = stream.update(None if math.isnan(Y[t]) else Y[t])
        assert_close(now["x"].mean, whole["x"].mean[t])
        assert_close(now.predicted["y"].mean, whole.predicted["y"].mean[t])
    assert stream.num_steps == len(Y)
    assert_close(stream.forecast(2)["x"].mean, whole.forecast(2)["x"].mean)


def test_a_failure_of_the_filter_leaves_the_stream_as_it_was():
    def model(y):
        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(x, 0.1))
            pyro.sample("y", dist.Laplace(x, 1e-300), obs=y_t)
            return x

        pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), y)

    engine = pyroda.ParticleFilter(10, seed=0)
    stream = engine.stream(model, [math.nan])
    with pytest.raises(pyroda.DivergenceError):
        stream.update(1e300)
    assert_close(
        stream.update(None)["x"].members, engine.run(model, [math.nan] * 2)["x"].members[1]
    )


@pytest.mark.parametrize("name", ["kalman", "particles"])
def test_saving_and_carrying_on(name, tmp_path):
    make, model = FILTERS[name], scalar(factor=0.8)
    stream = make().stream(model, Y[:2])
    for row in Y[2:4]:
        stream.update(row)
    stream.save(tmp_path / "live")
    later = make().stream(pyroda.load(tmp_path / "live"), model, Y[4:6])
    assert_close(later.update(Y[6])["x"].mean, make().run(model, Y)["x"].mean[-1])


def test_a_flat_prior_takes_the_careful_route():
    stream = pyroda.KalmanFilter().stream(scalar(prior=(1e20, 1e25)), [math.nan])
    now = stream.update(3.0)
    assert_close([now["x"].mean, now["x"].variance], [3.0, 1.0])
    assert_close(stream.update(6.0)["x"].mean, 5.0)


def test_a_gap_in_observations_that_feed_back():
    def model(y):
        def step(last, y_t):
            return pyro.sample("y", dist.Normal(0.9 * last, 0.5), obs=y_t)

        pyroda.scan(step, lambda: torch.zeros(()), y)

    stream = pyroda.KalmanFilter().stream(model, [1.0])
    assert_close(stream.update(None)["y"].variance, 0.25)
    expected = dist.Normal(0.81, 0.5 * math.sqrt(1.81)).log_prob(torch.tensor(2.0))
    assert_close(stream.update(2.0).log_likelihood, expected)


def test_later_changes_to_tensors_do_not_show():
    factor, row = torch.tensor(0.8), torch.tensor(Y[1])
    stream = pyroda.KalmanFilter().stream(scalar(factor=factor), Y[:1])
    factor.zero_()
    now = stream.update(row)
    row.zero_()
    stream.update(5.0)
    joint = scalar_joint(Y[:2], factor=0.8)
    assert_close(now["x"].mean, joint.filtered("x")[0][1, 0])
    assert_close(now.log_likelihood, joint.log_likelihoods()[1])


@both_routes
def test_nothing_is_kept_of_earlier_rows(compile):
    stream, counts = pyroda.KalmanFilter(compile=compile).stream(scalar(), Y[:1]), []
    for _ in range(3):
        for _ in range(40):
            stream.update(1.0)
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[2] - counts[1] < 40


def test_dates_follow_on_and_columns_keep_their_order():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(
        np.ones((4, 2)), pandas.date_range("2020-01-01", periods=4), ["a", "b"]
    )
    stream = pyroda.KalmanFilter().stream(scalar(prior=(torch.zeros(2), 1.0)), table[:3])
    with pytest.raises(pyroda.DataError, match="different orders"):
        stream.update(table.iloc[3][["b", "a"]])
    stream.update(table.iloc[3])
    assert stream.forecast(1).time[0] == np.datetime64("2020-01-05")


def test_what_cannot_stream_says_why():
    def looped(y):
        for t in range(len(y)):
            pyro.sample(
                f"y_{t}", dist.Normal(pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0)), 1.0), obs=y[t]
            )

    with pytest.raises(pyroda.ModelError, match=r"Write it with pyroda\.scan"):
        pyroda.KalmanFilter().stream(looped, Y)
    with pytest.raises(pyroda.ModelError, match="cannot stream"):
        pyroda.MAP().stream(scalar(), Y)


def test_one_tensor_given_as_two_inputs_does_not_tie_them():
    def model(y, push):
        def step(x, row):
            x = pyro.sample("x", dist.Normal(x + row[1], 1.0))
            pyro.sample("y", dist.Normal(x, 1.0), obs=row[0])
            return x

        pyroda.scan(step, lambda: torch.zeros(()), (y, push))

    engine, zeros = pyroda.KalmanFilter(), torch.zeros(1)
    expected = engine.run(model, [0.0, 3.0], [0.0, -10.0])["x"].mean[1]
    assert_close(engine.stream(model, zeros, zeros).update((3.0, -10.0))["x"].mean, expected)


@each_filter
def test_float32(make):
    y = torch.tensor(Y, dtype=torch.float32)
    stream = make().stream(scalar(), y[:1])
    last = [stream.update(row) for row in y[1:]][-1]["x"].mean
    assert last.dtype == torch.float32
    assert_close(last, make().run(scalar(), y)["x"].mean[-1], atol=1e-5)
    assert stream.forecast(1)["x"].mean.dtype == torch.float32


def test_a_start_on_whole_numbers_admits_gaps_and_fractions():
    torch.set_default_dtype(torch.float32)
    stream = pyroda.KalmanFilter().stream(scalar(), [1, 2])
    stream.update(None)
    expected = scalar_joint([1, 2, math.nan, 4.5]).filtered("x")[0][-1, 0]
    assert_close(stream.update(4.5)["x"].mean, expected, rtol=1e-6)
