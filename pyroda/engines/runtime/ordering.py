"""The order in which flat options, such as a background covariance, list the state's sites."""

from __future__ import annotations

from pyroda.layout import Slot
from pyroda.model.state_space import StateSpace
from pyroda.trees import flatten


def slots_as_written(space: StateSpace) -> list[Slot]:
    """The state's slots in the order of a scan's tuple or dict, and then in that of sampling.

    The columns follow the order of sampling alone, which a user would not expect.
    """
    slots, signature = space.states.slots, space.recording.signature
    written = [] if signature is None else flatten(signature[0]).values()
    return [slots[name] for name in dict.fromkeys([*written, *slots]) if name in slots]
