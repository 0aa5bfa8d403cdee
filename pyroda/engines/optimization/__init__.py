"""Engines that look for a mode."""
