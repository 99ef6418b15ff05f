"""From a command to rows of results: cases, solvers, workers, and checks of the answers."""
