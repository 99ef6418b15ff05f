"""Search directions: conjugate-gradient rules, and the quasi-Newton methods."""
