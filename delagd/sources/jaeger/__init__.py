"""Reads traces through Jaeger's query API, whatever storage is behind it."""
