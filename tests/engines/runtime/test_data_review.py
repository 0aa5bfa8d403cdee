"""Fill values, empty columns, and numbers that need their digits."""

import math
import warnings

import pytest
import torch

import pyroda
from tests.support.chain import DATA, chain
from tests.support.compare import assert_close
from tests.support.models import scalar

ENGINES = [
    pyroda.KalmanFilter(),
    pyroda.UnscentedKalmanFilter(),
    pyroda.ETKF(10, seed=0),
    pyroda.ParticleFilter(30, seed=0),
    pyroda.ThreeDVar(1.0),
    pyroda.MAP(),
    pyroda.MCMCSmoother(pyroda.PCN, num_samples=5, seed=0),
]
each_engine = pytest.mark.parametrize("engine", ENGINES, ids=lambda engine: type(engine).__name__)


def said_by(engine, model, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        engine.run(model, y)
    return " ".join(str(own.message) for own in caught)


@each_engine
@pytest.mark.parametrize("fill", [-9999.0, 999.0, 1e20])
def test_a_fill_value_is_named(engine, fill):
    y = [*DATA[:2], fill, *DATA[3:]]
    assert f"{fill:g} in site 'y' at row 2" in said_by(engine, chain(), y)


@each_engine
def test_an_empty_column_is_named(engine):
    y = [[value, math.nan] for value in DATA]
    assert "no observation at all in column 1" in said_by(
        engine, scalar(prior=(torch.zeros(2), 1.0)), y
    )


def test_what_only_the_model_finds_wild():
    assert "at row 1" in said_by(pyroda.KalmanFilter(), scalar(), [1.0, 500.0, 1.0, 1.0, 1.0])
    with pytest.warns(pyroda.PyrodaWarning, match="row 2 is all but impossible"):
        pyroda.KalmanFilter().stream(scalar(), [1.0, 2.0]).update(-9999.0)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_ordinary_data_pass_in_any_unit(unit):
    y = unit * (torch.randn(300, 40).cumsum(0) + torch.randn(300, 40))
    model = scalar(drift=unit, noise=unit, prior=(torch.zeros(40), unit))
    assert not said_by(pyroda.KalmanFilter(), model, y)


@pytest.mark.parametrize("as_given", [list, torch.tensor])
def test_large_integers_keep_their_digits(as_given):
    torch.set_default_dtype(torch.float32)
    y = as_given([83_000_000 + value for value in (3, 1, 9, 14, 11, 19)])
    found = pyroda.KalmanFilter().run(scalar(drift=5.0, noise=3.0, prior=(83e6, 1e3)), y)
    assert_close(found.log_likelihood, -23.761901, atol=1e-6)


def test_float32_that_loses_the_noise_warns():
    y = (5e6 + torch.linspace(0, 3, 20)).float()
    walk, engine = scalar(drift=0.02, noise=3.0, prior=(5e6, 3.0)), pyroda.ETKF(10, seed=0)
    assert "precision to add its noise" in said_by(engine, walk, y)
    assert not said_by(engine, walk, y.double())
    precise = scalar(noise=0.1, prior=(5e6, 3.0))
    assert "precision to resolve their noise" in said_by(pyroda.KalmanFilter(), precise, y)
