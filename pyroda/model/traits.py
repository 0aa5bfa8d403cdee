"""What kind of model a ``StateSpace`` is. Each check gives the obstacle in words, or None."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps

from pyroda.model.linearity import nonlinear_operation
from pyroda.model.program import Program
from pyroda.model.state_space import StateSpace

Check = Callable[[StateSpace], str | None]


def _of_programs(check: Callable[[Program], str | None]) -> Check:
    @wraps(check)
    def checked(space: StateSpace) -> str | None:
        for segment in space.segments:
            cache = segment.program.cache
            if check not in cache:
                cache[check] = check(segment.program)
            if cache[check] is not None:
                return cache[check]
        return None

    return checked


@_of_programs
def gaussian_dynamics(program: Program) -> str | None:
    for site in program.latent:
        if not site.law.gaussian:
            return f"site '{site.name}' is {site.law.title}, not Gaussian"
    return None


@_of_programs
def gaussian_readings(program: Program) -> str | None:
    for site in program.observed:
        if not site.law.gaussian:
            title = "a pyro.factor" if site.law.kind == "factor" else site.law.title
            return f"the observed site '{site.name}' is {title}, not Gaussian"
        if program.depends_on_state(site.arguments[1:]):
            return f"the noise of the observed site '{site.name}' depends on the state"
    return None


@_of_programs
def continuous_states(program: Program) -> str | None:
    for site in program.latent:
        if site.law.discrete:
            return f"site '{site.name}' is discrete ({site.law.title})"
    for slot, index in program.outputs:
        if slot.kind in ("integer", "boolean") and program.depends_on_state([index]):
            return f"the state '{slot.name}' is discrete"
    return None


@_of_programs
def linear_dynamics(program: Program) -> str | None:
    for slot, index in program.outputs:
        if operation := nonlinear_operation(program.graph, [index], ()):
            return f"site '{slot.name}' is nonlinear in the state, through {operation}"
    return None


@_of_programs
def linear_readings(program: Program) -> str | None:
    sensed = [index for _, index in program.sensed]
    for site in program.observed:
        if operation := nonlinear_operation(program.graph, site.arguments[:1], sensed):
            return f"the observed site '{site.name}' is nonlinear in the state, through {operation}"
    return None


def noisy_readings(space: StateSpace) -> str | None:
    """Whether readings have a density that particles can be weighted by."""
    for segment in space.segments:
        for site in segment.program.observed:
            if site.law.kind == "exact":
                exact = continuous_states(space) is None
            elif site.law.gaussian and site.arguments[1] in segment.values:
                scale = segment.rows(site.arguments[1])
                if site.law.kind == "correlated":
                    scale = scale.diagonal(dim1=-2, dim2=-1)
                zero = site.slot.pack(scale == 0, space.num_series, lead=1)
                exact = bool((zero & space.present[segment.index][..., site.slot.columns]).any())
            else:
                continue
            if exact:
                return f"the observed site '{site.name}' has no noise, and so no density"
    return None


def nonlinear_extras(space: StateSpace) -> frozenset[str]:
    """The sites that are only reported, and are not linear and Gaussian."""
    if not space.optional:
        return frozenset()
    return frozenset(
        slot.name
        for segment in space.segments
        for slot, index in segment.program.outputs
        if slot.name in space.optional
        and nonlinear_operation(segment.program.graph, [index], ()) is not None
    )


def discrete_extras(space: StateSpace) -> frozenset[str]:
    """The sites that are only reported, and are discrete or computed from a discrete one."""
    found = set()
    for segment in space.segments if space.optional else ():
        program = segment.program
        drawn = {site.value for site in program.latent if site.law.discrete}
        for slot, index in program.outputs:
            whole = slot.kind in ("integer", "boolean")
            if whole or drawn.intersection(program.graph.ancestors([index])):
                found.add(slot.name)
    return space.optional & found
