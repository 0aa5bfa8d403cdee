"""Programs that a recording could get wrong: each gives Pyro's answer, or is refused."""

import collections
import itertools
import os
import random
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyroda
from pyroda.tracing import linearity
from tests.support import engines
from tests.support.chain import (
    FIRST_MEAN,
    LAST_MEAN,
    LOG_LIKELIHOOD,
    chain,
    data,
    log_density,
    looped,
    row_by_row,
    start,
)
from tests.support.compare import assert_close
from tests.support.engines import each_engine, replicate

pytestmark = pytest.mark.filterwarnings("ignore:The step .* row by row")
CALLS = 0


def close(value, expected, atol=2e-6):
    assert_close(value, expected, rtol=0, atol=atol)


def particles(model, y, count=4000):
    return replicate(lambda seed: pyroda.ParticleFilter(count, seed=seed, compile=False), model, y)


# State outside the step.


class Counting:
    def __init__(self):
        self.calls = 0

    def __call__(self):
        self.calls += 1
        return self.calls


class Slotted:
    __slots__ = ("calls",)
    __init__, __call__ = Counting.__init__, Counting.__call__


def in_a_global():
    global CALLS
    CALLS += 1
    return CALLS


def in_a_closure():
    calls = 0

    def count():
        nonlocal calls
        calls += 1
        return calls

    return count


def in_a_class():
    class Shared:
        calls = 0

    def count():
        Shared.calls += 1
        return Shared.calls

    return count


def in_a_buffer():
    module = torch.nn.Module()
    module.register_buffer("calls", torch.zeros(()))
    return lambda: module.calls.data.add_(1).item()


COUNTERS = {
    "attribute": Counting,
    "slot": Slotted,
    "global": lambda: in_a_global,
    "closure": in_a_closure,
    "class": in_a_class,
    "buffer": in_a_buffer,
    "list": lambda: (lambda seen: lambda: seen.append(0) or len(seen))([]),
    "deque": lambda: (lambda seen: lambda: seen.append(0) or len(seen))(collections.deque()),
    "array": lambda: (lambda total: lambda: np.add(total, 1, out=total)[0])(np.zeros(1)),
}


def pushed(count):
    return lambda x: 0.8 * x + (3.0 if count() >= 4 else 0.0)


@pytest.mark.parametrize("kind", COUNTERS)
@pytest.mark.parametrize("make", [pyroda.KalmanSmoother, pyroda.MAP])
def test_a_step_that_counts_its_calls_is_recorded_row_by_row(kind, make):
    model = chain(pushed(COUNTERS[kind]()))
    for _ in range(2):  # its count is put back
        with pytest.warns(pyroda.PyrodaWarning, match="changes Python state"):
            close(make().run(model, data())["x"].mean[-1], 1.742249, 1e-5)
    close(log_density(pyroda.KalmanFilter()(model), data()), -32.921989)


@pytest.mark.parametrize("make", [pyroda.KalmanSmoother, pyroda.MAP])
def test_a_loop_that_counts_is_recorded_from_its_first_call(make):
    close(make().run(looped(pushed(Counting())), data())["x"].mean[-1], 1.742249, 1e-5)


@pytest.mark.parametrize(
    "make",
    [lambda: itertools.count(1), lambda: iter(range(1, 99)), lambda: (t for t in range(1, 99))],
)
def test_an_iterator_serves_one_recording(make):
    counter = make()
    model = chain(pushed(lambda: next(counter)))
    close(pyroda.KalmanFilter().run(model, data()).log_likelihood, -32.921989)
    with pytest.raises(pyroda.ModelError, match="iterator"):
        pyroda.KalmanFilter().run(model, data())


def test_a_step_with_state_forecasts_but_does_not_resume():
    model, engine = chain(pushed(Counting())), pyroda.KalmanFilter()
    posterior = engine.run(model, data())
    close(posterior.forecast(1)["x"].mean, [0.8 * 1.742249 + 3])
    for before in (posterior, engine.run(model, data()[:1])):
        with pytest.raises(pyroda.ModelError, match="keeps Python state"):
            engine.resume(before, model, data())


def test_a_handler_that_singles_out_a_step():
    class Push(poutine.messenger.Messenger):
        def _pyro_sample(self, msg):
            if msg["name"] in ("x_4", "x_5", "x_6"):
                msg["fn"] = dist.Normal(msg["fn"].loc + 3, 0.7)

    close(pyroda.KalmanFilter().run(Push()(chain()), data()).log_likelihood, -32.921989)


def test_an_earlier_row_that_is_kept_on_an_object():
    kept = {"row": torch.zeros(())}

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(0.8 * x + kept["row"], 0.7))
        pyro.sample("y", dist.Normal(x, 0.5), obs=y_t)
        kept["row"] = y_t
        return x

    def twin(y):
        rows = iter([0.0, *y])
        return looped(lambda x: 0.8 * x + next(rows))(y)

    found, expected = (
        pyroda.KalmanFilter().run(model, data()).log_likelihood
        for model in (lambda y: pyroda.scan(step, start, y), twin)
    )
    close(found, expected)


@pytest.mark.parametrize("rows", [1, 6])
def test_caches_and_scratch_memory_stay_fast(rows):
    cache, scratch = {}, torch.zeros(2)

    def mean(x):
        scratch[0], scratch[1] = x, 0.8
        return cache.setdefault("one", torch.ones(())) * scratch[0] * scratch[1].item()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first = pyroda.KalmanFilter().run(chain(mean), data()[:rows])
        last = pyroda.KalmanFilter().resume(first, chain(mean), data()[1:]) if rows == 1 else first
    close(last["x"].mean[-1], LAST_MEAN)
    assert scratch.tolist() == [0, 0]


def test_the_step_runs_as_often_for_any_length(capsys):
    for length in (10, 10_000):
        pyroda.KalmanFilter().run(chain(also=lambda x, n=length: print(n)), torch.zeros(length))
    calls = collections.Counter(capsys.readouterr().out.split())
    assert calls["10"] == calls["10000"] <= 5


# Work that the tape cannot see.


def capped(x: torch.Tensor):
    return 0.8 * x - torch.relu(x - 3.5)


with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    HIDDEN = {
        "script": torch.jit.script(capped),
        "trace": torch.jit.trace(capped, torch.zeros(())),
        "vmap": lambda x: torch.vmap(capped)(x[None])[0],
        "parameter": lambda x: capped(torch.nn.Parameter(x)),
        "text": lambda x: 0.8 * x - max(float(f"{x}") - 3.5, 0),
    }


@pytest.mark.parametrize("how", HIDDEN)
@pytest.mark.parametrize("form", [chain, looped, row_by_row])
@pytest.mark.parametrize("rows", [1, 6])
def test_a_hidden_use_of_the_state_is_refused(how, form, rows):
    with pytest.raises(pyroda.ModelError, match="'x"):
        pyroda.ParticleFilter(10).run(form(HIDDEN[how]), data()[:rows] + 4)


def test_the_advice_for_torchscript_works():
    particles(chain(capped), data() + 4, 20_000).check(
        lambda p: p.log_likelihood, -33.767, atol=0.3
    )


def test_torchscript_on_a_row_is_recorded_row_by_row():
    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(0.8 * x, 0.7))
        pyro.sample("y", dist.Normal(x, 0.5), obs=HIDDEN["script"](y_t))
        return x

    posterior = pyroda.KalmanFilter().run(lambda y: pyroda.scan(step, start, y), data() / 0.8)
    close(posterior.log_likelihood, LOG_LIKELIHOOD)


def through_gru():
    layer = torch.nn.GRU(1, 1, num_layers=2, dropout=0.01)
    return lambda x: layer(x.reshape(1, 1))[0].sum()


RANDOM = {
    "gru": through_gru,
    "numpy": lambda: lambda x: x + (np.random.rand() < 1e-9),  # noqa: NPY002
    "python": lambda: lambda x: x + (random.random() < 1e-9),
    "generator": lambda: (lambda own: lambda x: x + own.normal())(np.random.default_rng(0)),
}


@pytest.mark.parametrize("how", RANDOM)
@pytest.mark.parametrize("form", [chain, looped, row_by_row])
@pytest.mark.parametrize("rows", [1, 6])
def test_noise_outside_pyro_is_refused(how, form, rows):
    with pytest.raises(pyroda.ModelError, match="random numbers"):
        pyroda.ParticleFilter(10).run(form(RANDOM[how]()), data()[:rows])


# Derivatives.


class Rounding(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return (x * 1e9).round() / 1e9

    @staticmethod
    def backward(ctx, gradient):
        return gradient


class RoundingProduct(torch.autograd.Function):
    @staticmethod
    def forward(factor, x, digits):
        return x + 1, (factor * x).round(decimals=digits)

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs[:2])

    @staticmethod
    def backward(ctx, first, second):
        factor, x = ctx.saved_tensors
        return second * x, first + second * factor, None


FROZEN = {
    "no_grad": lambda a, x: torch.no_grad()(torch.mul)(a, x),
    "inference_mode": lambda a, x: torch.inference_mode()(torch.mul)(a, x).clone(),
    "detach": lambda a, x: (a * x).detach(),
    "data": lambda a, x: (a * x).data,
}
CUSTOM = {
    "function": lambda a, x: Rounding.apply(a * x),
    "two-outputs": lambda a, x: RoundingProduct.apply(a, x, 9)[1],
}


@pytest.mark.parametrize("how", FROZEN | CUSTOM)
@pytest.mark.parametrize("form", [chain, looped])
@pytest.mark.parametrize("make", [pyroda.ExtendedKalmanSmoother, pyroda.FourDVar, pyroda.MAP])
def test_the_sensitivity_to_the_state_passes(how, form, make):
    weight = torch.tensor(0.8, requires_grad=True)
    posterior = make().run(form(lambda x: (FROZEN | CUSTOM)[how](weight, x)), data())
    close(posterior["x"].mean[[0, -1]], [FIRST_MEAN, LAST_MEAN], 1e-5)


@pytest.mark.parametrize("how", FROZEN | CUSTOM)
@pytest.mark.parametrize("compile", [False, True])
def test_training_gradients(how, compile):
    def gradients(product):
        weight, shift = torch.tensor(0.8, requires_grad=True), torch.zeros((), requires_grad=True)
        model = chain(lambda x: product(weight, x) + shift)
        loss = pyroda.EnKF(10, seed=0, compile=compile).run(model, data()).log_likelihood
        return torch.autograd.grad(loss, [weight, shift], allow_unused=True)

    (weight, shift), expected = gradients((FROZEN | CUSTOM)[how]), gradients(torch.mul)
    close(shift, expected[1])
    assert weight is None if how in FROZEN else abs(weight - expected[0]) < 1e-6


def test_a_function_that_returns_its_input_keeps_its_backward():
    class Reverse(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x)
        backward = staticmethod(lambda ctx, gradient: -gradient)

    def gradient(change):
        weight = torch.tensor(0.8, requires_grad=True)
        engine = pyroda.EnKF(10, seed=0, compile=False)
        loss = engine.run(chain(lambda x: change(weight * x)), data()[:1]).log_likelihood
        return torch.autograd.grad(loss, weight)[0]

    close(gradient(Reverse.apply), -gradient(torch.clone))
    close(
        pyroda.KalmanFilter().run(chain(lambda x: Reverse.apply(0.8 * x)), data()).log_likelihood,
        LOG_LIKELIHOOD,
    )


# Linearity.

ONE, EYE = [1.0], [[1.0]]
SHIFTED = {
    "addmv": lambda x, t: torch.addmv(0.8 * x[None], mat=t(EYE), vec=t(ONE))[0],
    "addmv-input": lambda x, t: torch.addmv(input=t(ONE), mat=0.8 * t(EYE), vec=x[None])[0],
    "addcmul": lambda x, t: torch.addcmul(0.8 * x, tensor1=t(2.0), tensor2=t(0.5)),
    "lerp": lambda x, t: torch.lerp(x, end=t(5.0), weight=0.2),
    "pad": lambda x, t: torch.nn.functional.pad(0.8 * x[None], pad=(0, 1), value=1.0).sum(),
    "scatter": lambda x, t: (0.8 * x).expand(2).scatter(0, torch.tensor([0]), value=1.0).sum(),
}


@pytest.mark.parametrize("how", SHIFTED)
def test_offsets_by_keyword(how):
    posterior = pyroda.KalmanFilter().run(chain(lambda x: SHIFTED[how](x, torch.tensor)), data())
    close(posterior.log_likelihood, -10.662077)


@pytest.mark.parametrize(
    "cast",
    [
        lambda x: x.to(int),
        lambda x: x.to(bool),
        lambda x: x.to(torch.half),
        lambda x: x.sum(dtype=int),
    ],
)
def test_rounding_is_not_linear(cast):
    with pytest.raises(pyroda.ModelError, match="nonlinear"):
        pyroda.KalmanFilter().run(chain(lambda x: 0.8 * cast(x)), data())


def test_particles_round_as_the_program_does():
    particles(chain(lambda x: 0.8 * x.to(int)), data()).check(
        lambda p: p.log_likelihood, -8.85, atol=0.01
    )


def test_matrices_are_held_against_the_step(monkeypatch):
    rules = linearity._RULES
    monkeypatch.setitem(rules, "asinh", rules["neg"])
    with pytest.raises(pyroda.ModelError, match="no matrix"):
        pyroda.KalmanFilter().run(chain(lambda x: x.asinh()), data())


# Densities.


class Tempered(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) - value.square()


class Doubled(dist.Independent):
    def log_prob(self, value):
        return super().log_prob(value) - self.base_dist.loc.square().sum(-1)


def tempered_state(y):
    def step(x, y_t):
        x = pyro.sample("x", Tempered(0.8 * x, 0.7))
        pyro.sample("y", dist.Normal(x, 0.5), obs=y_t)
        return x

    return pyroda.scan(step, start, y)


WEIGHTED = {
    "delta": chain(also=lambda x: pyro.sample("d", dist.Delta(x, log_density=-x * x))),
    "observed": chain(also=lambda x: pyro.sample("d", dist.Delta(x, log_density=-x * x), obs=x)),
    "loop": looped(also=lambda x, t: pyro.sample(f"d_{t}", dist.Delta(x, log_density=-x * x))),
    "subclass": tempered_state,
    "wrapper": lambda y: chain(sensor=lambda x: Doubled(dist.Normal(x[None], 0.5), 1))(y[:, None]),
}


@pytest.mark.parametrize("how", WEIGHTED)
def test_every_part_of_a_density_counts(how):
    model = WEIGHTED[how]
    particles(model, data()).check(lambda p: p.log_likelihood, -13.3454, atol=1e-3)
    assert pyroda.explain(model, data()).audit.agrees
    with pytest.raises(pyroda.ModelError, match="not Gaussian"):
        pyroda.KalmanFilter().run(model, data())


WIDTH = 0.5


class Wide(dist.TorchDistribution):
    arg_constraints = {}  # noqa: RUF012

    def __init__(self, loc, source):
        self.loc, self.source = loc, source
        super().__init__(loc.shape)

    def log_prob(self, value):
        width = WIDTH if self.source == "global" else float(os.environ["PYRODA_TEST_WIDTH"])
        return -((value - self.loc) / width).abs() - np.log(2 * width)


@pytest.mark.parametrize("source", ["global", "environment"])
def test_compiled_code_does_not_go_stale(source, monkeypatch):
    model = chain(sensor=lambda x: Wide(x, source))
    for width in (0.5, 2.0):
        monkeypatch.setitem(globals(), "WIDTH", width if source == "global" else 0.5)
        monkeypatch.setenv("PYRODA_TEST_WIDTH", str(width))
        compiled, plain = (
            pyroda.ParticleFilter(50, seed=0, compile=own).run(model, data()).log_likelihood
            for own in (True, False)
        )
        close(compiled, plain)


def test_a_state_in_a_distributions_closure_is_refused():
    class Custom(dist.TorchDistribution):
        arg_constraints = {}  # noqa: RUF012

        def __init__(self, density):
            self.log_prob = density
            super().__init__()

    with pytest.raises(pyroda.ModelError, match="closure"):
        pyroda.ParticleFilter(10).run(
            chain(sensor=lambda x: Custom(lambda y: -(y - x).abs())), data()
        )


# Batch shapes.


@pytest.mark.parametrize("members", [40, 41])
def test_empirical_shocks_are_drawn_afresh(members):
    values = torch.tensor([-1.0, 1.0]).repeat(20)

    def step(x, _):
        return pyro.deterministic(
            "x", x + pyro.sample("shock", dist.Empirical(values, torch.zeros(40)))
        )

    def model():
        pyroda.scan(step, lambda: torch.zeros(()), length=100)

    runs = replicate(
        lambda seed: pyroda.ParticleFilter(members, seed=seed, compile=False), model, count=6
    )
    runs.check(lambda p: p["x"].variance[-1], 100, atol=5)


@pytest.mark.parametrize("name", ["{site}_{i}_{t}", "{site}_{t}_{i}"])
@pytest.mark.parametrize("series, steps", [(5, 3), (2, 6)])
def test_time_is_the_number_along_which_sites_chain(name, series, steps):
    def model(y):
        for i in range(series):
            x = pyro.sample(name.format(site="x", i=i, t=0), dist.Normal(0.0, 1.0))
            for t in range(1, steps + 1):
                x = pyro.sample(name.format(site="x", i=i, t=t), dist.Normal(0.8 * x, 0.7))
                pyro.sample(name.format(site="y", i=i, t=t), dist.Normal(x, 0.5), obs=y[t - 1])

    posterior, one = (pyroda.KalmanFilter().run(m, data()[:steps]) for m in (model, chain()))
    assert posterior.num_steps == steps
    close(posterior["x_1"].mean, one["x"].mean)
    close(posterior.log_likelihood, series * one.log_likelihood)


# Placeholders.


def buffered(y):
    path = torch.zeros(len(y))
    looped(also=lambda x, t: path.__setitem__(t - 1, x))(y)
    return path


@pytest.mark.parametrize("inner", [looped(), buffered])
def test_a_placeholder_is_of_no_use(inner):
    marginal = pyroda.KalmanFilter()(inner)

    def model(y):
        pyro.sample("z", dist.Normal(marginal(y).sum(), 1.0), obs=torch.tensor(1.0))

    with pytest.raises(pyroda.ModelError, match="integrated out"):
        model(data())
    with pytest.raises(pyroda.ModelError, match="integrated out"):
        pyro.infer.Predictive(marginal, num_samples=2, return_sites=["_RETURN"])(data())
    assert "integrated out" in repr(marginal(data()))


def test_a_placeholder_from_a_with_block():
    with pyroda.KalmanFilter():
        last = looped()(data())
    with pytest.raises(pyroda.ModelError, match="integrated out"):
        float(last)


# Pyro's tools.


def unknown_scale(y):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
    return chain(sensor=lambda x: dist.Normal(x, scale))(y)


@pytest.mark.filterwarnings("ignore")
@each_engine([engines.ENKF, engines.PARTICLE_FILTER, engines.EXTENDED])
def test_jit_tracing_is_refused_where_it_would_freeze_the_run(engine):
    model = engine.make(None)(unknown_scale)
    guide = pyro.infer.autoguide.AutoDelta(model)
    with pytest.raises(pyroda.ModelError, match="jit"):
        pyro.infer.JitTrace_ELBO().differentiable_loss(model, guide, data())


@pytest.mark.filterwarnings("ignore")
def test_the_kalman_filter_can_be_jit_traced():
    model = pyroda.KalmanFilter()(unknown_scale)
    guide, traced = pyro.infer.autoguide.AutoDelta(model), pyro.infer.JitTrace_ELBO()
    for y in (data(), data(), data() + 1):
        close(
            traced.differentiable_loss(model, guide, y),
            pyro.infer.Trace_ELBO().loss(model, guide, y),
        )


@pytest.mark.parametrize("loop", [False, True])
def test_an_enumerated_parameter_gives_the_mixture(loop):
    def given(y, scale):
        def step(x, y_t, t=""):
            x = pyro.sample(f"x{t}", dist.Normal(0.8 * x, scale))
            pyro.sample(f"y{t}", dist.Normal(x, 0.5), obs=y_t)
            return x

        if not loop:
            return pyroda.scan(step, start, y)
        x = pyro.sample("x_0", dist.Normal(0.0, 1.0))
        for t, y_t in enumerate(y, 1):
            x = step(x, y_t, f"_{t}")

    def model(y):
        pick = pyro.sample("pick", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        given(y, 0.3 + 1.2 * pick)

    low, high = (pyroda.KalmanFilter().run(given, data(), s).log_likelihood for s in (0.3, 1.5))
    elbo = pyro.infer.TraceEnum_ELBO(max_plate_nesting=0)
    loss = elbo.loss(pyroda.KalmanFilter()(model), lambda y: None, data())
    close(-loss, (0.7 * low.exp() + 0.3 * high.exp()).log())


def test_several_marginalised_blocks():
    engine = pyroda.KalmanFilter()

    def blocks(y):
        engine(chain())(y)
        with engine:
            looped()(-y)

    close(log_density(blocks, data()), -16.511507)
    close(log_density(engine(lambda y: (chain()(y), chain()(-y))), data()), -16.511507)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("form", [chain, looped])
def test_a_factor_on_a_param_counts(first, form):
    def model(y):
        if not first:
            form()(y)
        pyro.factor("pull", -((pyro.param("a", torch.tensor(0.0)) - 1) ** 2))
        if first:
            form()(y)

    close(pyroda.MAP().run(model, data()).parameters["a"], 1, 1e-4)


def test_the_audit_shows_a_difference(monkeypatch):
    assert "equals the recording's" in str(pyroda.explain(chain(), data()))
    # The count is out of the snapshot's sight, and changes nothing within the first calls.
    monkeypatch.setenv("PYRODA_TEST_CALLS", "")

    def count():
        os.environ["PYRODA_TEST_CALLS"] += "."
        return len(os.environ["PYRODA_TEST_CALLS"]) - 5

    assert pyroda.explain(chain(pushed(count)), data()).audit.agrees is False


def test_an_earlier_row_that_is_kept_in_a_buffer():
    def model(y, pushes):
        memory = torch.zeros(())

        def step(x, row):
            x = pyro.sample("x", dist.Normal(0.8 * x + memory.clone(), 0.7))
            pyro.sample("y", dist.Normal(x, 0.5), obs=row[0])
            memory.copy_(row[1])
            return x

        pyroda.scan(step, start, (y, pushes))

    found = pyroda.KalmanFilter().run(model, data(), torch.eye(6)[1])
    assert torch.isclose(found.predicted["x"].mean[2], 0.8 * found["x"].mean[1] + 1, rtol=1e-12)
