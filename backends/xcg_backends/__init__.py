"""Vector operations and control flow for each array library. Internal to xcg."""
