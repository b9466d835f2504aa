"""The default method: one short pattern a cause. docs/method.md explains it."""
