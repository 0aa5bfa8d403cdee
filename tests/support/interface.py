"""The public names with their arguments and attributes, as plain data.

``python -m tests.support.interface`` prints the file that a release adds to ``tests/fixtures``.
"""

import dataclasses
import importlib
import inspect
import json
from functools import partial

import pyro
import torch

import pyroda

# What a class needs to be made, so that the attributes of an instance show.
_REQUIRED = {
    "num_members": 4,
    "num_particles": 4,
    "background_covariance": 1.0,
    "kernel": pyroda.PCN,
    "num_samples": 4,
    "model": print,
    "message": "",
}


def arguments(function):
    """``[name, kind, default]`` for each argument; a class's ``**options`` are spelled out."""
    chain = [function]
    if inspect.isclass(function):
        chain = [vars(kind)["__init__"] for kind in function.__mro__ if "__init__" in vars(kind)]
        chain = [partial(own, None) for own in chain if inspect.isfunction(own)]
        chain = chain or ([function] if issubclass(function, tuple) else [])
    found = {}
    for link in chain:
        own = inspect.signature(link).parameters.values()
        for one in own:
            passed_on = link is not chain[0]
            if one.kind is not one.VAR_KEYWORD or not inspect.isclass(function):
                default = None if one.default is one.empty else repr(one.default)
                kind = "KEYWORD_ONLY" if passed_on else one.kind.name
                found.setdefault(one.name, [one.name, kind, default])
        if not any(one.kind is one.VAR_KEYWORD for one in own):
            break
    return list(found.values())


def attributes(item):
    """The public attributes of a class or an object, with the arguments of pyroda's methods."""
    kind = item if inspect.isclass(item) else type(item)
    names = {*dir(item), *(vars(kind).get("__dataclass_fields__") or ())}
    found = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        value = inspect.getattr_static(item, name, None)
        is_own = inspect.isfunction(value) and value.__module__.startswith("pyroda")
        found[name] = arguments(value)[1:] if is_own else None
    return found


def _describe(item):
    if not inspect.isclass(item):
        return {"arguments": arguments(item)}
    own = arguments(item)
    needed = [name for name, _, default in own if default is None]
    made = set(needed) <= _REQUIRED.keys() and not dataclasses.is_dataclass(item)
    instance = item(**{name: _REQUIRED[name] for name in needed}) if made else item
    bases = [f"{kind.__module__}.{kind.__name__}" for kind in item.__mro__[1:-1]]
    bases = [name for name in bases if name.startswith(("builtins.", "pyro."))]
    return {"arguments": own, "attributes": attributes(instance), "bases": bases}


def _results():
    """Objects that users get but do not make."""
    model, y = pyroda.systems.linear(1.0), torch.ones(3)
    with pyro.poutine.block():
        posterior = pyroda.KalmanSmoother().run(model, y)
        return {
            "a Posterior": posterior,
            "a Marginal": posterior["x"],
            "an Explanation": pyroda.explain(model, y),
            "a twin table": pyroda.diagnostics.twin_experiment(model, [pyroda.KalmanFilter()], y),
        }


def interface():
    """Every public name, by its path from ``pyroda``."""
    found = {}
    for name in pyroda.__all__:
        item = getattr(pyroda, name)
        if inspect.ismodule(item):
            module = importlib.import_module(f"pyroda.{name}")
            found |= {f"{name}.{own}": _describe(getattr(module, own)) for own in module.__all__}
        else:
            found[name] = _describe(item)
    found["Posterior"].pop("arguments")  # engines make it
    return found | {name: {"attributes": attributes(own)} for name, own in _results().items()}


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in interface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
