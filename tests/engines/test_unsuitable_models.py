"""A model or option that an engine cannot honour is refused, with the way out."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support import engines, models
from tests.support.compare import assert_close
from tests.support.engines import each_engine
from tests.support.models import base_observations, scalar, unknown_drift


def unit_normal(loc):
    return dist.Normal(loc, 1.0)


def tank(*, level=unit_normal, gauge=unit_normal):
    def step(x, y_t):
        x = pyro.sample("level", level(x))
        pyro.sample("gauge", gauge(x), obs=y_t)
        return x

    return lambda y: pyroda.scan(step, lambda: pyro.sample("level", unit_normal(0.0)), y)


NOT_LINEAR_GAUSSIAN = {
    "sine": lambda x: unit_normal(x.sin()),
    "product": lambda x: unit_normal(x * x),
    "reciprocal": lambda x: unit_normal(1 / x),
    # Probing a few points would pass these three as linear.
    "distant-clamp": lambda x: unit_normal(x.clamp(max=1e9)),
    "distant-switch": lambda x: unit_normal(torch.where(x > 1e9, -x, x)),
    "faint-cubic": lambda x: unit_normal(x + 1e-30 * x**3),
    "state-dependent-scale": lambda x: dist.Normal(x, x.exp()),
    "heavy-tails": lambda x: dist.StudentT(4.0, x, 1.0),
}


@pytest.mark.parametrize("name", NOT_LINEAR_GAUSSIAN)
@pytest.mark.parametrize("site", ["level", "gauge"])
@each_engine([engines.KALMAN_FILTER, engines.TORCH_SMOOTHER])
def test_kalman_engines_never_linearise(engine, site, name):
    with pytest.raises(pyroda.ModelError, match=site) as caught:
        engine.run(tank(**{site: NOT_LINEAR_GAUSSIAN[name]}), base_observations())
    caught.match("ParticleFilter")


IDENTITIES = {
    "arithmetic": lambda x: -(1 - (4 * x + 2) / 2) / 2,
    "nonlinear-constant": lambda x: x * torch.tensor(0.0).cos(),
    "stack-and-mean": lambda x: torch.stack([x, x]).mean(),
    "reshape-and-cumsum": lambda x: x.reshape(1).repeat(2).cumsum(0).flip(0)[1],
    "constant-condition": lambda x: torch.where(torch.tensor(True), x, 2 * x),
    "einsum": lambda x: torch.einsum("i,i->", x.expand(2), torch.full((2,), 0.5)),
    "linear-layer": lambda x: torch.nn.functional.linear(x[None], torch.ones(1, 1))[0],
    "solve": lambda x: torch.linalg.solve(2 * torch.eye(1), 2 * x[None])[0],
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_linear_operations_are_recognised(name):
    model = tank(level=lambda x: unit_normal(IDENTITIES[name](x)))
    posterior = pyroda.KalmanFilter().run(model, base_observations())
    assert_close(posterior["level"].mean, models.FILTERED_MEANS)


def test_enkf_refuses_counts():
    with pytest.raises(pyroda.ModelError, match="gauge") as caught:
        engines.ENKF.run(tank(gauge=lambda x: dist.Poisson(x.exp())), base_observations())
    caught.match("ParticleFilter")


def test_particle_filter_refuses_observations_without_a_density():
    with pytest.raises(pyroda.ModelError, match="gauge"):
        engines.PARTICLE_FILTER.run(tank(gauge=dist.Delta), base_observations())


@each_engine(engines.ALL)
def test_python_branch_on_a_latent_value(engine):
    model = tank(level=lambda x: unit_normal(x if x > 0 else -x))
    with pytest.raises(pyroda.ModelError, match="level") as caught:
        engine.run(model, base_observations())
    caught.match(r"torch\.where")


@each_engine(engines.ALL)
def test_an_unknown_parameter_is_not_drawn_from_its_prior(engine):
    with pytest.raises(pyroda.ModelError, match="drift") as caught:
        engine.run(unknown_drift, base_observations())
    caught.match("condition")
    caught.match("MAP")


@each_engine(engines.ALL)
def test_a_model_without_time(engine):
    with pytest.raises(pyroda.ModelError, match="scan"):
        engine.run(lambda y: pyro.sample("y", unit_normal(0.0), obs=y[0]), base_observations())


@each_engine(engines.ALL)
def test_a_state_that_changes_shape(engine):
    def step(x, _):
        return pyro.sample("level", unit_normal(torch.cat([x, x])).to_event(1))

    def init():
        return pyro.sample("level", unit_normal(torch.zeros(1)).to_event(1))

    with pytest.raises(pyroda.ModelError, match="level"):
        engine.run(lambda: pyroda.scan(step, init, length=3))


@each_engine(engines.ALL)
def test_a_refusal_leaves_pyro_as_it_was(engine):
    with pytest.raises(pyroda.ModelError):
        engine.run(tank(level=lambda x: dist.Normal(x, -1.0)), base_observations())
    assert scalar()(base_observations()).shape == (3,)
    with pytest.raises(ValueError, match="scale"):
        dist.Normal(0.0, -1.0)


INVALID_OPTIONS = {
    "num_members": lambda: pyroda.EnKF(1),
    "inflation": lambda: pyroda.EnKF(10, inflation=-1.0),
    "num_particles": lambda: pyroda.ParticleFilter(0),
    "resampling": lambda: pyroda.ParticleFilter(10, resampling="sideways"),
    "proposal": lambda: pyroda.ParticleFilter(10, proposal="sideways"),
    "ess_threshold": lambda: pyroda.ParticleFilter(10, ess_threshold=1.5),
    "compile": lambda: pyroda.KalmanFilter(compile="sideways"),
    "progress": lambda: pyroda.KalmanFilter(progress="sideways"),
    "method": lambda: pyroda.MAP(method="sideways"),
    "num_samples": lambda: pyroda.MCMCSmoother(pyro.infer.NUTS, num_samples=0, warmup_steps=1),
}


@pytest.mark.parametrize("option", INVALID_OPTIONS)
def test_an_invalid_option_is_named(option):
    with pytest.raises(ValueError, match=option):
        INVALID_OPTIONS[option]()


def test_using_what_scan_returns_is_explained():
    with pytest.raises(TypeError) as caught:
        pyroda.KalmanFilter().run(lambda y: models.scalar()(y)[-1], torch.ones(3))
    assert "returns None" in caught.value.__notes__[0]


def test_a_kernel_instance_is_refused():
    with pytest.raises(ValueError, match="pass the class"):
        pyroda.MCMCSmoother(pyro.infer.NUTS(unknown_drift), num_samples=5)


def test_an_engine_without_parentheses():
    with pytest.raises(TypeError, match="parentheses"):
        pyroda.KalmanFilter.run(scalar(), base_observations())


def test_a_particle_filter_suggests_only_what_it_can_serve():
    with pytest.raises(pyroda.ModelError, match="RandomWalk") as caught:
        pyroda.ParticleFilter(10).run(unknown_drift, base_observations())
    assert "NUTS" not in str(caught.value)


def test_an_option_that_stands_in_the_way_is_pointed_out():
    counts = tank(gauge=lambda x: dist.Poisson(x.exp()))
    with pytest.raises(pyroda.ModelError, match="ParticleFilter with other options"):
        pyroda.ParticleFilter(10, proposal="optimal").run(counts, torch.ones(3))
    with pytest.raises(pyroda.ModelError, match="backward_moves=0"):
        pyroda.ParticleSmoother(10).run(scalar(drift=0.0), base_observations())


def test_a_handler_explains_that_it_leaves_pandas_alone():
    def loop(y):
        x = pyro.sample("x_0", unit_normal(0.0))
        for t in range(len(y)):
            x = pyro.sample(f"x_{t + 1}", unit_normal(x))
            pyro.sample(f"y_{t + 1}", unit_normal(x), obs=y[t])

    table = pytest.importorskip("pandas").DataFrame({"flow": [1.0, 2.0]})
    with pytest.raises(KeyError, match=r"only engine\.run converts"):
        pyroda.KalmanFilter()(loop)(table)


def test_a_forecast_without_the_observations_argument():
    def pushed(y, push):
        def step(x, row):
            x = pyro.sample("x", unit_normal(x + row[1]))
            pyro.sample("y", unit_normal(x), obs=row[0])
            return x

        pyroda.scan(step, lambda: pyro.sample("x", unit_normal(0.0)), (y, push))

    posterior = pyroda.KalmanFilter().run(pushed, [1.0, 2.0], [0.0, 1.0])
    with pytest.raises(pyroda.DataError, match=r"'y'.*None for the observations"):
        posterior.forecast(1, push=[1.0])
