"""Ways into the loop: from the host, compiled by JAX, and from SciPy."""
