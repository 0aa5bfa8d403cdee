"""A step as a function of its latent sites' coordinates, for engines that hold a whole path."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from pyroda.engines.objective.charts import Chart, Form, Frame
from pyroda.layout import join
from pyroda.model.draws import gaussian_root
from pyroda.model.program import Program
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.model.structure import Site
from pyroda.tracing.graph import Graph, Op

# Gives a site its value, from the site and its chart.
Visitor = Callable[[Site, Chart], Tensor]
_DEEPEST = 8


def visit(step: Step, state: Tensor, visitor: Visitor, anchored: bool = False) -> Tensor:
    """The next state ``(B, n)``, with ``visitor`` in place of each latent site's draw.

    With ``anchored``, a chart may lack its tensors where "centered" values do not need them.
    """
    program = step.program
    given: dict[int, Any] = dict(step.fixed)
    given.update((index, slot.unpack(state)) for slot, index in program.inputs)
    given.update((site.noise, visitor) for site in program.latent if site.noise is not None)
    wanted = tuple([index for _, index in program.outputs])
    values = _graph(program, anchored).evaluate(wanted, given, state.dtype)
    parts = zip(program.outputs, values, strict=True)
    packed = [(slot.start, slot.pack(value, step.num_series)) for (slot, _), value in parts]
    return join(packed, program.states.size, state)


def _graph(program: Program, anchored: bool) -> Graph:
    if ("visited", anchored) not in program.cache:
        ops = list(program.graph.ops)
        for site in program.latent:
            assert site.noise is not None
            arguments = () if anchored and _is_anchored(site) else site.arguments
            ops[site.value] = Op(partial(_call_visitor, site), None, (site.noise, *arguments), True)
        program.cache["visited", anchored] = Graph(tuple(ops))
    return program.cache["visited", anchored]


def _call_visitor(site: Site, visitor: Visitor, *arguments: Tensor) -> Tensor:
    return visitor(site, Chart(site.name, site.law.build(arguments) if arguments else _blank(site)))


def _blank(site: Site) -> Any:
    """The site's kind of distribution, without its tensors."""
    if site.law.gaussian:
        return td.Normal(0.0, 1.0, validate_args=False)
    return site.law.build([None] * len(site.arguments))


def _is_anchored(site: Site) -> bool:
    """Whether the site's value depends on its centred coordinates alone."""
    fn = _blank(site)
    if gaussian_root(fn)[0] is not None:
        return site.law.gaussian or isinstance(fn, td.LogNormal)
    support = getattr(type(fn), "support", None)
    return isinstance(support, constraints.Constraint) and not constraints.is_dependent(support)


def memory_depth(space: StateSpace) -> int | None:
    """How many steps' site values it takes to know a state; None if the whole past counts."""
    needs: dict[str, set[str]] = {}
    for segment in space.segments[1:]:
        program = segment.program
        graph, read = _graph(program, True), {index: slot.name for slot, index in program.inputs}
        for slot, index in program.outputs:
            if slot.name not in space.recording.lifted:
                sources = {read[i] for i in graph.ancestors([index]) if i in read}
                needs.setdefault(slot.name, set()).update(sources)
    pending = {slot.name for s in space.segments for slot, _ in s.program.inputs} & needs.keys()
    for depth in range(_DEEPEST + 1):
        if not pending:
            return depth
        pending = {name for name in pending if needs[name] & pending}
    return None


class Walk(NamedTuple):
    """One step of one path. The last three are flat, like the step's coordinates."""

    state: Tensor  #: ``(B, n)``
    log_density: Tensor  #: a scalar, the observations included
    own: Tensor
    free: Tensor
    width: Tensor


class Coordinates:
    """How the flat coordinates of a program's step are shared out among its latent sites."""

    def __init__(self, form: Form, shapes: Mapping[str, torch.Size], first: bool) -> None:
        self.form, self.shapes, self.first = form, dict(shapes), first
        self.sizes = [shape.numel() for shape in self.shapes.values()]
        self.size = sum(self.sizes)

    def _split(self, flat: Tensor) -> dict[str, Tensor]:
        parts = zip(self.shapes.items(), flat.split(self.sizes) if self.sizes else (), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def values_only(self, step: Step, state: Tensor, free: Tensor) -> Tensor:
        """The next state from the sites' unconstrained values, with no density."""
        parts = self._split(free)
        return visit(step, state, lambda site, chart: chart.value(parts[site.name]), anchored=True)

    def walk(
        self,
        step: Step,
        state: Tensor,
        flats: Sequence[Tensor],
        joint: bool,
        forced: Mapping[str, Tensor] | None = None,
    ) -> Walk:
        """Take a step, given the flat coordinates, centers and spreads.

        With ``forced``, those sites take those values, and the last fields are filled in.
        """
        if self.form == "prior":
            state = step.transition(state, flats[0].reshape(step.num_series, -1))
            return Walk(state, _finite(state, step.log_likelihood(state).sum()), *flats)
        owns, centers, spreads = map(self._split, flats)
        terms, frees, widths = [], {}, {}

        def place(site: Site, chart: Chart) -> Tensor:
            name, frame = site.name, self._frame(step, site, centers, spreads)
            if forced and name in forced:
                owns[name] = chart.locate(forced[name].to(state), frame).expand(chart.shape)
            value, frees[name], density = chart.place(owns[name], frame, joint)
            terms.append(density)
            if forced is not None:
                widths[name] = chart.width(frame).expand(chart.shape)
            return value

        state = visit(step, state, place)
        total = _finite(state, sum(terms, step.log_likelihood(state).sum()))
        if forced is None:
            return Walk(state, total, *flats)
        return Walk(state, total, *(self._flat(parts, state) for parts in (owns, frees, widths)))

    def locate(
        self, step: Step, center: Tensor, spread: Tensor, state: Tensor, free: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next state and the coordinates ``(1, size)``, from as many unconstrained values."""
        frees, centers, spreads = map(self._split, (free[0], center, spread))
        owns = {}

        def place(site: Site, chart: Chart) -> Tensor:
            value = chart.value(frees[site.name])
            owns[site.name] = chart.locate(value, self._frame(step, site, centers, spreads))
            return value

        return visit(step, state, place), self._flat(owns, state)[None]

    def _frame(self, step: Step, site: Site, centers: Any, spreads: Any) -> Frame:
        moving = not self.first and step.program.depends_on_state(site.arguments)
        return Frame(self.form, centers[site.name], spreads[site.name], moving)

    def _flat(self, parts: Mapping[str, Tensor], like: Tensor) -> Tensor:
        return torch.cat([like.new_zeros(0), *(parts[name].reshape(-1) for name in self.shapes)])


def _finite(state: Tensor, log_density: Tensor) -> Tensor:
    return torch.where(state.isfinite().all(), log_density, torch.nan)


def survey(space: StateSpace, form: Form) -> list[tuple[Coordinates, Tensor, Tensor]]:
    """For each segment, its coordinates with a flat center and spread. It draws numbers."""
    found: dict[int, tuple[Coordinates, Tensor, Tensor]] = {}
    state = space.observations.new_zeros(space.num_series, space.states.size)
    for segment, row, _ in space.runs():
        if len(found) == len(space.segments):
            break
        frames: dict[str, Frame] = {}

        if form == "prior":
            noise = state.new_zeros(space.num_series, segment.program.own_noise_size)
            frames["noise"] = Frame(form, noise, noise)
        else:
            state = visit(space.step(segment, row), state, partial(_at_center, form, frames, state))
        shapes = {name: frame.center.shape for name, frame in frames.items()}
        own = Coordinates(form, shapes, first=not found)
        center = own._flat({name: frame.center for name, frame in frames.items()}, state)
        spread = own._flat({name: frame.spread for name, frame in frames.items()}, state)
        found.setdefault(id(segment), (own, center, spread))
    return [found[id(segment)] for segment in space.segments]


def _at_center(
    form: Form, frames: dict[str, Frame], like: Tensor, site: Site, chart: Chart
) -> Tensor:
    _, center, spread, _ = chart.survey(form)
    frames[site.name] = Frame(form, center.to(like), spread.to(like))
    return chart.place(like.new_zeros(chart.shape), frames[site.name]).value
