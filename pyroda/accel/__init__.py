"""Compiled kernels, each equal to a plain version."""
