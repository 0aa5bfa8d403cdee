"""Cuts steps out of the tape, and groups those that have one structure."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyroda import _private
from pyroda.devices import equal_values, has_values
from pyroda.errors import ModelError
from pyroda.frontend.sightings import Sighting
from pyroda.layout import Slot, kind_of
from pyroda.model.recording import Group
from pyroda.model.structure import Site, Structure, subsampling_scale
from pyroda.tracing.graph import LEAF, ROW, STRAY, UNKNOWN, GraphBuilder, Node
from pyroda.tracing.tape import origin, stray_message


class Cut(NamedTuple):
    structure: Structure
    bound: list[Node]

    @property
    def slots(self) -> dict[str, Slot]:
        return {slot.name: slot for slot, _ in self.structure.outputs}


Cutter = Callable[[Sequence[Sighting], Mapping[Node, Slot], Mapping[str, Node], Sequence[Any]], Cut]


def cut_step(
    sightings: Sequence[Sighting],
    inputs: Mapping[Node, Slot],
    carried: Mapping[str, Node],
    plates: Sequence[Any],
) -> Cut:
    """Cut one step out of the tape.

    Args:
        sightings: The sites of the step, in order.
        inputs: The nodes that earlier steps hand over, and where they put them.
        carried: The values to hand on, by name, besides the values of the sites.
        plates: The plates whose dimensions count series, outermost first.
    """
    builder = GraphBuilder(inputs)
    sites, outputs, noises = [], {}, set()
    slots_of: dict[Node, Slot] = dict(inputs)
    for sighting in sightings:
        slot = _slot_of(sighting, plates)
        if sighting.role != "observed":
            outputs[sighting.name] = (slot, builder.add(sighting.value))
            slots_of[sighting.value] = slot
        if sighting.law is None:
            continue
        _check_scale(sighting, plates)
        noise = None
        if sighting.noise is not None:
            noises.add(sighting.noise)
            noise = builder.add(sighting.noise)
            slot = Slot(slot.name, tuple(sighting.noise.value.shape), "real", slot.axes)
        arguments = tuple([builder.add(node) for node in sighting.arguments])
        mask = None if sighting.mask is None else builder.add(sighting.mask)
        value = builder.add(sighting.value)
        sites.append(Site(sighting.name, sighting.law, slot, arguments, value, noise, mask))
    for name, node in carried.items():
        if name not in outputs:
            shape, twin = tuple(node.value.shape), slots_of.get(node)
            axes = twin.axes if twin and twin.shape == shape else _guess_axes(shape, plates)
            outputs[name] = (Slot(name, shape, kind_of(node.value.dtype), axes), builder.add(node))
    used, bound = [], []
    for index, node in builder.leaves:
        if node in inputs:
            used.append((inputs[node], index))
        elif node.taint & STRAY:
            raise ModelError(stray_message(node.label))
        elif not node.taint & UNKNOWN:
            bound.append((index, node))
        elif node not in noises:
            raise ModelError(
                f"The step uses a value of '{origin(node)}' from an earlier step that it was not "
                "handed. Return everything that later steps need as part of the state, and "
                "sample parameters before the scan."
            )
    structure = Structure(
        tuple(builder.ops),
        tuple(used),
        tuple(outputs.values()),
        tuple(sites),
        tuple([index for index, _ in bound]),
    )
    return Cut(structure, [node for _, node in bound])


def _slot_of(sighting: Sighting, plates: Sequence[Any]) -> Slot:
    shape = sighting.shape
    time = None if sighting.origin is None else sighting.origin.axis
    axes = tuple([len(shape) - sighting.event_dim + plate.dim for plate in plates])
    if time is not None:
        axes = tuple([axis + (axis < time) for axis in axes])
    if sighting.role == "deterministic" and not all(
        0 <= axis < len(shape) and shape[axis] == plate.size
        for axis, plate in zip(axes, plates, strict=True)
    ):
        axes = _guess_axes(shape, plates)
    kind = "real" if sighting.role == "observed" else kind_of(sighting.value.value.dtype)
    return Slot(sighting.name, shape, kind, axes)


def _guess_axes(shape: tuple[int, ...], plates: Sequence[Any]) -> tuple[int, ...]:
    """The series dimensions of a value that declares none: the first that fit."""
    axes: list[int] = []
    for plate in plates:
        start = axes[-1] + 1 if axes else 0
        if plate.size not in shape[start:]:
            return ()
        axes.append(shape.index(plate.size, start))
    return tuple(axes)


def _check_scale(sighting: Sighting, plates: Sequence[Any]) -> None:
    scale, expected = sighting.scale, subsampling_scale(plates)
    if not isinstance(scale, float | int):
        scale = float(scale) if scale.numel() == 1 else math.nan
    if not math.isclose(scale, expected, rel_tol=1e-6):
        raise ModelError(
            f"Site '{sighting.name}' is scaled, by poutine.scale or by subsampling inside a step, "
            "so the model is no longer a probability model. Subsample whole series with a plate "
            "around the time loop, or put poutine.scale outside the engine."
        )


def group_cuts(cuts: Sequence[Cut]) -> list[Group]:
    """Group the cuts of steps 0, 1, ... by structure, stacking the tensors that differ."""
    members: dict[Any, list[int]] = {}
    for step, cut in enumerate(cuts):
        forms = tuple([(node.value.shape, node.value.dtype) for node in cut.bound])
        members.setdefault((cut.structure, forms, step == 0), []).append(step)
    groups = []
    for (structure, _, _), steps in members.items():
        columns = list(zip(*[cuts[step].bound for step in steps], strict=True))
        merged = [_merge([node.value for node in column]) for column in columns]
        varying = tuple([varies for _, varies in merged])
        bound = [tensor for tensor, _ in merged]
        groups.append(Group(structure, steps, bound, varying, _sources(columns)))
    return groups


def repeat_cut(cut: Cut, steps: range, rows: dict[Node, Tensor]) -> Group:
    """One cut standing for all ``steps``; ``rows`` maps its row nodes to their whole inputs."""
    varying = tuple([bool(node.taint & ROW) for node in cut.bound])
    bound = [
        rows[node][steps.start - 1 :] if varies else node.value
        for node, varies in zip(cut.bound, varying, strict=True)
    ]
    inputs = {i: rows[node] for i, node in enumerate(cut.bound) if varying[i]}
    return Group(cut.structure, steps, bound, varying, _sources([[n] for n in cut.bound]), inputs)


def _sources(columns: Sequence[Sequence[Node]]) -> dict[int, Sequence[Node]]:
    return {i: own for i, own in enumerate(columns) if any(node.taint & LEAF for node in own)}


def _merge(values: list[Tensor]) -> tuple[Tensor, bool]:
    first = values[0]
    if all(_is_same_view(first, value) for value in values):
        return first, False
    stacked = torch.stack(values)
    # Equal values may still have different histories, which their gradients must follow.
    if not stacked.requires_grad and has_values(stacked) and bool((stacked == first).all()):
        return first, False
    return stacked, True


def _is_same_view(first: Tensor, other: Tensor) -> bool:
    if first is other:
        return True
    base = _private.view_base(first)
    return (
        base is not None
        and base is _private.view_base(other)
        and first.requires_grad == other.requires_grad
        and first.storage_offset() == other.storage_offset()
        and first.stride() == other.stride()
    )


def same_constants(first: Cut, second: Cut) -> bool:
    """Whether two cuts of one structure closed over equal values."""
    return all(
        one.taint == other.taint and (one.taint & ~LEAF or equal_values(one.value, other.value))
        for one, other in zip(first.bound, second.bound, strict=True)
    )
