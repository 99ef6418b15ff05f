"""Many solves at once, with one call of the objective for all."""
