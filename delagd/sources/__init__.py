"""Gets the spans of a class and a window from where they are kept."""
