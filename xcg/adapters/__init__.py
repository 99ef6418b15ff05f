"""xcg in the place of SciPy's and PyTorch's optimizers."""
