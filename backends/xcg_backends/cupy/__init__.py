"""CuPy: fused kernels, with scalars on the host."""
