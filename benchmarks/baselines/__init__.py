"""The techniques that the DeLag paper compares itself with, written from its descriptions (docs/comparison.md)."""
