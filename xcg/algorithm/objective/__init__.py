"""The gate to user code: evaluations, finite differences and the gradient check."""
