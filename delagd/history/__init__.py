"""Stores runs, and follows each cause from window to window."""
