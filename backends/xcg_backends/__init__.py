"""The sweeps over vectors, once for each array library. Internal to xcg."""
