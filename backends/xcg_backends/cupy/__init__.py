"""The CUDA kernels, and how CuPy compiles and launches them for its own arrays and PyTorch's."""
