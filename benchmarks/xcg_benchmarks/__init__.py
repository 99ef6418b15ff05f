"""The `xcg` command, and performance profiles from Python. Nothing else here is public."""

from xcg_benchmarks.reports.profiles import Profile, profile

__all__ = ["Profile", "profile"]
