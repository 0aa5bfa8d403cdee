"""Ready-made fast kernels, each equal to a plain version in ``ops``."""
