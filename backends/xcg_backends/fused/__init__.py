"""The sweeps as fused, threaded loops on NumPy arrays, compiled by Numba."""
