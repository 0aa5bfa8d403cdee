"""Turns a Pyro program into one ``StateSpace`` and finds its structure."""
