"""The loop under JAX: one compiled program, for `jit`, `vmap`, `grad`, a GPU or many devices."""
