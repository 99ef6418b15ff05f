"""JAX: the sweeps traced into one compiled loop, and the tools for steering XLA."""
