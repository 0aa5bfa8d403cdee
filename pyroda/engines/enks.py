"""The ensemble Kalman smoother: each analysis also updates the ensembles before it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyroda.engines.driver import Tensors
from pyroda.engines.ensemble import Analysis
from pyroda.engines.etkf import ETKF
from pyroda.engines.outcome import Detail
from pyroda.model.state_space import StateSpace
from pyroda.ops import ensemble
from pyroda.ops import weights as weighted
from pyroda.options import check_count
from pyroda.results.posterior import Findings
from pyroda.results.tracks import MemberPaths, SampleTrack


class EnKS(ETKF):
    """The smoother of the ``ETKF``, whose options it has. It keeps every step's ensemble.

    Args:
        lag: How many later steps inform each state. None means all, and then the members are
            joint paths. A short lag suits chaotic models, where old correlations are noise.
    """

    _analyses_every_step = True

    def __init__(self, num_members: int, *, lag: int | None = None, **options: Any) -> None:
        self.lag = None if lag is None else check_count("lag", lag, 0)
        if options.get("history") is False:
            raise ValueError("EnKS smooths the history, so it cannot honour history=False.")
        super().__init__(num_members, **options)

    def _detail(self, space: StateSpace) -> Detail:
        return "history"

    def _analyse(
        self, members: Tensor, innovation: ensemble.Innovation, given: Tensors
    ) -> Analysis:
        update, log_likelihood = self._transform(innovation)
        factors = {name: part for name, part in update._asdict().items() if part is not None}
        extras = factors if self._detail_wanted == "history" else {}
        return Analysis(members + update.increments(members), log_likelihood, extras)

    def _findings(self, space: StateSpace, record: Tensors, seed: int) -> Findings:
        members = self._smooth(space, record)
        if space.recording.lifted:
            steps = map(space.step_at, range(space.num_steps))
            pairs = zip(steps, members, strict=True)
            members = torch.stack([step.each(step.constrain, own) for step, own in pairs])

        states = SampleTrack(*weighted.moments(members), lambda: (members, None))
        joint = self.lag is None or self.lag >= space.num_steps - 1
        filtered = self._filtered(space, record, seed)
        return replace(filtered, states=states, paths=MemberPaths(states) if joint else None)

    def _smooth(self, space: StateSpace, record: Tensors) -> Tensor:
        """The smoothed members ``(S, B, N, n)``."""
        filtered, count, size = record["members"], self.num_members, space.states.size
        analysed = space.present.any(-1)[..., None, None]

        def carry_back(step: int, members: Tensor) -> Tensor:
            right = record["right"][step] if "right" in record else None
            moved = members + ensemble.Update(record["left"][step], right).increments(members)
            if "rotation" in record:
                moved = ensemble.rotate(moved, record["rotation"][step].to(moved))
            return torch.where(analysed[step], moved, members)

        if self.lag is None and count**2 < len(filtered) * size * record["left"].shape[-1]:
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
