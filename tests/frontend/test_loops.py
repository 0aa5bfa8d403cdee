"""Plain loops as people write them, against the joint Gaussian of their own Pyro trace."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import Normal
from pyro.nn import PyroModule, PyroParam, PyroSample

import pyroda
from pyroda.frontend.translate import record
from tests.support.compare import assert_close
from tests.support.joint import Joint

Y = torch.tensor([0.3, 1.2, -0.4, 2.0, 1.1, 0.7, -0.9], dtype=torch.float64)
PROGRAMS = {}


def program(function):
    """Register a model that returns the values that ``posterior["x"]`` should describe."""
    PROGRAMS[function.__name__] = function
    return function


@program
def from_zero_with_a_known_start(y):
    x, xs = 0.5, []
    for t in pyro.markov(range(len(y))):
        x = pyro.sample(f"x_{t}", Normal(0.8 * x, 1.0))
        pyro.sample(f"y_{t}", Normal(x, 0.5), obs=y[t])
        xs.append(x)
    return torch.stack(xs)


@program
def observations_numbered_behind(y):
    xs = [pyro.sample("x0", Normal(0.0, 1.0))]
    for t, y_t in enumerate(y):
        xs.append(pyro.sample(f"x{t + 1}", Normal(xs[-1], 1.0)))
        pyro.sample(f"y{t}", Normal(xs[-1], 0.5), obs=y_t)
    return torch.stack(xs[1:])


@program
def observations_numbered_by_year(y):
    xs = [torch.zeros(())]
    for t, y_t in enumerate(y):
        xs.append(pyro.sample(f"x[{t}]", Normal(xs[-1], 1.0)))
        pyro.sample(f"y[{1871 + t}]", Normal(xs[-1], 0.5), obs=y_t)
    return torch.stack(xs[1:])


@program
def conditions_on_time(y):
    xs = [pyro.sample("x_0", Normal(0.0, 1.0))]
    for t in range(1, len(y) + 1):
        mean = -xs[-1] if t % 3 == 0 else xs[-1] * math.cos(t) + t
        xs.append(pyro.sample(f"x_{t}", Normal(mean, 1.0 if t < 4 else 0.1 * t)))
        if t % 2:
            pyro.sample(f"y_{t}", Normal(xs[-1], 0.5), obs=y[t - 1])
    return torch.stack(xs[1:])


@program
def changing_number_of_sensors(y):
    xs = [pyro.sample("x_0", Normal(torch.zeros(3), 1.0).to_event(1))]
    for t in range(1, len(y) + 1):
        xs.append(pyro.sample(f"x_{t}", Normal(xs[-1].roll(1), 1.0).to_event(1)))
        count = 1 + t % 3
        with pyro.plate(f"sensors_{t}", count):
            pyro.sample(f"y_{t}", Normal(xs[-1][:count], 0.5), obs=y[:count] + t)
    return torch.stack(xs[1:])


@program
def one_site_for_each_sensor(y):
    xs = [pyro.sample("x_0", Normal(0.0, 1.0))]
    for t in range(1, len(y) + 1):
        xs.append(pyro.sample(f"x_{t}", Normal(xs[-1], 1.0)))
        for sensor in range(2):
            pyro.sample(f"y_{t}_{sensor}", Normal(xs[-1] + sensor, 0.5), obs=y[t - 1])
    return torch.stack(xs[1:])


@program
def value_used_before_and_after_the_observation(y):
    mean, xs = 0.0, []
    for t in range(len(y)):
        xs.append(pyro.sample(f"x_{t}", Normal(mean, 1.0)))
        mean = 0.9 * xs[-1] + 0.1
        pyro.sample(f"y_{t}", Normal(2 * mean, 0.5), obs=y[t])
    return torch.stack(xs)


def unnamed(y, first, observe_first=False, noise=False):
    x, xs = pyro.sample("x_0", Normal(torch.zeros(2), 1.0).to_event(1)), []
    for t, y_t in enumerate(y, first):
        if xs or not observe_first:
            position, speed = x
            x = torch.stack([position + 0.3 * speed, 0.9 * speed])
        if noise:
            x = x + pyro.sample(f"w_{t}", Normal(0.0, 0.3))
        pyro.sample(f"y_{t}", Normal(x[0], 0.5), obs=y_t)
        xs.append(x)
    return torch.stack(xs)


PROGRAMS |= {
    "unnamed_from_one": lambda y: unnamed(y, 1),
    "unnamed_from_zero": lambda y: unnamed(y, 0),
    "unnamed_and_observed_first": lambda y: unnamed(y, 0, observe_first=True),
    "unnamed_with_noise": lambda y: unnamed(y, 1, noise=True),
    "unnamed_with_noise_from_zero": lambda y: unnamed(y, 0, noise=True),
}


@program
def noise_numbered_behind(y):
    xs = [pyro.sample("x_0", Normal(0.0, 1.0))]
    for t in range(len(y)):
        noise = pyro.sample(f"w_{t}", Normal(0.0, 1.0))
        xs.append(pyro.deterministic(f"x_{t + 1}", 0.7 * xs[-1] + noise))
        pyro.sample(f"y_{t + 1}", Normal(xs[-1] + 0.2 * noise, 0.5), obs=y[t])
    return torch.stack(xs[1:])


@program
def second_order(y):
    xs = [pyro.sample(f"x_{t}", Normal(0.0, 1.0)) for t in (-1, 0)]
    for t in range(1, len(y) + 1):
        xs.append(pyro.sample(f"x_{t}", Normal(1.1 * xs[-1] - 0.4 * xs[-2], 1.0)))
        pyro.sample(f"y_{t}", Normal(xs[-1] - xs[-3], 0.5), obs=y[t - 1])
    return torch.stack(xs[2:])


@program
def always_looks_back_to_the_start(y):
    xs = [pyro.sample("x_0", Normal(0.0, 1.0))]
    total = 0.0
    for t in range(1, len(y) + 1):
        xs.append(pyro.sample(f"x_{t}", Normal(0.5 * (xs[-1] + xs[0]), 1.0)))
        total = total + xs[-1]
        pyro.sample(f"y_{t}", Normal(total / t, 0.5), obs=y[t - 1])
    return torch.stack(xs[1:])


@program
def all_states_before_any_observation(y):
    xs = [pyro.sample("x_0", Normal(0.0, 1.0))]
    for t in range(1, len(y)):
        xs.append(pyro.sample(f"x_{t}", Normal(xs[-1], 1.0)))
    for t in range(len(y)):
        pyro.sample(f"y_{t}", Normal(xs[t], 0.5), obs=y[t])
    return pyro.deterministic("path", torch.stack(xs))


@program
def fills_tensors_in_place(y):
    path = torch.zeros(len(y) + 1, 3)
    path[0] = pyro.sample("x_0", Normal(torch.zeros(3), 1.0).to_event(1))
    push = torch.zeros(3)
    for t in range(1, len(y) + 1):
        push[0] = t
        mean = torch.ones(3)
        mean[0] = path[t - 1, 1]
        mean[1:] *= 0.5
        mean[1:] += path[t - 1][:2]
        path[t] = pyro.sample(f"x_{t}", Normal(mean + push, 1.0).to_event(1))
        pyro.sample(f"y_{t}", Normal(path[t].sum(), 0.5), obs=y[t - 1])
    return path[1:]


@program
def coupled_inside_a_reused_plate(y):
    cells, xs = pyro.plate("cells", 3), [torch.zeros(3)]
    for t in range(len(y)):
        with cells:
            xs.append(pyro.sample(f"x_{t}", Normal(0.5 * xs[-1].roll(1), 1.0)))
            pyro.sample(f"y_{t}", Normal(xs[-1], 0.5), obs=y[t] + torch.arange(3))
    return torch.stack(xs[1:])


@program
def one_observation_at_the_end(y):
    xs = [pyro.sample("x_0", Normal(0.0, 1.0))]
    for t in range(1, 4):
        xs.append(pyro.sample(f"x_{t}", Normal(xs[-1], 1.0)))
    pyro.sample("total", Normal(xs[-1], 0.5), obs=y.sum())
    return torch.stack(xs[1:])


def check_against_joint(model, *args):
    joint, posterior = Joint(model, *args), pyroda.KalmanSmoother().run(model, *args)
    mean, variance = joint.moments(["_RETURN"])
    assert_close(posterior.log_likelihood, joint.log_likelihood, rtol=1e-9)
    assert_close(posterior["x"].mean, mean[0], rtol=1e-8, atol=1e-10)
    assert_close(posterior["x"].variance, variance[0], rtol=1e-8, atol=1e-10)
    return joint


@pytest.mark.parametrize("name", PROGRAMS)
def test_loop_matches_its_joint_gaussian(name):
    model = PROGRAMS[name]
    joint = check_against_joint(model, Y)
    trace = pyro.poutine.trace(pyroda.KalmanFilter()(model)).get_trace(Y)
    assert_close(trace.log_prob_sum(), joint.log_likelihood, rtol=1e-9)


def test_like_steps_share_one_program():

    def model(y):
        x = pyro.sample("x_0", Normal(0.0, 1.0))
        for t in range(1, len(y)):
            x = pyro.sample(f"x_{t}", Normal(x * math.sin(t) + t, 1 / t))
            pyro.sample(f"y_{t}", Normal(x, 0.5), obs=y[t])

    assert len(record(lambda: model(torch.zeros(50))).recording().groups) == 2


def regression(y):
    beta_0 = pyro.sample("beta_0", Normal(0.0, 1.0))
    beta_1 = pyro.sample("beta_1", Normal(0.0, 1.0))
    scale = pyro.sample("sigma2", dist.LogNormal(0.0, 1.0)).sqrt()
    xs = [pyro.sample("x_0", Normal(pyro.sample("mu_0", Normal(0.0, 1.0)), 1.0))]
    for t in range(1, len(y) + 1):
        xs.append(pyro.sample(f"x_{t}", Normal(beta_0 + beta_1 * xs[-1], scale)))
        pyro.sample(f"y_{t}", Normal(xs[-1], 0.5), obs=y[t - 1])
    return torch.stack(xs[1:])


VALUES = {"beta_0": 0.2, "beta_1": 0.6, "sigma2": 1.5, "mu_0": -1.0}


@pytest.mark.parametrize("length", [2, 3, 7])
def test_numbered_parameters_are_not_states(length):
    y, values = Y[:length], {name: torch.tensor(value) for name, value in VALUES.items()}
    with pytest.raises(pyroda.ModelError, match="'beta_0', 'beta_1', 'sigma2', 'mu_0'"):
        pyroda.KalmanFilter().run(regression, y)
    known = pyro.condition(regression, values)
    marginal = pyro.condition(pyroda.KalmanFilter()(regression), values)
    trace = pyro.poutine.trace(marginal).get_trace(y)
    assert_close(trace.log_prob_sum(), Joint(known, y).log_likelihood, rtol=1e-9)
    posterior = pyroda.KalmanSmoother().run(known, y)
    assert_close(posterior["x"].mean, Joint(known, y).moments(["_RETURN"])[0][0], rtol=1e-8)
    assert_close(posterior.log_likelihood, trace.nodes["log_likelihood"]["fn"].log_factor)


def test_declare_settles_what_names_leave_open():
    def model(y):
        xs = [pyro.sample("start", Normal(0.0, 1.0))]
        for t in range(1, len(y) + 1):
            xs.append(pyro.sample(f"x_{t}", Normal(xs[-1], 1.0)))
            pyro.sample(f"y_{t}", Normal(xs[-1], 0.5), obs=y[t - 1])
        return torch.stack(xs[1:])

    with pytest.raises(pyroda.ModelError, match=r"'start'.*declare"):
        pyroda.KalmanFilter().run(model, Y)
    check_against_joint(pyroda.declare(model, states=["start"]), Y)
    declared = pyroda.declare(observations_numbered_behind, parameters=["x0"])
    trace = pyro.poutine.trace(pyroda.KalmanFilter()(declared)).get_trace(Y)
    assert trace.stochastic_nodes == ["x0"]
    with pytest.raises(pyroda.ModelError, match="typo"):
        pyroda.KalmanFilter().run(pyroda.declare(model, states=["start", "typo"]), Y)


def test_conditioning_on_observations_and_on_a_state():
    def generative():
        xs = [pyro.sample("x_0", Normal(0.0, 1.0))]
        for t in range(1, len(Y) + 1):
            xs.append(pyro.sample(f"x_{t}", Normal(xs[-1], 1.0)))
            pyro.sample(f"y_{t}", Normal(xs[-1], 0.5))
        return torch.stack(xs[1:])

    def scanned():
        def step(x, _):
            x = pyro.sample("x", Normal(x, 1.0))
            pyro.sample("y", Normal(x, 0.5))
            return x

        return pyroda.scan(step, lambda: pyro.sample("x", Normal(0.0, 1.0)), length=len(Y))

    data = {f"y_{t + 1}": y for t, y in enumerate(Y)} | {"x_0": Y[3], "x_4": Y[0]}
    for model in (generative, scanned):
        check_against_joint(pyro.condition(model, data))
        with pytest.raises(pyroda.ModelError, match="outside the engine"):
            pyro.condition(pyroda.KalmanFilter()(model), data)()


class Network(PyroModule):
    def __init__(self, engine=None):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](2, 2)
        self.plain = torch.nn.Linear(2, 1)
        self.scale = PyroParam(torch.tensor(0.7), dist.constraints.positive)
        self.noise = PyroSample(dist.LogNormal(0.0, 0.1))
        self.engine = engine

    def loop(self, y):
        xs = [pyro.sample("x_0", Normal(torch.zeros(2), 1.0).to_event(1))]
        for t in range(1, len(y) + 1):
            xs.append(pyro.sample(f"x_{t}", Normal(self.layer(xs[-1]), self.scale).to_event(1)))
            pyro.sample(f"y_{t}", Normal(self.plain(xs[-1])[0], self.noise), obs=y[t - 1])
        return torch.stack(xs[1:])

    def forward(self, y):
        return self.loop(y) if self.engine is None else self.engine(self.loop)(y)


def test_modules_and_their_gradients():
    network = Network()
    known = pyro.condition(network, {"noise": torch.tensor(1.1)})

    def log_likelihood():
        return pyroda.KalmanFilter().run(known, Y).log_likelihood

    prior = dist.LogNormal(0.0, 0.1).log_prob(torch.tensor(1.1))
    assert_close(log_likelihood() + prior, Joint(known, Y).log_likelihood.detach(), rtol=1e-9)
    log_likelihood().backward()
    for parameter in network.parameters():
        sides = []
        for shift in (1e-6, -2e-6):
            parameter.data.view(-1)[0] += shift
            sides.append(log_likelihood().item())
        parameter.data.view(-1)[0] += 1e-6
        assert_close(parameter.grad.view(-1)[0], (sides[0] - sides[1]) / 2e-6, rtol=1e-5)


def test_an_engine_inside_a_module_still_shows_its_sites():
    trace = pyro.poutine.trace(Network(pyroda.KalmanFilter())).get_trace(Y)
    assert trace.stochastic_nodes == ["noise"]
    assert set(trace.param_nodes) >= {"scale", "layer.weight", "layer.bias"}


def looping(transition):
    def model(y):
        xs = [pyro.sample("x_0", Normal(0.0, 1.0))]
        for t in range(1, len(y) + 1):
            xs.append(pyro.sample(f"x_{t}", Normal(transition(xs), 1.0)))
            pyro.sample(f"y_{t}", Normal(xs[-1], 0.5), obs=y[t - 1])

    return model


@pytest.mark.parametrize(
    "transition, cause",
    [
        (lambda xs: xs[-1] if xs[-1] > 0 else -xs[-1], "branches.*'x_0'"),
        (lambda xs: xs[-1].item(), "'x_0'.*item"),
        (lambda xs: math.sin(xs[-1]), "'x_0'"),
        (lambda xs: torch.tensor([xs[-1]])[0], "'x_0'.*torch.tensor"),
        (lambda xs: torch.from_numpy(xs[-1].numpy()), "'x_0'.*numpy"),
        (lambda xs: torch.stack(xs).mean(), "whole history.*'x_0'"),
        (lambda xs: xs[-1] + torch.randn(()), "random numbers"),
        (lambda xs: xs[-1] + Normal(0.0, 1.0).rsample(), "random numbers"),
        (lambda xs: torch.func.grad(torch.sin)(xs[-1]), "'x_[01]'"),
    ],
)
@pytest.mark.parametrize("as_handler", [False, True])
def test_what_cannot_be_read_is_refused(transition, cause, as_handler):
    engine, model = pyroda.ParticleFilter(10), looping(transition)
    with pytest.raises(pyroda.ModelError, match=cause):
        engine(model)(Y) if as_handler else engine.run(model, Y)


def test_two_unnamed_states_give_the_likelihood_and_say_how_to_name_them():
    def model(y):
        x, v = (pyro.sample(name, Normal(0.0, 1.0)) for name in ("x_0", "v_0"))
        for t in range(1, len(y) + 1):
            x = x + 0.1 * v
            v = v - 0.1 * x
            pyro.sample(f"y_{t}", Normal(x, 0.5), obs=y[t - 1])

    joint, posterior = Joint(model, Y), pyroda.KalmanSmoother().run(model, Y)
    assert_close(posterior.log_likelihood, joint.log_likelihood, rtol=1e-9)
    assert_close(posterior.initial["v"].mean, joint.moments(["v_0"])[0][0], rtol=1e-8)
    with pytest.raises(pyroda.UnavailableError, match=r"pyro\.deterministic"):
        posterior["v"]


@pytest.mark.parametrize("with_sensor", [False, True])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("rows", [1, 2])
def test_conditioned_rows_that_read_no_state_are_data(rows, first, with_sensor):
    value = torch.tensor(0.5)

    def model():
        scale = pyro.sample("scale_0", dist.LogNormal(0.0, 1.0))
        for t in range(first, first + rows):
            x = pyro.sample(f"x_{t}", dist.Normal(0.0, scale))
            pyro.sample(f"y_{t}", dist.Normal(0.0, 2.0))
            pyro.deterministic(f"twice_{t}", 2 * x)
            if with_sensor:
                pyro.sample(f"z_{t}", dist.Normal(x, 1.0), obs=value)

    data = {f"y_{t}": value for t in range(first, first + rows)}
    result = pyroda.KalmanFilter().run(pyro.condition(model, {"scale_0": value, **data}))
    each_row = dist.Normal(0.0, 2.0).log_prob(value)
    if with_sensor:
        each_row += dist.Normal(0.0, math.sqrt(1.25)).log_prob(value)
    assert float(result.log_likelihood) == pytest.approx(rows * float(each_row))
