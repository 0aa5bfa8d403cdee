"""One ensemble analysis, from members and what they predict, with no model."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations, pairwise
from typing import Any, NamedTuple, cast

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyroda.data.members import as_tensor, members_first
from pyroda.engines.ensemble import cycle
from pyroda.engines.ensemble.base import EnsembleFilter
from pyroda.engines.ensemble.eakf import EAKF
from pyroda.engines.ensemble.enkf import EnKF
from pyroda.engines.ensemble.etkf import LETKF
from pyroda.engines.ensemble.localization import Localization
from pyroda.engines.runtime.job import Job
from pyroda.engines.runtime.outliers import find_outliers
from pyroda.errors import DataError
from pyroda.frontend.scan import scan
from pyroda.model.state_space import StateSpace
from pyroda.ops import ensemble
from pyroda.options import check_choice
from pyroda.precision import default_dtype
from pyroda.randomness import NoiseStream, resolve_seed
from pyroda.results.divergence import DivergenceError
from pyroda.turns import in_turn

_METHODS: dict[str, type[EnsembleFilter]] = {
    "etkf": LETKF,
    "letkf": LETKF,
    "enkf": EnKF,
    "eakf": EAKF,
}


class EnsembleUpdate(NamedTuple):
    """The result of ``ensemble_update``.

    Attributes:
        members: As they were given, with tensors for arrays. xarray objects keep their labels.
        log_likelihood: The Gaussian log density of the observations that were used.
        outliers: Marks of the observations' shape.
    """

    members: Any
    log_likelihood: Tensor
    outliers: Tensor


@in_turn
def ensemble_update(
    members: Any,
    predicted: Any,
    observations: Any,
    noise_stddev: Any,
    *,
    method: str = "etkf",
    localization: Localization | None = None,
    inflation: Any = 1.0,
    outlier_threshold: float | None = None,
    seed: int | None = None,
) -> EnsembleUpdate:
    """Update an ensemble by observations with independent noise, as a filter would.

    Args:
        members: ``(N, *shape)``, or a dict or Dataset of such fields. A point that is NaN in every
            member, as on land, stays NaN.
        predicted: What each member predicts for the observations, ``(N, *m)``.
        observations: ``(*m)``, with NaN for missing ones.
        noise_stddev: A number, or one for each observation.
        method: "etkf", which with ``localization`` is the LETKF; "enkf"; or "eakf".
        localization, inflation, outlier_threshold, seed: As for ``EnKF``.
    """
    kind = _METHODS[check_choice("method", method, _METHODS)]
    given = dict(members) if isinstance(members, Mapping) else {"x": members}
    _require_same_members(
        {f"members[{k!r}]": own for k, own in given.items()} | {"predicted": predicted}
    )
    fields = {
        name: as_tensor(members_first(own), f"members[{name!r}]") for name, own in given.items()
    }
    forecasts, values, noise = _observed(members_first(predicted), observations, noise_stddev)
    options = {"localization": localization, "inflation": inflation, "seed": seed}
    engine = kind(len(forecasts), outlier_threshold=outlier_threshold, **options)
    flat = torch.cat([_flat(name, field, len(forecasts)) for name, field in fields.items()], -1)
    with default_dtype(torch.float64):
        space = _still_model(
            engine, fields, *(own.to(flat.device, torch.float64) for own in (values, noise))
        )
        updated, log_likelihood, outliers = _analyse(
            engine, space, flat.nan_to_num(0.0), forecasts.to(flat.device, torch.float64)
        )
    parts = updated.where(~flat.isnan(), torch.nan).split(
        [own[0].numel() for own in fields.values()], -1
    )
    found = {
        name: _like(given[name], part.reshape(field.shape).to(field.dtype))
        for (name, field), part in zip(fields.items(), parts, strict=True)
    }
    if hasattr(members, "data_vars"):
        found = members.assign(found)
    return EnsembleUpdate(
        found if isinstance(members, Mapping) else found["x"],
        log_likelihood,
        outliers.reshape(values.shape),
    )


def _observed(
    predicted: Any, observations: Any, noise_stddev: Any
) -> tuple[Tensor, Tensor, Tensor]:
    given = {"predicted": predicted, "observations": observations, "noise_stddev": noise_stddev}
    order = getattr(predicted, "dims", ())[1:] or getattr(observations, "dims", ())
    for name in ("observations", "noise_stddev"):
        if hasattr(own := given[name], "dims"):
            given[name] = own.transpose(..., *[dim for dim in order if dim in own.dims])
    labels = {name: _labels(own, int(name == "predicted")) for name, own in given.items()}
    for pair in combinations(labels, 2):
        for one, other in zip(*map(labels.__getitem__, pair), strict=False):
            _require_equal(*pair, one, other)
    forecasts, values, noise = (as_tensor(value, name) for name, value in given.items())
    if (
        not forecasts.dim()
        or forecasts[0].numel() != values.numel()
        or forecasts[0].squeeze().shape != values.squeeze().shape
    ):
        raise DataError(
            f"predicted has shape {tuple(forecasts.shape)}, but needs the members first and then "
            f"the observations' shape, {tuple(values.shape)}."
        )
    if noise.numel() != 1 and noise.shape != values.shape:
        raise DataError(f"noise_stddev has shape {tuple(noise.shape)}, not {tuple(values.shape)}.")
    if values.isinf().any() or not ((noise >= 0) & noise.isfinite() | values.isnan()).all():
        raise DataError(
            "observations must be finite or NaN, and noise_stddev finite and not negative."
        )
    forecasts = forecasts.reshape(len(forecasts), -1)
    if len(broken := (~forecasts.isfinite() & ~values.isnan().flatten()).nonzero()):
        member, place = broken[0].tolist()
        raise DataError(f"Member {member} predicts NaN or infinity for observation {place}.")
    return forecasts, values, noise.reshape(values.shape if noise.numel() > 1 else ())


def _labels(data: Any, first: int = 0) -> list[list[Any] | None]:
    """Those of each dimension from ``first`` on that is longer than one; None where it has none."""
    axes = (
        [data.get_index(dim) for dim in data.dims]
        if hasattr(data, "dims")
        else getattr(data, "axes", ())
    )
    counts = [type(axis).__name__ == "RangeIndex" for axis in axes]
    return [
        None if plain else list(axis)
        for axis, plain in [*zip(axes, counts, strict=True)][first:]
        if len(axis) > 1
    ]


def _require_equal(
    name: str, other_name: str, one: list[Any] | None, other: list[Any] | None
) -> None:
    if one is not None and other is not None and one != other:
        raise DataError(
            f"{name} is labelled {one[:6]}, but {other_name} {other[:6]}. They are paired by "
            "position, so give them the same labels in one order."
        )


def _require_same_members(given: dict[str, Any]) -> None:
    labelled = {name: members_first(own) for name, own in given.items() if hasattr(own, "dims")}
    for (name, one), (other_name, other) in pairwise(labelled.items()):
        if one.dims[:1] != other.dims[:1]:
            raise DataError(
                f"The members lie along {one.dims[:1]} in {name}, but along {other.dims[:1]} in "
                f"{other_name}. Name that dimension 'member', and leave out fields that lack it."
            )
        _require_equal(name, other_name, *(next(iter(_labels(own)), None) for own in (one, other)))


def _flat(name: str, field: Tensor, count: int) -> Tensor:
    if field.is_complex() or field.shape[:1] != (count,):
        raise DataError(
            f"The field '{name}' must be real, with {count} members first as in predicted, but has "
            f"shape {tuple(field.shape)}."
        )
    flat = field.reshape(count, -1)
    if len(broken := (~flat.isfinite() & ~flat.isnan().all(0)).nonzero()):
        raise DataError(
            f"Member {int(broken[0, 0])} of '{name}' is NaN or infinite where others are not."
        )
    return flat


def _still_model(
    engine: EnsembleFilter, fields: dict[str, Tensor], values: Tensor, noise: Tensor
) -> StateSpace:
    """One step with these shapes, through which the filter checks and places them."""

    def init() -> dict[str, Tensor]:
        return {name: values.new_zeros(()).expand(own.shape[1:]) for name, own in fields.items()}

    def step(state: dict[str, Tensor], row: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        state = {name: pyro.deterministic(name, own + 0) for name, own in state.items()}
        pyro.sample(
            "y" * (1 + max(map(len, fields))), dist.Normal(0.0, row[1]).to_event(), obs=row[0]
        )
        return state

    rows = values[None], noise.expand(values.shape).where(~values.isnan(), 1.0)[None]
    with pyro.poutine.block():
        return engine._record(Job(lambda: scan(step, init, rows), ())).space


def _analyse(
    engine: EnsembleFilter, space: StateSpace, members: Tensor, forecasts: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    method, step = engine._method(space, "moments"), space.step_at(1)
    setup, scale, present = cast(cycle.Setup, method.setup), step.noise_scale(), step.present
    outliers = torch.zeros_like(present)
    if (threshold := engine.outlier_threshold) is not None:
        variance = forecasts.var(0) + scale.square()
        outliers = find_outliers(step.observations, present, forecasts.mean(0), variance, threshold)
    if not (present := present & ~outliers).any():
        return members, members.new_zeros(()), outliers
    innovation = ensemble.innovation(
        forecasts[None], step.observations.where(present, 0.0), present, scale
    )
    perturbation = None
    if engine._perturbs:
        stream = NoiseStream(resolve_seed(engine.seed), space.dtype, space.device)
        perturbation = stream.normal((1, *forecasts.shape))
    aids = cycle.Aids(perturbation, method.constants.tables)
    updated, log_likelihood, _ = cycle.inflate_and_analyse(setup, members[None], innovation, aids)
    updated = ensemble.inflate(updated, setup.inflation)[0]
    if not (updated.isfinite().all() and log_likelihood.isfinite().all()):
        raise DivergenceError(f"The analysis failed: {engine._failure_advice}.")
    return updated, log_likelihood[0].to(members.dtype), outliers


def _like(given: Any, members: Tensor) -> Any:
    if not hasattr(given, "dims"):
        return members
    return members_first(given).copy(data=members.detach().cpu().numpy()).transpose(*given.dims)
