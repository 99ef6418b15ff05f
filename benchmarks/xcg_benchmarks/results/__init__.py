"""Rows on disk, other tables, and the costs that they hold."""
