"""JAX: traced scalars, compiled control flow and autodiff."""
