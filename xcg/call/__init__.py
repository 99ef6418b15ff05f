"""What a call is: its options, their checks, its callback and its result."""
