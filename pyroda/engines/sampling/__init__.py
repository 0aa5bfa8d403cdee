"""Markov chain Monte Carlo, with its kernels."""
