"""Saved solvers: the file, and what it holds."""
