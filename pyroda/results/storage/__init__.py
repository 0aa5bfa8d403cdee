"""Saving and loading results. ``docs/file-format.md`` describes the format."""
