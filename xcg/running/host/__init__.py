"""The loop on the host: a solve, and the two engines that can run its stages."""
