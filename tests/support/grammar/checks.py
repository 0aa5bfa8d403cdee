"""Holds pyroda's public interface against the oracle."""

import math
import re
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import pyro
import torch

import pyroda
from tests.support.grammar.oracle import Oracle

_MAP_EVERY = 4  # MAP costs as much as the other checks together


class Outcome(NamedTuple):
    status: str  # accepted, unchecked, refused or failed
    kind: str = ""
    detail: str = ""


def check(program):
    """The outcome of each check, by its name. The default dtype must be float64."""
    with warnings.catch_warnings(action="ignore"):
        pyro.set_rng_seed(program.seed)
        try:
            oracle = Oracle(program)
        except Exception as error:  # the grammar's own fault, which should not end a long run
            return {"pyro": Outcome("failed", _kind(error), traceback.format_exc())}
        outcomes = {"audit": _attempt(_audit, program, oracle)}
        outcomes["kalman"] = _attempt(_kalman, program, oracle)
        if program.seed % _MAP_EVERY == 0:
            outcomes["map"] = _attempt(_map, program, oracle)
    return outcomes


def _attempt(judge, program, oracle):
    namespace = program.load()
    try:
        outcome = judge(program, oracle, namespace["model"], namespace["args"])
    except (pyroda.ModelError, pyroda.DataError) as error:
        return Outcome("refused", _kind(error), str(error))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        kind = f"{type(error).__name__} in {Path(place.filename).name}: {_kind(error)}"
        return Outcome("failed", kind, traceback.format_exc(limit=-6))
    if program.random:
        return Outcome("failed", "accepted noise from outside pyro.sample")
    return outcome


def _kind(error):
    """The start of the message, without the names and numbers that vary."""
    return " ".join(re.sub(r"'[^' ]*'|\d+", "_", str(error)).split()[:14])


def _compared(what, found, expected):
    if math.isclose(found, expected, rel_tol=1e-7, abs_tol=1e-7):
        return Outcome("accepted")
    return Outcome("failed", f"wrong {what}", f"{found} instead of {expected}")


def _audit(program, oracle, model, args):
    audit = pyroda.explain(model, *args).audit
    if audit.agrees is None:
        return Outcome("unchecked", _kind(audit.note), audit.note)
    if audit.agrees:
        return Outcome("accepted")
    return Outcome("failed", "the audit disagrees", str(audit))


def _map(program, oracle, model, args):
    """The audit is pyroda checking itself. MAP shows the recording's density at a known path."""
    posterior = pyroda.MAP(max_iterations=1, compile=False).run(model, *args)
    values = {}
    for name, shape in oracle.shapes.items():
        family, time = re.sub(r"_\d+", "", name), re.search(r"\d+", name)
        if name in posterior.parameters:
            value = posterior.parameters[name]
        elif time is None:
            value = posterior[family].mean
        elif time[0] == "0":
            value = posterior.initial[family].mean
        else:
            value = posterior[family].mean[int(time[0]) - 1]
        values[name] = value.reshape(shape)
    found = float(posterior.diagnostics["log_density"])
    return _compared("log density", found, oracle.log_density(values))


def _kalman(program, oracle, model, args):
    posterior = pyroda.KalmanSmoother(compile=False).run(model, *args)
    # The oracle decides, not the label: a mask can hide the only nonlinear part.
    exact = oracle.gaussian()
    if exact is None:
        return Outcome("failed", "accepted a program that is not linear Gaussian")
    outcome = _compared("log likelihood", float(posterior.log_likelihood.sum()), exact[0])
    means = posterior["x"].mean
    right = means.shape == exact[1].shape and torch.allclose(means, exact[1], 1e-6, 1e-6)
    if outcome.status == "accepted" and not right:
        return Outcome("failed", "wrong smoothed means", f"{means} instead of {exact[1]}")
    return outcome


def describe(program, name, outcome):
    head = f"# Seed {program.seed}: {', '.join((program.form, *program.habits))}"
    return f"{head}\n{program.source}\n\n{name} {outcome.status}: {outcome.kind}\n{outcome.detail}"
