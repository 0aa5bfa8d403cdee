"""Coordinates for one latent site: maps from unconstrained numbers to its value.

Each form is a valid change of variables for any continuous site; they differ in what is easy.

- "centered": the site's own unconstrained value, shifted and scaled by constants.
- "noise": the standard normal noise behind a Gaussian site. Any other site is warped to be
  roughly standard normal, and its weight makes up the difference.
- "path": like "noise", but a Gaussian site whose mean moves with other sites is measured from zero.
- "prior": the site is simply drawn, so there are no coordinates to speak of.
"""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from pyroda.model.draws import gaussian_root, shift_and_mix
from pyroda.model.laws import unconstraining, unwrap, valid_arguments

Form = Literal["centered", "noise", "path", "prior"]
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_PRIOR_DRAWS = 255


class Frame(NamedTuple):
    """A form with its constants, which have the shape of the coordinates."""

    form: Form
    center: Tensor
    spread: Tensor
    moving: bool = False  #: whether the site's mean depends on other sites


class Placed(NamedTuple):
    value: Tensor
    free: Tensor  #: the unconstrained value
    log_density: Tensor  #: a scalar; see ``Chart.place``


class Chart:
    """The coordinates of a site with the distribution ``fn``."""

    def __init__(self, name: str, fn: Any) -> None:
        self.fn = unwrap(fn)[0]
        self.base, self.transforms = gaussian_root(self.fn)
        if self.base is None:
            self.transforms = [unconstraining(name, self.fn)]

    @property
    def shape(self) -> torch.Size:
        if self.base is not None:
            return self.base.batch_shape + self.base.event_shape
        return torch.Size(
            self.transforms[0].inverse_shape(self.fn.batch_shape + self.fn.event_shape)
        )

    def value(self, free: Tensor) -> Tensor:
        for transform in self.transforms:
            free = transform(free)
        return free

    def place(self, own: Tensor, frame: Frame, joint: bool = False) -> Placed:
        """The site at the coordinates ``own``.

        The log density is that of the coordinates: as it is for "centered", and otherwise
        relative to the standard normal. With ``joint`` it is that of the value instead.
        """
        exact = self.base is not None and frame.form != "centered"
        exact = exact and not (frame.form == "path" and frame.moving)
        free, stretch = self._free(own, frame)
        value, transformed = free, own.new_zeros(())
        for transform in self.transforms:
            value, before = transform(value), value
            if joint == (self.base is not None):
                transformed = transformed + transform.log_abs_det_jacobian(before, value).sum()
        centered = frame.form == "centered"
        reference = 0 if centered else -(0.5 * own.square() + _LOG_ROOT_TWO_PI).sum()
        if exact:  # which also holds where a scale is zero
            density = reference - stretch - transformed if joint else own.new_zeros(())
        else:
            if self.base is None:
                density = self.fn.log_prob(value).sum() + transformed
            else:
                density = self.base.log_prob(free).sum() - transformed
            if not joint:
                density = density + stretch - reference
        valid = (self._diagonal() >= 0) if self.base is not None else valid_arguments(self.fn)
        if valid is not None:
            density = torch.where(valid.all(), density, -math.inf)
        return Placed(value, free, density)

    def locate(self, value: Tensor, frame: Frame) -> Tensor:
        """The coordinates of a value."""
        for transform in reversed(self.transforms):
            value = transform.inv(value)
        if frame.form == "centered":
            return (value - frame.center) / frame.spread
        if self.base is None:
            loc, scale = self._location_and_scale()
            return (((value - loc) / scale - frame.center) / frame.spread).asinh()
        gap = value - self._shift(frame)
        if isinstance(self.base, td.Normal):
            return torch.where(self.base.scale > 0, gap / self.base.scale, 0.0)
        root = self.base.scale_tril
        return torch.linalg.solve_triangular(root, gap.unsqueeze(-1), upper=False).squeeze(-1)

    def width(self, frame: Frame) -> Tensor:
        """The prior's deviation in unconstrained space, given a frame of the form "noise"."""
        if self.base is None:
            return frame.spread * self._location_and_scale()[1]
        return self.base.stddev

    def survey(self, form: Form) -> Frame:
        """A frame in which this prior is centred on zero and about one wide. It draws numbers."""
        if self.base is not None:
            center, spread = self.base.loc, self.base.stddev
        else:
            center, spread = self._bulk()
            if form != "centered":
                loc, scale = self._location_and_scale()
                center, spread = (center - loc) / scale, spread / scale
        usable = center.isfinite() & spread.isfinite() & (spread > 0)
        center, spread = center.nan_to_num(0.0, 0.0, 0.0), torch.where(usable, spread, 1.0)
        return Frame(form, center.detach().expand(self.shape), spread.detach().expand(self.shape))

    def _bulk(self) -> tuple[Tensor, Tensor]:
        """The median and a robust deviation of the unconstrained prior."""
        count = max(3, min(_PRIOR_DRAWS, 2**22 // max(self.shape.numel(), 1)))
        try:
            draws = self.transforms[0].inv(self.fn.sample((count,))).sort(0).values
        except (RuntimeError, ValueError):  # an improper prior, or one that is invalid here
            return torch.zeros(self.shape), torch.ones(self.shape)
        center, spread = draws[count // 2], (draws[3 * count // 4] - draws[count // 4]) / 1.35
        # A vague prior says little about where to start; its sample median is mostly noise.
        return torch.where(center.abs() > spread / 3, center, 0.0), spread

    def _free(self, own: Tensor, frame: Frame) -> tuple[Tensor, Tensor]:
        """The unconstrained value, and the log determinant of the map to it."""
        if frame.form == "centered":
            return frame.center + frame.spread * own, frame.spread.log().sum()
        if self.base is None:
            # sinh reaches into tails that are heavier than the reference's.
            loc, scale = self._location_and_scale()
            free = loc + scale * (frame.center + frame.spread * own.sinh())
            return free, (scale * frame.spread * own.cosh()).log().sum()
        diagonal = self._diagonal().expand(self.shape)
        stretch = torch.where(diagonal > 0, diagonal, 1.0).log().sum()
        if isinstance(self.base, td.Normal):
            return self._shift(frame) + self.base.scale * own, stretch
        return shift_and_mix(self._shift(frame), self.base.scale_tril, own), stretch

    def _shift(self, frame: Frame) -> Tensor:
        loc = self.base.loc
        return torch.zeros_like(loc) if frame.form == "path" and frame.moving else loc

    def _diagonal(self) -> Tensor:
        if isinstance(self.base, td.Normal):
            return self.base.scale
        return self.base.scale_tril.diagonal(dim1=-2, dim2=-1)

    def _location_and_scale(self) -> tuple[Any, Any]:
        loc, scale = getattr(self.fn, "loc", None), getattr(self.fn, "scale", None)
        shifts = isinstance(loc, Tensor) and isinstance(scale, Tensor)
        return (loc, scale) if shifts and self.fn.support is constraints.real else (0.0, 1.0)
