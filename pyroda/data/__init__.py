"""Data from NumPy, pandas and xarray. Engines take them as they are; long tables need padding."""

from pyroda.data.indexes import parse_times
from pyroda.data.padding import PaddedReadings, pad_readings

__all__ = ["PaddedReadings", "pad_readings", "parse_times"]
