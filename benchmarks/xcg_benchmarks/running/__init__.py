"""From a command to rows: cases, solvers, workers and the judge."""
