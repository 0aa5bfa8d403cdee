"""Scale-out on ``torch.distributed``, for programs started with ``torchrun``."""

from pyroda.distributed.gradients import average_gradients
from pyroda.distributed.group import initialize
from pyroda.distributed.sharded import Sharded

__all__ = ["Sharded", "average_gradients", "initialize"]
