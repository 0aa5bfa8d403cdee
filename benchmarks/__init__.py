"""pyroda beside its peers. Run ``make bench``, or ``make bench ARGS="--quick enkf"``.

To add a row, put a file that defines ``ROW`` in ``rows/``. To add a peer environment, put a
requirements file in ``peers/``.
"""
