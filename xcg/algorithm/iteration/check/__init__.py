"""The check, which decides whether a solve is over by looking for a lower point."""
