"""What a ``Posterior`` offers, and what it says when it cannot."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

import pyroda
from tests.support import engines, models
from tests.support.compare import assert_close, assert_mean_close
from tests.support.engines import each_engine
from tests.support.linear_examples import tuple_state
from tests.support.models import base_observations, scalar


@each_engine(engines.ALL)
def test_summaries_agree_with_each_other(engine):
    posterior = engine.run(scalar(), base_observations())
    x = posterior["x"]
    assert isinstance(posterior, pyroda.Posterior)
    assert x.mean.shape == posterior.log_likelihoods.shape == (3,)
    assert posterior.initial["x"].mean.shape == posterior.log_likelihood.shape == ()
    assert_close(x.stddev.square(), x.variance)
    assert_close(x.covariance_matrix, x.variance.reshape(3, 1, 1))
    assert_close(posterior.log_likelihoods.sum(), posterior.log_likelihood)


@each_engine(engines.FILTERS)
def test_quantiles(engine):
    expected = stats.norm.ppf(0.9, models.FILTERED_MEANS, np.sqrt(models.FILTERED_VARIANCES))
    runs = engine.runs(scalar(), base_observations())
    runs.check(lambda posterior: posterior["x"].quantile(0.9), expected)


@each_engine(engines.SMOOTHERS)
def test_paths_are_joint_draws(engine):
    paths = engine.run(scalar(), base_observations()).sample(20_000, seed=0)["x"]
    anomalies = paths - torch.tensor(models.SMOOTHED_MEANS)
    assert_mean_close(anomalies[:, 0] * anomalies[:, 1], 4 / 21)


@each_engine(engines.FILTERS)
def test_a_filter_has_no_paths_and_names_an_engine_that_has(engine):
    posterior = engine.run(scalar(), base_observations())
    with pytest.raises(pyroda.UnavailableError, match="Smoother"):
        posterior.sample(2)


def test_an_unknown_site_lists_the_known_ones():
    example = tuple_state(np.random.default_rng(0))
    posterior = pyroda.KalmanFilter().run(example.model, example.inputs)
    with pytest.raises(KeyError, match="level"):
        posterior["height"]


def test_repr_is_short_and_names_the_engine_and_sites():
    example = tuple_state(np.random.default_rng(0))
    text = repr(pyroda.KalmanSmoother().run(example.model, example.inputs))
    assert all(word in text for word in ("KalmanSmoother", "level", "slope"))
    assert len(text) < 1000


@each_engine([engines.KALMAN_SMOOTHER, *engines.RANDOM_FILTERS])
def test_plot_draws_the_mean_on_labelled_axes(engine):
    posterior = engine.run(scalar(), base_observations())
    axes = posterior.plot()
    plt.close(axes.figure)
    assert any(np.array_equal(line.get_ydata(), posterior["x"].mean) for line in axes.lines)
    assert axes.get_xlabel()
    assert axes.get_ylabel()


def test_plot_takes_a_site_and_axes():
    example = tuple_state(np.random.default_rng(0))
    posterior = pyroda.KalmanSmoother().run(example.model, example.inputs)
    figure, axes = plt.subplots()
    assert posterior.plot("slope", ax=axes) is axes
    plt.close(figure)
    assert any(np.array_equal(line.get_ydata(), posterior["slope"].mean) for line in axes.lines)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), ("auto", False)])
def test_a_short_run_shows_progress_only_on_request(progress, shown, capsys):
    pyroda.ParticleFilter(10, seed=0, progress=progress).run(scalar(), base_observations())
    assert bool(capsys.readouterr().err) == shown
