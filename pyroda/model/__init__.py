"""A model with its data, as engines see it: ``StateSpace``, ``Step`` and their traits."""
