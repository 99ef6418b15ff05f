"""Calling the objective: evaluations, autodiff, finite differences and the gradient check."""
