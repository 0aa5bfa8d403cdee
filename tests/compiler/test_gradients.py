"""Compiled reverse passes against autograd on the plain loop."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from pyroda.compiler import gradient
from pyroda.compiler.loop import Loop
from pyroda.errors import PyrodaWarning
from pyroda.ops.host import host_call

pytestmark = pytest.mark.filterwarnings("error::pyroda.errors.PyrodaWarning")


class Halved(torch.autograd.Function):
    """The identity, with a gradient that no tracer could guess."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, cotangent):
        return cotangent / 2


def update(carry, row, constants):
    (x, steps), (y, picks), (matrix, scale, _) = carry, row, constants
    x = torch.vmap(lambda x: (matrix @ x).tanh() + x.roll(1) * scale)(x)
    root = torch.linalg.cholesky_ex(x.T @ x + torch.eye(3)).L
    x = x + torch.cholesky_solve((y - x).T, root).T[picks]
    score = F.softplus(x[:, 0]).logsumexp(0) + Halved.apply(root.diagonal().log().sum())
    return (x, steps + 1), (score, x.detach().mean(0), x.amax(0))


def leaf(*shape):
    return torch.randn(shape, requires_grad=True)


def simple(carry, row, constants):
    x = (carry[0] * constants[0]).sin() + row[0]
    if carry[0].requires_grad:
        x = x + (carry[0] - carry[0].detach())
    return (x,), (x.square(),)


def compare(function, make_arguments, loss, leaves, cache=None, **options):
    """The gradients, after checking that they are the same compiled or not."""
    found = []
    for compile in (True, False):
        loop, arguments = (
            Loop(function, {} if cache is None else cache, 0, compile),
            make_arguments(),
        )
        carry, outputs = loop.run(*arguments, count=len(arguments[1][0]))
        assert loop.compiled == compile
        flags = [tensor.requires_grad for tensor in carry + outputs]
        value = loss(carry, outputs)
        found.append(
            (flags, value, torch.autograd.grad(value, leaves, allow_unused=True, **options))
        )
    assert_close(*found, rtol=1e-9, atol=1e-11)
    return found


def total(carry, outputs):
    return outputs[0].sum()


@pytest.fixture
def compiled_only(monkeypatch):
    monkeypatch.delattr(gradient, "eager_gradients")


def test_gradients_reach_carry_rows_and_constants(compiled_only):
    cache = {}
    for count in (5, 1):
        x, y, *constants = leaves = leaf(20, 3), leaf(count, 3), leaf(3, 3), leaf(), leaf(2)
        arguments = (x, torch.tensor(0)), (y, torch.randint(20, (count, 20))), constants

        def loss(carry, outputs):
            return outputs[0].cumsum(0).sum() + carry[0].square().sum()

        found = compare(update, lambda a=arguments: a, loss, leaves, cache)
        assert found[0][2][-1] is None


def test_a_carry_that_acquires_grad(compiled_only):
    rate, y = leaf(3), torch.randn(6, 3)
    cache, arguments = {}, ((torch.ones(3),), (y,), (rate,))
    compare(simple, lambda: arguments, total, [rate], cache)
    compare(simple, lambda: arguments, lambda carry, _: carry[0].sum(), [rate], cache)


def test_a_retained_graph_and_an_input_changed_meanwhile(compiled_only):
    x, rate, y = leaf(3), leaf(3), torch.randn(6, 3)
    value = total(*Loop(simple, {}, 0, True).run((x,), (y,), (rate,), count=6))
    first, second = (torch.autograd.grad(value, [x, rate], retain_graph=True) for _ in range(2))
    assert_close(first, second, rtol=0, atol=0)
    y += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        value.backward()


def test_second_derivatives_when_inputs_depend_on_each_other():
    rate, y = leaf(3), torch.randn(6, 3)
    found = compare(
        simple, lambda: ((rate.exp(),), (y,), (rate,)), total, [rate], create_graph=True
    )
    assert_close(*[torch.autograd.grad(slopes[0].square().sum(), rate) for _, _, slopes in found])


def test_an_unused_carry_with_an_infinite_slope_gives_no_nan():
    def step(carry, row, constants):
        return ((row[0] * constants[0]).sqrt(),), (carry[0] * constants[0],)

    x, rate = leaf(), torch.tensor(2.0, requires_grad=True)
    arguments = (x,), (torch.tensor([1.0, 2.0, 0.0]),), (rate,)
    compare(step, lambda: arguments, total, [x, rate])


def test_a_true_nan_gradient_is_not_recomputed_step_by_step():
    calls = []

    def step(carry, row, constants):
        calls.append(1)
        x = carry[0] * constants[0] + row[0].sqrt() * 0
        return (x,), (x.square(),)

    x, rate, y = leaf(2), leaf(2), torch.rand(30, 2)
    y[4, 1] = 0
    leaves, found, cache = [x, y.requires_grad_(), rate], [], {}
    for compile in (False, True, True):
        calls.clear()
        value = total(*Loop(step, cache, 0, compile).run((x,), (y,), (rate,), count=30))
        found.append(torch.autograd.grad(value, leaves))
    assert found[0][1].isnan().sum() == 1
    assert_close(found[2], found[0], equal_nan=True)
    assert len(calls) == 1


def test_a_gradient_through_a_host_call_is_found_eagerly():
    def step(carry, row, constants):
        x = host_call(torch.sin, carry[0] * row[0])
        return (x,), (x,)

    x, y = leaf(3), torch.randn(4, 3)
    with pytest.warns(PyrodaWarning, match="falls back.*reverse pass"):
        compare(step, lambda: ((x,), (y,), ()), total, [x])
