"""A program's density and Gaussian posterior, from Pyro's trace and with no code of pyroda's."""

import math
import re
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites


class _Numbering(Messenger):
    time = 0

    def _pyro_sample(self, msg):
        if not re.search(r"_\d", msg["name"]):  # a reparameterizer's site has its number already
            msg["name"] += f"_{self.time}"


def _scan(step, init, inputs):
    with _Numbering() as numbering:
        states = [init()]
        for row in zip(*inputs, strict=True):
            numbering.time += 1
            states.append(step(states[-1], row))
    return None if isinstance(states[0], tuple) else torch.stack(states[1:])


def _unwrapped(site):
    """The site's innermost distribution, and which of its batch elements count."""
    fn, value = site["fn"], site["value"]
    masks, event_dim = [(site["mask"], fn.event_dim)], fn.event_dim
    while isinstance(fn, torch.distributions.Independent | dist.MaskedDistribution):
        masks.append((getattr(fn, "_mask", None), event_dim))
        fn = fn.base_dist
    counts = ~value.isnan().any(-1) if fn.event_dim else ~value.isnan()
    for mask, dims in masks:
        if mask is not None:
            counts = counts & torch.as_tensor(mask)[(..., *[None] * (dims - fn.event_dim))]
    return fn, counts


class Oracle:
    def __init__(self, program):
        namespace = program.load()
        namespace["pyroda"] = SimpleNamespace(scan=_scan)
        self.model, self.args = namespace["model"], namespace["args"]
        if "own names" in program.habits:
            rows = {f"y_{t + 1}": row for t, row in enumerate(self.args[0])}
            self.model = pyro.condition(self.model, rows)
        self.shapes = {
            name: site["value"].shape
            for name, site in self._sites({}).items()
            if not site["is_observed"] and not name.startswith("term")  # a Delta is no unknown
        }

    def _sites(self, values):
        with pyro.validation_enabled(False):
            trace = pyro.poutine.trace(pyro.condition(self.model, values)).get_trace(*self.args)
        # What obs_mask draws in a gap integrates to one.
        return {
            name: site
            for name, site in prune_subsample_sites(trace).nodes.items()
            if site["type"] == "sample" and "_unobserved" not in name
        }

    def _at(self, flat):
        parts = flat.split([shape.numel() for shape in self.shapes.values()])
        pairs = zip(self.shapes.items(), parts, strict=True)
        return self._sites({name: part.reshape(shape) for (name, shape), part in pairs})

    def log_density(self, values):
        return _log_prob_sum(self._sites(values))

    def gaussian(self):
        """The log likelihood and the means of ``x``, or None if the density is not Gaussian.

        The whitened residuals are affine in the latent sites, so a trace for each unit vector
        gives them exactly. Autograd would be slower, and misled by ``detach`` and its kin.
        """
        size = sum(shape.numel() for shape in self.shapes.values())
        offset = _residuals(self._at(torch.zeros(size)))
        slope = torch.stack([_residuals(self._at(unit)) - offset for unit in torch.eye(size)], 1)
        root, singular = torch.linalg.cholesky_ex(slope.T @ slope)
        if singular or not slope.isfinite().all():
            return None
        mode = -torch.cholesky_solve((offset @ slope)[:, None], root)[:, 0]
        peak = _log_prob_sum(sites := self._at(mode))
        for move in torch.randn(size) * torch.tensor([[1.0], [30.0], [-30.0]]):
            drop = float((slope @ move).square().sum()) / 2
            if not math.isclose(peak - _log_prob_sum(self._at(mode + move)), drop, rel_tol=1e-7):
                return None
        volume = size * math.log(2 * math.pi) / 2 - float(root.diagonal().log().sum())
        rows = [sites.get(f"x_{t + 1}") for t in range(len(self.args[0]))]
        means = sites["x"]["value"] if "x" in sites else torch.stack([r["value"] for r in rows])
        return peak + volume, means


def _log_prob_sum(sites):
    """Pyro's own sum, after NaN has been turned into a mask."""
    trace = pyro.poutine.Trace()
    for name, site in sites.items():
        if site["is_observed"] and site["value"].isnan().any():
            fn, counts = _unwrapped(site)
            site = site | {"fn": fn, "mask": counts, "value": site["value"].nan_to_num(1.0)}
        trace.add_node(name, **site)
    return float(trace.log_prob_sum())


def _residuals(sites):
    parts = []
    for site in sites.values():
        fn, counts = _unwrapped(site)
        if isinstance(fn, torch.distributions.Normal):
            parts.append(((site["value"] - fn.loc) / fn.scale)[counts])
        elif isinstance(fn, torch.distributions.MultivariateNormal):
            error = (site["value"] - fn.loc)[..., None]
            parts.append(torch.linalg.solve_triangular(fn.scale_tril, error, upper=False)[counts])
    return torch.cat([part.flatten() for part in parts] or [torch.zeros(0)])
