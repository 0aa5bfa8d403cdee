"""Gradient-free Pyro kernels."""
