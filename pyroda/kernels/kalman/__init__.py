"""The Kalman recursions in Numba, and the solver that picks between them and torch."""
