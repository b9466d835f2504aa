"""Finds patterns in columns of numbers. It does no input or output and knows nothing of spans or names."""
