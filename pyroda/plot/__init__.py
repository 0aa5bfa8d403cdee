"""Figures of results. Each function takes and returns matplotlib axes."""

from pyroda.plot.chains import traces
from pyroda.plot.states import estimate, space_time
from pyroda.plot.verification import error_and_spread, rank_histogram

__all__ = ["error_and_spread", "estimate", "rank_histogram", "space_time", "traces"]
