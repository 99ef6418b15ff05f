// CuPy's kernels include this. The stand-in has real dtypes and no atomics, so it is empty.
