"""Follows each cause from window to window. It does no input or output, so it can run on any worker."""
