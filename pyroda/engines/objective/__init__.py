"""A model with its data as one function of a flat vector."""
