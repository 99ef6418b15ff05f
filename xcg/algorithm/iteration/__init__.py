"""The loop, and the scalar decisions that it makes between two sweeps."""
