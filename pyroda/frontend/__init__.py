"""From a Pyro program to a ``StateSpace``: scans, loops, and the sites in them."""
