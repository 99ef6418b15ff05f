"""Fields, pictures and series, which take more iterations as their grid gets finer."""

from xcg_problems.applications.grids import imaging, physics, smoothing

__all__ = ["imaging", "physics", "smoothing"]
