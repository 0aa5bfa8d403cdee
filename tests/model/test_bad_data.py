"""Bad data and invalid noise get an error that says where, under every engine."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support import engines
from tests.support.compare import assert_close
from tests.support.engines import each_engine
from tests.support.models import base_observations, scalar

pytestmark = each_engine([engines.KALMAN_FILTER, engines.TORCH_SMOOTHER, *engines.RANDOM_FILTERS])


def unit_normal(loc):
    return dist.Normal(loc, 1.0).to_event()


def tank(shape=(), *, start=unit_normal, level=unit_normal, gauge=unit_normal):
    def step(x, y_t):
        x = pyro.sample("level", level(x))
        pyro.sample("gauge", gauge(x), obs=y_t)
        return x

    def model(y):
        return pyroda.scan(step, lambda: pyro.sample("level", start(torch.zeros(shape))), y)

    return model


def tank_with_inputs(inputs):
    def step(x, row):
        x = pyro.sample("level", dist.Normal(x + row["inflow"], 1.0))
        pyro.sample("gauge", dist.Normal(x, row["error"]), obs=row["observation"])
        return x

    return pyroda.scan(step, lambda: pyro.sample("level", dist.Normal(0.0, 1.0)), inputs)


def good_inputs():
    return {"inflow": torch.zeros(9), "error": torch.ones(9), "observation": torch.zeros(9)}


def test_a_column_of_observations_suits_a_scalar_site(engine):
    column, flat = (
        engine.run(scalar(), y) for y in (base_observations()[:, None], base_observations())
    )
    assert_close(column["x"].mean, flat["x"].mean)
    assert_close(column.log_likelihood, flat.log_likelihood)


@pytest.mark.parametrize(
    ("site_shape", "data_shape"),
    [
        pytest.param((3,), (3,), id="one-row-without-time"),
        pytest.param((2,), (2, 5), id="transposed"),
        pytest.param((2,), (5, 1), id="too-few-sensors"),
        pytest.param((), (5, 2), id="too-many-sensors"),
        pytest.param((2, 3), (5, 3, 2), id="transposed-rows"),
        pytest.param((2, 3), (5, 3), id="broadcastable-rows"),
    ],
)
def test_wrong_shapes_are_never_broadcast(engine, site_shape, data_shape):
    with pytest.raises(pyroda.DataError, match="gauge"):
        engine.run(tank(site_shape), torch.zeros(data_shape))


@pytest.mark.parametrize("shape", [(0,), ()], ids=["empty", "no-time-dimension"])
def test_data_without_rows(engine, shape):
    with pytest.raises(pyroda.DataError):
        engine.run(tank(), torch.zeros(shape))


@pytest.mark.parametrize("row", [0, 7])
@pytest.mark.parametrize("value", [math.inf, -math.inf])
def test_an_infinite_observation(engine, value, row):
    y = torch.zeros(9)
    y[row] = value
    with pytest.raises(pyroda.DataError, match="gauge") as caught:
        engine.run(tank(), y)
    caught.match(rf"\b{row}\b")
    caught.match("NaN")


def test_inputs_of_unequal_length(engine):
    with pytest.raises(pyroda.DataError, match=r"\b9\b") as caught:
        engine.run(tank_with_inputs, good_inputs() | {"inflow": torch.zeros(8)})
    caught.match(r"\b8\b")


def test_nan_in_a_covariate_is_not_a_missing_observation(engine):
    inputs = good_inputs()
    inputs["inflow"][7] = math.nan
    with pytest.raises((pyroda.DataError, pyroda.DivergenceError), match=r"\b7\b"):
        engine.run(tank_with_inputs, inputs)


def assert_invalid_site(engine, site, model, y):
    with pytest.raises(pyroda.ModelError, match=site) as caught:
        engine.run(model, y)
    assert isinstance(caught.value, pyroda.DataError)


each_place = pytest.mark.parametrize(
    ("place", "site"), [("start", "level"), ("level", "level"), ("gauge", "gauge")]
)


@pytest.mark.parametrize("scale", [-1.0, math.nan, math.inf])
@each_place
def test_an_invalid_scale(engine, place, site, scale):
    model = tank(**{place: lambda loc: dist.Normal(loc, scale)})
    assert_invalid_site(engine, site, model, base_observations())


def test_a_scale_that_turns_invalid_late(engine):
    inputs = good_inputs()
    inputs["error"][7] = -1.0
    assert_invalid_site(engine, "gauge", tank_with_inputs, inputs)


def test_an_invalid_scale_after_a_valid_run_of_the_same_model(engine):
    def with_scale(scale):
        return tank(level=lambda loc: dist.Normal(loc, scale))

    engine.run(with_scale(torch.tensor(1.0)), base_observations())
    assert_invalid_site(engine, "level", with_scale(torch.tensor(-1.0)), base_observations())


def test_an_invalid_scale_with_pyro_validation_off(engine):
    with pyro.validation_enabled(False):
        model = tank(gauge=lambda loc: dist.Normal(loc, -1.0))
        assert_invalid_site(engine, "gauge", model, base_observations())


@pytest.mark.parametrize(
    "covariance",
    [[[1.0, 2.0], [2.0, 1.0]], [[1.0, 0.5], [0.0, 1.0]]],
    ids=["indefinite", "asymmetric"],
)
@each_place
def test_an_invalid_covariance(engine, place, site, covariance):
    covariance = torch.tensor(covariance)
    model = tank((2,), **{place: lambda loc: dist.MultivariateNormal(loc, covariance)})
    assert_invalid_site(engine, site, model, torch.zeros(3, 2))
