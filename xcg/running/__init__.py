"""The ways to run the algorithm: on the host, traced by JAX, in a batch, or step by step."""
