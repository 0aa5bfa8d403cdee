"""Filters that carry a mean, with or without a covariance."""
