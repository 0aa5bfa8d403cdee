"""Many series at once."""

import pyro
import pytest
import torch
from pyro.distributions import LogNormal, Normal

import pyroda
from tests.support import engines
from tests.support.compare import assert_close
from tests.support.models import NAN, scalar


def walk_by_loop(y, drift=1.0):
    x = pyro.sample("x_0", Normal(0.0, 1.0))
    for t in range(1, len(y) + 1):
        x = pyro.sample(f"x_{t}", Normal(x, drift))
        pyro.sample(f"y_{t}", Normal(x, 1.0), obs=y[t - 1])


def walk_by_scan(y, drift=1.0):
    scalar(drift=drift)(y)


each_form = pytest.mark.parametrize("walk", [walk_by_scan, walk_by_loop])


def plated(walk, size):
    def model(y):
        with pyro.plate("series", size):
            walk(y)

    return model


@each_form
@engines.each_engine(engines.ALL)
@pytest.mark.parametrize("size", [2, 3])
def test_padded_series_also_when_as_many_as_the_steps(engine, walk, size):
    y = torch.tensor([[1.0, 2.0, 3.0], [1.0, 2.0, NAN], [NAN] * 3])[:size].T
    runs = engine.runs(plated(walk, size), y)
    runs.check(lambda p: p.log_likelihood, [-5.207648, -3.377598, 0.0][:size])
    runs.check(lambda p: p["x"].mean[-1], [17 / 7, 3 / 2, 0.0][:size])
    assert runs.posteriors[0].log_likelihoods.shape == (3, size)


@each_form
@pytest.mark.parametrize("shape", [(2, 3), (3,), (3, 1), (3, 2, 1)])
def test_data_of_the_wrong_shape_are_refused(walk, shape):
    with pytest.raises(pyroda.DataError, match="'y"):
        pyroda.KalmanFilter().run(plated(walk, 2), torch.ones(shape))


@each_form
def test_shared_and_own_parameters_under_subsampling(walk):
    y, chosen = torch.randn(5, 4), torch.tensor([3, 1])
    drifts = torch.tensor([0.5, 1.0, 1.5, 2.0], requires_grad=True)

    def model(y):
        shared = pyro.sample("shared", LogNormal(0.0, 1.0))
        with pyro.plate("series", 4, subsample=chosen) as index:
            walk(y[:, index], shared * drifts[index])

    marginal = pyro.condition(pyroda.KalmanFilter()(model), {"shared": torch.tensor(0.7)})
    factor = pyro.poutine.trace(marginal).get_trace(y).nodes["log_likelihood"]["fn"].log_factor
    alone = [pyroda.KalmanFilter().run(walk, y[:, i], 0.7 * drifts[i]) for i in chosen]
    expected = 2 * sum(posterior.log_likelihood for posterior in alone)
    assert_close(factor, expected, rtol=1e-12)
    assert_close(*(torch.autograd.grad(total, drifts)[0] for total in (factor, expected)))


def test_nested_plates_vector_states_and_a_plate_of_sensors():
    matrix, y = torch.tensor([[0.9, 0.2], [0.0, 0.5]]), torch.randn(4, 3, 2, 2)

    def one_or_many(y):
        def step(x, y_t):
            x = pyro.sample("x", Normal(x @ matrix.T, 1.0).to_event(1))
            with pyro.plate("sensors", 3):
                pyro.sample("y", Normal(x[..., 0], 1.0), obs=y_t)
            return x

        pyroda.scan(step, lambda: pyro.sample("x", Normal(torch.zeros(2), 1.0).to_event(1)), y)

    def model(y):
        with pyro.plate("columns", 2), pyro.plate("rows", 2):
            one_or_many(y)

    together = pyroda.KalmanSmoother().run(model, y)
    assert together["x"].covariance_matrix.shape == (4, 2, 2, 2, 2)
    for row, column in [(0, 1), (1, 0)]:
        alone = pyroda.KalmanSmoother().run(one_or_many, y[:, :, row, column])
        assert_close(together["x"].mean[:, row, column], alone["x"].mean)
        assert_close(together["x"].covariance_matrix[:, row, column], alone["x"].covariance_matrix)
        assert_close(together.log_likelihood[row, column], alone.log_likelihood)


@each_form
def test_a_plate_around_the_engine_vectorises_it(walk):
    y, drifts = torch.randn(4), torch.tensor([0.5, 1.0, 2.0])

    def model(y):
        with pyro.plate("particles", 3):
            pyroda.KalmanFilter()(walk)(y, drifts)

    factor = pyro.poutine.trace(model).get_trace(y).nodes["log_likelihood"]["fn"].log_factor
    expected = [pyroda.KalmanFilter().run(walk, y, drift).log_likelihood for drift in drifts]
    assert_close(factor, torch.stack(expected))


def test_masking_whole_steps_as_padding():
    y, lengths = torch.tensor([[1.0, 1.0], [2.0, 2.0], [3.0, 99.0]]), torch.tensor([3, 2])

    def model(y, keep):
        with pyro.plate("series", 2):
            x = pyro.sample("x_0", Normal(0.0, 1.0))
            for t in range(3):
                with pyro.poutine.mask(mask=keep(t)):
                    x = pyro.sample(f"x_{t + 1}", Normal(x, 1.0))
                    pyro.sample(f"y_{t + 1}", Normal(x, 1.0), obs=y[t])

    posterior = pyroda.KalmanFilter().run(model, y, lambda t: t < lengths)
    assert_close(posterior.log_likelihood, [-5.207648, -3.377598], atol=1e-6)
    with pytest.raises(pyroda.ModelError, match="'x' is masked"):
        pyroda.KalmanFilter().run(model, y, lambda t: t != lengths - 1)


@pytest.mark.parametrize(
    "mix",
    [lambda x: torch.ones(2, 2) @ x, lambda x: x.flip(0), lambda x: (x.roll(1) > 50).double()],
)
def test_series_that_touch_are_refused(mix):
    def model(y):
        def step(x, y_t):
            x = pyro.sample("x", Normal(mix(x), 1.0))
            pyro.sample("y", Normal(x, 1.0), obs=y_t)
            return x

        with pyro.plate("series", 2):
            pyroda.scan(step, lambda: pyro.sample("x", Normal(0.0, 1.0)), y)

    with pytest.raises(pyroda.ModelError, match="'x' mixes the series of plate 'series'"):
        pyroda.EnKF(10).run(model, torch.ones(3, 2))
