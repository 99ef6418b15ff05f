"""The algorithm, written once: the loop, the directions, the line searches and the gradient."""
