"""Runs each class on schedule, away from the serving process."""
