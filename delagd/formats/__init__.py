"""Decodes what tracing back ends store and export, and tables in CSV."""
