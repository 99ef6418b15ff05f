"""The sweeps as CUDA kernels, with scalars on the host."""
