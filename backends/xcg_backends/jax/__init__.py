"""JAX: the sweeps traced into one compiled loop. Every workaround for the compiler is here."""
