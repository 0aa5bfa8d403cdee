"""The matrices of a linear Gaussian ``StateSpace``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyroda.compiler.replay import replayed
from pyroda.devices import is_free_to_read
from pyroda.model.state_space import Segment, StateSpace, map_rows
from pyroda.model.step import Step
from pyroda.ops.kalman.system import LinearSystem
from pyroda.tracing.linearity import linear_part


def linear_system(space: StateSpace, fast: bool = True) -> LinearSystem:
    """Read off the system. The model must have passed the checks in ``traits``."""
    parts = [_read_off(space, segment, fast) for segment in space.segments]
    which, drift, bias, count = [], [], [], 0
    for segment, (own_drift, own_bias, matrices, *_) in zip(space.segments, parts, strict=True):
        length, rows = len(segment.steps), len(matrices)
        which.append(torch.arange(count, count + rows, device=space.device).expand(length))
        drift.append(own_drift)
        bias.append(own_bias)
        count += rows
    mixed, observation, root = (
        torch.cat(matrices).transpose(0, 1) for matrices in list(zip(*parts, strict=True))[2:]
    )
    size = space.states.size
    by_step = (_by_step(space, drift), _by_step(space, bias), space.observations, space.present)
    system = LinearSystem(
        mixed[..., :size],
        mixed[..., size:],
        observation,
        root,
        space.in_order(which),
        *(tensor.transpose(0, 1) for tensor in by_step),
    )
    return taking_over(system, space)


def _by_step(space: StateSpace, parts: list[Tensor]) -> Tensor:
    """``(S, B, size)`` from each segment's rows, or its one row."""
    few = torch.cat(parts)
    if is_free_to_read(few) and not few.requires_grad and not few.any():
        return few.new_zeros(space.num_steps, *few.shape[1:])
    pairs = zip(parts, space.segments, strict=True)
    return space.in_order([part.expand(len(segment.steps), -1, -1) for part, segment in pairs])


def taking_over(system: LinearSystem, space: StateSpace) -> LinearSystem:
    """The system with the belief that ``space`` was handed, if any, as its step 0."""
    if space.handover is None:
        return system
    mean, root = (space.handover.carry[name].to(system.drift) for name in ("mean", "root"))
    width = max(root.shape[-1], system.process_root.shape[-1])
    first, later = (
        torch.nn.functional.pad(part, (0, width - part.shape[-1]))
        for part in (root.unsqueeze(1), system.process_root[:, 1:])
    )
    return system._replace(
        process_root=torch.cat([first, later], 1),
        drift=torch.cat([mean.unsqueeze(1), system.drift[:, 1:]], 1),
    )


def _read_off(space: StateSpace, segment: Segment, fast: bool) -> Sequence[Tensor]:
    """The drift, the bias, ``[A G]``, ``H`` and the root of ``R``, each ``(rows or 1, B, ...)``."""
    program = segment.program

    def read(*fixed: Tensor) -> Sequence[Tensor]:
        own = replace(segment, values=dict(zip(program.fixed, fixed, strict=True)))
        return (*space.over_rows(own, _offsets), *_matrices(space, own))

    fixed = [segment.values[index] for index in program.fixed]
    key = ("linear system", segment.varying, space.num_series, space.dtype)
    wanted = fast and space.device.type == "cpu"
    result = replayed(read, program.cache, key, fixed) if wanted else read(*fixed)
    if len(result[2]) > 1 and program.observed:
        # A missing observation may have a missing operator too.
        absent = ~space.present[segment.index].unsqueeze(-1)
        return (*result[:3], *(torch.where(absent & p.isnan(), 0.0, p) for p in result[3:]))
    return result


def _offsets(step: Step) -> tuple[Tensor, Tensor]:
    state = step.observations.new_zeros(step.num_series, step.program.states.size)
    return step.transition(state, step.no_noise()), step.predict(state)


def _matrices(space: StateSpace, segment: Segment) -> tuple[Tensor, ...]:
    program = segment.program
    if "linear part" not in program.cache:
        graph, coefficients = linear_part(program.graph)
        scales = {index for site in program.observed for index in site.arguments[1:]}
        results = {index for _, index in program.outputs}
        results |= {site.arguments[0] for site in program.observed}
        program.cache["linear part"] = graph, coefficients | scales, results & set(program.fixed)
    graph, coefficients, constant_results = program.cache["linear part"]
    size, width = space.states.size, space.states.size + space.noise_size
    places = torch.arange(max(width, 1), device=space.device)
    basis = (places.unsqueeze(-1) == places[:width]).to(space.dtype)
    basis = basis.unsqueeze(1).expand(-1, space.num_series, -1)

    def matrices(step: Step) -> tuple[Tensor, ...]:
        linear = step.with_graph(graph)

        def columns(unit: Tensor) -> tuple[Tensor, Tensor]:
            state = unit[:, :size]
            return linear.transition(state, unit[:, size:]), linear.predict(state)

        mixed, observation = map_rows(columns, [basis])
        if constant_results:  # what is constant throughout has no operation to strip it from
            at_zero = columns(torch.zeros_like(basis[0]))
            mixed, observation = mixed - at_zero[0], observation - at_zero[1]
        return (
            mixed[:width].permute(1, 2, 0),
            observation[:size].permute(1, 2, 0),
            step.noise_root(),
        )

    return space.over_rows(segment, matrices, coefficients)
