"""The default method: one short pattern a cause. docs/search.md explains it."""
