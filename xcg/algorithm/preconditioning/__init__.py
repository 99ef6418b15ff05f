"""A preconditioner for unknowns on a grid, learned from the curvature pairs of the solve."""
