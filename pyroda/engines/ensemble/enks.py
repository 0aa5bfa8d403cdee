"""The ensemble Kalman smoother: each analysis also updates the ensembles before it."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyroda.engines.ensemble.base import EnsembleFilter
from pyroda.engines.ensemble.cycle import Setup, Transform
from pyroda.engines.ensemble.etkf import transform
from pyroda.engines.runtime.handler import LikelihoodFilter
from pyroda.engines.runtime.method import Detail
from pyroda.engines.runtime.reports import members_of
from pyroda.engines.runtime.run import Pass
from pyroda.model.state_space import StateSpace
from pyroda.ops import ensemble
from pyroda.ops import weights as weighted
from pyroda.options import check_count
from pyroda.results.paths import MemberPaths
from pyroda.results.posterior import Findings
from pyroda.results.tracks import SampleTrack
from pyroda.trees import map_tree


class EnKS(EnsembleFilter):
    """The smoother of the ``ETKF``, whose options it has. It keeps every step's ensemble.

    Args:
        lag: How many later steps inform each state. None means all, and then the members are
            joint paths. A short lag suits chaotic models, where old correlations are noise.
    """

    _first_order_only = True
    _analyse = staticmethod(transform)

    def __init__(self, num_members: int, *, lag: int | None = None, **options: Any) -> None:
        self.lag = None if lag is None else check_count("lag", lag, 0)
        if options.get("history") is False:
            raise ValueError("EnKS smooths the history, so it cannot honour history=False.")
        super().__init__(num_members, **options)

    def _detail(self, space: StateSpace) -> Detail:
        return "history"

    def _setup(self, space: StateSpace, detail: Detail) -> Setup:
        return super()._setup(space, detail)._replace(every_step=True, keep=detail == "history")

    def _smoothers(self) -> list[LikelihoodFilter]:
        return [copy.copy(self)]

    def _smooth(self, space: StateSpace, done: Pass, filtered: Findings) -> Findings:
        members = self._carried_back(space, members_of(done.report), done.report.kept)
        if space.recording.lifted:
            steps = map(space.step_at, range(space.num_steps))
            pairs = zip(steps, members, strict=True)
            members = torch.stack([step.each(step.constrain, own) for step, own in pairs])

        states = SampleTrack(*weighted.moments(members), lambda: (members, None))
        paths = MemberPaths(states) if self._draws_paths(space) else None
        return replace(filtered, states=states, paths=paths)

    def _draws_paths(self, space: StateSpace) -> bool:
        return self.lag is None or self.lag >= space.num_steps - 1

    def _carried_back(self, space: StateSpace, filtered: Tensor, kept: Transform) -> Tensor:
        """The smoothed members ``(S, B, N, n)``."""
        assert kept.update is not None
        update, count, size = kept.update, self.num_members, space.states.size
        analysed = space.present.any(-1)[..., None, None]

        def carry_back(step: int, members: Tensor) -> Tensor:
            moved = members + map_tree(lambda part: part[step], update).increments(members)
            if kept.rotation is not None:
                moved = ensemble.rotate(moved, kept.rotation[step].to(moved))
            return torch.where(analysed[step], moved, members)

        if self.lag is None and count**2 < len(filtered) * size * update.left.shape[-1]:
            # Multiplying the transforms from the end makes the cost linear in time.
            identity = torch.eye(count, dtype=torch.float64, device=space.device)
            product, done = identity, []
            for step in reversed(range(len(filtered))):
                mean = filtered[step].mean(-2, keepdim=True)
                done.append(mean + product.to(mean) @ (filtered[step] - mean))
                product = product @ carry_back(step, identity.expand(space.num_series, -1, -1))
            return torch.stack(done[::-1])
        window, done = filtered[:0], []
        for step, members in enumerate(filtered):
            window = torch.cat([carry_back(step, window), members.unsqueeze(0)])
            if self.lag is not None and len(window) > self.lag:
                done.append(window[0].clone())
                window = window[1:]
        return torch.stack([*done, *window])
