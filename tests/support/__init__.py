"""Models, oracles and comparisons that the tests share."""
