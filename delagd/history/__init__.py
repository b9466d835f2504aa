"""Keeps runs, causes and baselines in SQLite."""
