"""Reads the requests of a window, for all classes at once, from wherever their spans are stored."""
