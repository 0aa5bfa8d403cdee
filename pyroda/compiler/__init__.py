"""The step compiler: from a pure tensor function to one C++ loop over a block of steps.

``recorder`` runs the step once and turns each ATen call into ``graph`` nodes, by the ``rules``
or as a call back to Python. ``schedule`` decides which nodes get memory and fuses the rest into
their readers. ``emit`` writes the C++, ``toolchain`` builds it, and ``program`` calls it.
"""
