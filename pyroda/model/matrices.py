"""The matrices of a linear Gaussian ``StateSpace``."""

from __future__ import annotations

import torch
from torch import Tensor

from pyroda.model.linearity import linear_part
from pyroda.model.state_space import Segment, StateSpace, map_rows
from pyroda.model.step import Step
from pyroda.ops.kalman import LinearSystem


def linear_system(space: StateSpace) -> LinearSystem:
    """Read off the system. The model must have passed the checks in ``traits``."""
    shape = (space.num_steps, space.num_series)
    drift = space.readings.new_zeros(*shape, space.states.size)
    bias = space.readings.new_zeros(*shape, space.sensors.size)
    which = torch.empty(space.num_steps, dtype=torch.long, device=space.device)
    sets, count = [], 0
    for segment in space.segments:
        drift[segment.index], bias[segment.index] = space.over_rows(segment, _offsets)
        matrices = _matrices(space, segment)
        rows = len(matrices[0])
        which[segment.index] = count if rows == 1 else torch.arange(count, count + rows).to(which)
        sets.append(matrices)
        count += rows
    mixed, observation, root = (
        torch.cat(parts).transpose(0, 1) for parts in zip(*sets, strict=True)
    )
    size = space.states.size
    by_step = (drift, bias, space.readings, space.present)
    return LinearSystem(
        mixed[..., :size],
        mixed[..., size:],
        observation,
        root,
        which,
        *(tensor.transpose(0, 1) for tensor in by_step),
    )


def _offsets(step: Step) -> tuple[Tensor, Tensor]:
    state = step.readings.new_zeros(step.num_series, step.program.states.size)
    noise = step.readings.new_zeros(step.num_series, step.program.noise_size)
    return step.transition(state, noise), step.predict(state)


def _matrices(space: StateSpace, segment: Segment) -> tuple[Tensor, ...]:
    """``[A G]``, ``H`` and the root of ``R``, each ``(rows or 1, B, ...)``."""
    program = segment.program
    if "linear part" not in program.cache:
        graph, coefficients = linear_part(program.graph)
        scales = {index for site in program.observed for index in site.arguments[1:]}
        results = {index for _, index in program.outputs}
        results |= {site.arguments[0] for site in program.observed}
        program.cache["linear part"] = graph, coefficients | scales, results & set(program.fixed)
    graph, coefficients, constant_results = program.cache["linear part"]
    size, width = space.states.size, space.states.size + space.noise_size
    basis = torch.eye(max(width, 1), width, dtype=space.dtype, device=space.device)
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

    result = space.over_rows(segment, matrices, coefficients)
    if len(result[0]) > 1 and program.observed:
        # A missing reading may have a missing operator too.
        absent = ~space.present[segment.index].unsqueeze(-1)
        cleared = [torch.where(absent & part.isnan(), 0.0, part) for part in result[1:]]
        return (result[0], *cleared)
    return result
