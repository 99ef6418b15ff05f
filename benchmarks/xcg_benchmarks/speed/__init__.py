"""xcg's speed as ratios to its peers, in one run: `python -m xcg_benchmarks.speed`."""
