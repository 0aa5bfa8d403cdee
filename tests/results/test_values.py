"""A result is a value: later changes do not reach it, and it passes between processes."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule

import pyroda
from tests.support.chain import DATA, LAST_MEAN, chain
from tests.support.compare import assert_close
from tests.support.engines import every_engine
from tests.support.models import scalar, unknown_drift


class Walk(PyroModule):
    """Its drift is a module's parameter, or one in the store."""

    def __init__(self, form, stored):
        super().__init__()
        self.form, self.stored = form, stored
        self.own = torch.nn.Parameter(torch.zeros(()))

    def forward(self, y, u=None):
        drift = pyro.param("drift", torch.zeros(())) if self.stored else self.own

        def step(x, row, name=""):
            x = pyro.sample(f"x{name}", dist.Normal(x + row[1], 0.1))
            pyro.sample(f"y{name}", dist.Normal(x, 0.1), obs=row[0])
            return x

        if self.form == "loop":
            x = torch.zeros(())
            for t in range(len(y)):
                x = step(x, (y[t], drift), f"_{t}")
        elif self.form == "inputs":
            pyroda.scan(step, lambda: torch.zeros(()), (y, drift * u))
        else:
            pyroda.scan(lambda x, y_t: step(x, (y_t, drift)), lambda: torch.zeros(()), y)


@pytest.mark.parametrize("stored", [False, True], ids=["module", "store"])
@pytest.mark.parametrize(
    ("form", "engine"),
    [
        *(
            (form, pyroda.MAP(marginalize=pyroda.KalmanSmoother()))
            for form in ("scan", "loop", "inputs")
        ),
        *((form, pyroda.MAP()) for form in ("scan", "inputs")),
        ("loop", pyroda.EM()),
    ],
    ids=str,
)
def test_a_refit_leaves_an_earlier_forecast_alone(form, engine, stored):
    model, y = Walk(form, stored), torch.tensor([1.0, 2.0, 3.0, 4.0])
    inputs = [torch.ones(4)] * (form == "inputs")
    first = engine.run(model, y, *inputs)
    engine.run(model, y.mul_(-3), *inputs)
    future = first.forecast(2, *([None, torch.ones(2)] if inputs else []))
    assert_close(future["x"].mean, [5.0, 6.0], atol=1e-2)
    assert_close(pyro.param("drift") if stored else model.own, -3.0, atol=1e-2)


def test_members_that_are_worked_out_later_are_those_of_the_run():
    factor, y = torch.tensor(0.8), torch.randn(30)
    engine = pyroda.EnKF(40_000, seed=0, compile=False)
    posterior = engine.run(scalar(factor=factor), y)
    factor.fill_(0.1), y.zero_()
    assert_close(posterior["x"].members.mean(1), posterior["x"].mean)


def trending(share):
    def model(y, t):
        def step(x, row):
            x = pyro.sample("x", dist.Normal(x + share(row[1], t), 0.1))
            pyro.sample("y", dist.Normal(x, 0.1), obs=row[0])
            return x

        pyroda.scan(step, lambda: torch.zeros(()), (y, t))

    return model


def test_a_forecast_keeps_constants_that_came_from_the_length():
    posterior = pyroda.KalmanFilter().run(
        trending(lambda now, t: now / len(t)), torch.ones(4), torch.arange(4.0)
    )
    for steps in (1, 3):
        future = posterior.forecast(steps, None, 4 + torch.arange(float(steps)))
        assert_close(future["x"].mean[0], posterior["x"].mean[-1] + 1)


def test_covariates_that_the_future_would_rescale_are_refused():
    def model(y, t):
        trending(lambda now, t: now)(y, t / t.max())

    posterior = pyroda.KalmanFilter().run(model, torch.ones(4), torch.arange(4.0))
    with pytest.raises(pyroda.UnavailableError, match="changes its earlier steps"):
        posterior.forecast(2, None, torch.tensor([4.0, 5.0]))


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.filterwarnings("ignore::pyroda.PyrodaWarning")
@pytest.mark.parametrize(
    "engine", every_engine(0).values(), ids=lambda engine: type(engine).__name__
)
def test_engines_and_results_round_trip(engine):
    posterior = engine.run(chain(), list(DATA))
    for duplicate in (pickled, copy.deepcopy):
        assert_close(duplicate(posterior)["x"].mean, posterior["x"].mean, rtol=0, atol=0)
        assert_close(duplicate(posterior["x"]).mean, posterior["x"].mean, rtol=0, atol=0)
        assert repr(duplicate(engine)) == repr(engine)
    assert_close(pickled(engine).run(chain(), list(DATA))["x"].mean, posterior["x"].mean)


def test_a_pickle_resumes_and_a_copy_forecasts():
    engine = pyroda.KalmanFilter()
    first = engine.run(chain(), list(DATA[:3]))
    assert_close(copy.deepcopy(first).forecast(1)["x"].mean, 0.8 * first["x"].mean[-1:])
    with pytest.raises(pyroda.UnavailableError, match="pickle"):
        pickled(first).forecast(1)
    later = engine.resume(pickled(first), chain(), list(DATA[3:]))
    assert_close(later["x"].mean, engine.run(chain(), list(DATA))["x"].mean[3:])
    marginal = engine(unknown_drift)
    marginal(torch.tensor(DATA))
    assert pickled(marginal).model is unknown_drift


def test_an_error_keeps_its_results():
    with pytest.raises(pyroda.DivergenceError) as caught:
        pyroda.EnKF(5, seed=0).run(scalar(factor=1e100), [1.0] + [None] * 5)
    error = pickled(caught.value)
    assert (str(error), error.step) == (str(caught.value), caught.value.step)
    assert_close(error.posterior["x"].mean, caught.value.posterior["x"].mean)


def test_threads_give_the_serial_answers_and_change_no_setting():
    def job(number):
        y = torch.tensor(DATA, dtype=torch.float32 if number % 2 else torch.float64)
        model = pyro.condition(unknown_drift, {"drift": y.new_tensor(0.1 + number)})
        engine = (
            pyroda.EnKF(20, seed=number, compile=False) if number % 3 else pyroda.KalmanSmoother()
        )
        return engine.run(model, y).forecast(2)["x"].mean

    def settings():
        validates = torch.distributions.Distribution._validate_args
        return torch.get_default_dtype(), validates, len(pyro.poutine.runtime._PYRO_STACK)

    before, serial = settings(), list(map(job, range(12)))
    with ThreadPoolExecutor(4) as pool:
        for found, expected in zip(pool.map(job, range(12)), serial, strict=True):
            assert_close(found, expected, rtol=1e-6)
    assert settings() == before


@pytest.mark.parametrize("engine", [pyroda.KalmanFilter(), pyroda.MAP()], ids=repr)
def test_editing_a_mean_in_place_does_not_reach_the_forecast(engine):
    posterior = engine.run(chain(), list(DATA))
    posterior["x"].mean.add_(273.15)
    assert_close(posterior.forecast(1)["x"].mean, 0.8 * LAST_MEAN, atol=1e-5)


def test_future_covariates_may_have_another_dtype():
    posterior = pyroda.KalmanFilter().run(trending(lambda now, t: now), [1.0, 1.0], [1, 0])
    assert_close(posterior.forecast(1, None, [2.5])["x"].mean, posterior["x"].mean[-1:] + 2.5)
