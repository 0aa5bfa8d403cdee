"""Random state-space programs, which pyroda must read exactly or refuse.

``python -m tests.support.grammar START COUNT`` checks the programs with those seeds.
"""
