"""Random programs are read exactly or refused. ``python -m tests.support.grammar`` runs more."""

import itertools

import pytest
import torch
import torch.nn.functional as F

from tests.support.compare import assert_close
from tests.support.grammar import operations
from tests.support.grammar.checks import check, describe
from tests.support.grammar.oracle import Oracle
from tests.support.grammar.programs import FORMS, program
from tests.support.joint import Joint


def first(count, wanted):
    return list(itertools.islice(filter(wanted, map(program, itertools.count())), count))


@pytest.mark.parametrize("form", FORMS)
def test_programs_are_read_exactly_or_refused(form):
    programs = first(45 if form in ("scan", "loop") else 20, lambda p: p.form == form)
    results = [(p, name, outcome) for p in programs for name, outcome in check(p).items()]
    failures = [describe(*result) for result in results if result[2].status == "failed"]
    assert not failures, "\n\n".join(failures[:3])
    # Refusing everything would be exact too.
    for name in ("audit", "kalman", "map"):
        suited = [o for p, own, o in results if own == name and (p.linear or name != "kalman")]
        others = [outcome.kind for outcome in suited if outcome.status != "accepted"]
        assert len(others) < 0.6 * len(suited), (name, others)


def test_the_oracle_agrees_with_the_hessian_of_pyros_trace():
    def differentiable(p):
        return not p.habits and "out=" not in p.source

    for written in first(6, lambda p: p.linear and p.form == "loop" and differentiable(p)):
        oracle = Oracle(written)
        joint = Joint(oracle.model, *oracle.args)
        log_likelihood, means = oracle.gaussian()
        assert_close(joint.log_likelihood, log_likelihood)
        assert_close(means, joint.moments([f"x_{t + 1}" for t in range(len(means))])[0])


def test_the_oracle_notices_other_densities():
    for written in first(12, lambda p: any(w in p.source for w in ("Laplace", "factor", "Sharp"))):
        assert Oracle(written).gaussian() is None, written.source


@pytest.mark.parametrize("shape", [(), (1,), (3,), (4, 1), (4, 3)])
@pytest.mark.parametrize("linear", [True, False])
def test_operations_keep_the_shape_and_the_linear_ones_are_affine(linear, shape):
    d, vector = (shape or (0,))[-1], shape[-1:]
    names = {"torch": torch, "F": F, "d": d, "u": torch.tensor(0.4), "order": torch.randperm(d)}
    names |= {"A": torch.randn(d, d), "L": 1.5 * torch.eye(d), "kernel": torch.randn(1, 1, 3)}
    names |= {"b": torch.randn(vector), "w": torch.rand(vector), "keep": torch.rand(vector) < 0.5}
    table, ends = operations.LINEAR if linear else operations.NONLINEAR, 9 * torch.randn(2, *shape)
    for statement in table.suiting(d, batched=len(shape) > 1):
        scopes = [names | {"h": h} for h in (*ends, ends.mean(0))]
        for scope in scopes:
            exec(statement.format(c=0.6), scope)
        one, other, middle = (scope["h"] for scope in scopes)
        assert (middle.shape, middle.dtype) == (shape, torch.float64), statement
        assert not linear or torch.allclose(one + other, 2 * middle), statement
